"""The compiled code against the graph, in closed loop.

The code runs the loop, and in each step the graph decides too, from the same memory. That shows
what one step's rounding does. The graph also runs a loop of its own on the same noise and losses,
and the two costs show what the rounding of many steps adds up to.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dira_plant import Plant, Scenario, Simulator, disturbances, large_moves
from dira_protocol import InputError, Layout
from dira_protocol.arrays import Floats
from dira_runtime import Controller, Decision
from dira_runtime.rounding import MOST_NEAR_TIES, alike

_EPISODES, _STEPS = 6, 250
_RUN_AWAY = 1e6  # standard deviations: a loop that gets this far shows nothing more
# Of each input's own size, in the root mean square. An error costs its square.
_MOST_ERROR = {True: 0.02, False: 1e-6}  # by whether the precision is single
_MOST_QP_TIES = 0.02  # in a large move the stakes are small differences of the QP's large terms
_MOST_COST = 0.01  # above the graph's, beyond three standard errors


@dataclass(frozen=True)
class Agreement:
    steps: int
    near_ties: int  # steps in which the two served other actuators or sensors
    control_error: float  # the worst input's, as a share of its size, in the root mean square
    cost_ratio: float | None  # the code's loop over the graph's; None if no plant was known


class Disagreement(Exception):
    """It says how the code falls short."""


def check(code: Controller, data: bytes, scenario: Scenario | None) -> Agreement:
    """`data` is the model. With no scenario the readings are random, at their usual size."""
    shadow, graph = Controller(data), Controller(data)
    runs, ratios = [_Pair(code, shadow) for _ in range(_EPISODES)], []
    for seed, pair in enumerate(runs):
        code.reset()
        if scenario:
            ratios.append(_closed_loop(pair, graph, scenario, seed))
        else:
            _open_loop(pair, seed)
    least = scenario.plant.perfect_network.typical_input if scenario else None
    error = max(pair.control_error(least) for pair in runs)
    steps, near_ties = sum(len(pair.moves) for pair in runs), sum(pair.near_ties for pair in runs)
    if error > _MOST_ERROR[code.single_precision]:
        raise Disagreement(f"an input is off by {error:.2%} of its size")
    coarse = code.single_precision and scenario and scenario.plant.constrained
    if near_ties > (_MOST_QP_TIES if coarse else MOST_NEAR_TIES) * steps * len(
        code.info.layout.channels
    ):
        raise Disagreement(f"{near_ties / steps:.1%} of its schedules differ")
    if not scenario:
        return Agreement(steps, near_ties, error, None)
    excess, spread = np.mean(np.log(ratios)), np.std(np.log(ratios), ddof=1) / _EPISODES**0.5
    if not excess <= _MOST_COST + 3 * spread:
        raise Disagreement(f"its loop costs {np.exp(excess):.3g} times as much")
    return Agreement(steps, near_ties, error, float(np.exp(excess)))


@dataclass
class _Pair:
    """Decides as the code does, and notes how the graph would have."""

    code: Controller
    graph: Controller
    near_ties: int = 0
    moves: list[Floats] = field(default_factory=list)  # of each input from the trim, in each step
    errors: list[Floats] = field(default_factory=list)

    def step(self, y: Floats, **keywords: Any) -> Decision:
        self.graph.restore(before := self.code.snapshot())
        try:
            ours = self.code.step(y, **keywords)
        except InputError:
            raise Disagreement("its control overflows") from None
        theirs = self.graph.step(y, **keywords)
        served, wanted = (
            each.nodes(len(self.code.info.layout.actuators)) for each in (ours, theirs)
        )
        if not np.array_equal(served, wanted):
            self.near_ties += not alike(served, wanted, self.graph.quality)
            self.graph.restore(before)
            theirs = self.graph.step(y, **keywords, schedule=served)
        self.moves.append(np.abs(theirs.plan - self.code.info.layout.trim).max(axis=0))
        self.errors.append(np.abs(ours.plan - theirs.plan).max(axis=0))
        return ours

    def control_error(self, least_sizes: Floats | None) -> float:
        sizes, errors = np.sqrt(np.mean(np.square([self.moves, self.errors]), axis=1))
        least = 1e-9 * sizes.max() + 1e-300 if least_sizes is None else least_sizes
        return float((errors / np.maximum(sizes, least)).max())


def _open_loop(pair: _Pair, seed: int) -> None:
    info, rng = pair.code.info, np.random.default_rng(seed)
    for k in range(_STEPS):
        y = rng.normal(info.layout.measured_point, info.measured_scale)
        pair.step(y, **_upsets(info.layout, k))


def _closed_loop(pair: _Pair, graph: Controller, scenario: Scenario, seed: int) -> float:
    """The code's cost over the graph's."""
    plant, info, course = scenario.plant, graph.info, _course(scenario.plant, seed)
    loops = [(Simulator(scenario, seed=seed), each.step) for each in (pair, graph)]
    for simulator, _ in loops:
        simulator.restart(plant.operating_point + course.start)
    graph.reset()
    costs = np.full(2, 1e-300)
    for k in range(_STEPS):
        reference = info.layout.reference_point + course.legs[k * len(course.legs) // _STEPS][0]
        keywords = _upsets(info.layout, k) | ({"reference": reference} if plant.track else {})
        loads = course.loads / (2 if plant.measured_loads and k < _STEPS // 2 else 1)
        for side, (simulator, decide) in enumerate(loops):
            if not k or len(course.legs) > 1 or plant.measured_loads:
                simulator.disturb(loads, reference)
            came: dict[str, Any] = {}
            if info.layout.loads and plant.measured_loads:
                came["loads"] = simulator.actuated.measured_loads[0] if k % 50 < 40 else None
            if simulator.came is not None:
                came["sensors"] = simulator.came[0] & keywords.get("sensors", True)
            decision = decide(simulator.outputs[0], **keywords | came)
            nodes = decision.nodes(plant.actuators)
            costs[side] += simulator.step(nodes[None], decision.plan[None]).cost[0]
        strayed = [(each.state - plant.operating_point) / info.state_scale for each, _ in loops]
        if np.abs(strayed).max() > _RUN_AWAY:
            break
    return float(costs[0] / costs[1])


def _course(plant: Plant, seed: int) -> large_moves.Course:
    """Every other run has loads and moved references. With limits to keep, they move far."""
    rng = np.random.default_rng(seed)
    if seed % 2 and plant.constrained:
        return large_moves.draw(plant, 1, rng)
    loads, move = (seed % 2 * x for x in disturbances.draw(plant, 1, rng))
    return large_moves.Course(np.zeros((1, len(plant.A))), loads, (move,))


def _upsets(layout: Layout, step: int) -> dict[str, Any]:
    """Late in a run, what takes a filter out of its steady state."""
    if step == _STEPS - 60:
        return {"skipped": 2}
    if layout.outputs and _STEPS - 40 <= step < _STEPS - 35:
        return {"sensors": np.arange(len(layout.outputs)) % 2 == 1}
    if step == _STEPS - 20:
        return {"channels": np.arange(len(layout.channels)) > 0}
    return {}
