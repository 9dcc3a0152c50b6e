"""What it costs to rest away from the trim, if an actuator falls back to it between packets."""

import numpy as np

from dira_plant import Scenario, disturbances
from dira_plant.draws import Stream
from dira_trainer.simulation.baselines import round_robin_rates

_DRAWS = 256


def chatter_cost(scenario: Scenario) -> float:
    """About what that adds to the ratio, under the loads and references that are scored.

    To average u when it is reached in a share q of the steps, an actuator applies u/q or nothing.
    That is an error of variance `u² (1 − q) / q`, which H prices.
    """
    plant, best = scenario.plant, scenario.plant.perfect_network
    loads, moves = disturbances.draw(plant, _DRAWS, Stream.LOADS.generator(0))
    q = round_robin_rates(scenario)[plant.owner]
    odds = np.divide(1 - q, q, out=np.zeros_like(q), where=q > 0)
    error = plant.equilibrium.at(loads @ plant.E.T, moves)[1] * np.sqrt(odds)
    own = best.H * (plant.owner[:, None] == plant.owner)
    return float((error @ own * error).sum(axis=1).mean() / best.cost)


def hold_advice(scenario: Scenario) -> list[str]:
    """A note if the scenario has that cost, or else none."""
    plant = scenario.plant
    if plant.queues or not plant.disturbed or (cost := chatter_cost(scenario)) < 1e-3:
        return []
    # That figure takes every channel to carry commands, and the pulses to be sharp.
    figure = (
        "Served in turn and with no steady error, that adds about "
        f"{float(f'{cost:.2g}'):g} times the perfect network's cost. "
    ) * (not plant.wireless and plant.input_rate is None)
    return [
        'With on_loss = "zero" an actuator drops to its trim whenever no packet reaches it, so it '
        f"can meet a load or a reference only in pulses. {figure}"
        'Set on_loss = "hold" or "plan" if the actuators allow it.'
    ]
