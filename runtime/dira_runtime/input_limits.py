"""A model's limits on its inputs. Where its file states none, they are found from its graph."""

from dataclasses import replace

import numpy as np

from dira_protocol import Layout
from dira_protocol.arrays import Floats
from dira_runtime.controller import Controller

# In scales. Such a graph ends by clipping its control. So an input that reaches the same extreme
# for states of both sizes is at a limit, while one without a limit grows with the state.
_HUGE, _HUGER = 1e12, 1e15
_DIRECTIONS = 3  # each with both signs. An input that follows the state at all follows any one.


def input_slews(layout: Layout) -> Floats | None:
    """The most that each input moves in a step. None if none has a rate."""
    if not any(layout.input_rate):
        return None
    return np.array([(rate or np.inf) * layout.period for rate in layout.input_rate])


def travel_steps(layout: Layout) -> Floats:
    """How long each input takes from one limit to the other. 0 without a rate, or a limit."""
    low, high = np.array(layout.input_limits, float).T
    slew = input_slews(layout)
    return np.asarray(np.fmax((high - low) / (np.inf if slew is None else slew), 0))


def with_input_limits(controller: Controller) -> Layout:
    """The model's layout, with its limits filled in. It may reset the controller."""
    layout = controller.info.layout
    if layout.input_min and layout.input_max:
        return layout
    near, far = (_extremes(controller, size) for size in (_HUGE, _HUGER))
    controller.reset()
    low, high = np.where(np.isclose(near, far, rtol=1e-9, atol=1e-12), far, np.nan).tolist()
    return replace(layout, input_min=_open_sided(low), input_max=_open_sided(high))


def _extremes(controller: Controller, size: float) -> Floats:
    """(2, m) each input's least and greatest value, over probes that serve every actuator."""
    info, controls = controller.info, []
    N, M = len(info.layout.actuators), len(info.layout.channels)
    shape = (_DIRECTIONS, len(info.measured_scale))
    moves = size * np.random.default_rng(0).normal(0, info.measured_scale, shape)
    for first in range(0, N, M):
        for move in (*moves, *-moves):
            controller.reset()
            schedule = (first + np.arange(M)) % N
            controls.append(controller.step(info.layout.measured_point + move, schedule=schedule))
    inputs = [decision.control for decision in controls]
    return np.array([np.min(inputs, axis=0), np.max(inputs, axis=0)])


def _open_sided(limits: list[float]) -> tuple[float | None, ...]:
    return tuple(None if np.isnan(limit) else limit for limit in limits)
