"""The fixed cycle of an industrial network: each loop's sensors, and in the next step its actuator.

It never looks at the plant's state. Thinned, it sends the same packets further apart.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.optimize import linear_sum_assignment

from dira_plant import Plant, Scenario
from dira_protocol.arrays import Ints
from dira_protocol.layout import COMMANDS, READINGS
from dira_protocol.model_file import IDLE


def loops(plant: Plant) -> list[list[int]]:
    """Each actuator's wireless sensors. They are shared out evenly, by who relies on them."""
    if not plant.wireless:
        return [[] for _ in range(plant.actuators)]
    best, C, N = plant.perfect_network, plant.sensors.C, plant.actuators
    # The variance that each output's reading adds to each input of the LQG loop.
    surprise = np.diag(C @ (plant.A @ best.estimation_error @ plant.A.T + plant.noise) @ C.T)
    use = (best.gain @ best.kalman_gain) ** 2 * (surprise + np.diag(plant.sensors.noise))
    reliance = np.zeros((plant.nodes - N, N))
    np.add.at(reliance, (plant.sensor_of[:, None], plant.owner), use.T / best.input_scale**2)
    places = np.tile(reliance, math.ceil(len(reliance) / N))
    actuator = linear_sum_assignment(places, maximize=True)[1] % N
    return [[s for s in plant.wireless if actuator[s] == i] for i in range(N)]


def slots(scenario: Scenario, share: float = 1.0) -> Iterator[Ints]:
    """(M,) each step's nodes, without end. About `share` of the slots are used.

    A channel that carries one direction alone does not wait for the other.
    """
    N, own = scenario.plant.actuators, loops(scenario.plant)
    sensors, due = [N + s for loop in own for s in loop], np.cumsum([len(loop) for loop in own])
    carries = [channel.carries for channel in scenario.channels]
    polls, commands, credit = 0, 0, 0.0
    while True:
        schedule, heard = np.full(len(carries), IDLE), polls
        credit = min(credit, 1.0) + share * len(carries)
        # Channels for commands alone go first, so that those for both are left for polls.
        for j in sorted(range(len(carries)), key=lambda j: carries[j] != COMMANDS):
            frame, i = divmod(commands, N)
            ready = heard >= frame * len(sensors) + due[i]
            if carries[j] != READINGS and ready and (own[i] or credit > 0):
                schedule[j], commands, credit = i, commands + 1, credit - 1
            elif carries[j] != COMMANDS and credit > 0:
                schedule[j], polls, credit = sensors[polls % len(sensors)], polls + 1, credit - 1
        for j in np.flatnonzero(schedule == IDLE).tolist():
            if carries[j] == COMMANDS and credit >= 1 and heard:
                schedule[j], commands, credit = commands % N, commands + 1, credit - 1
        yield schedule
