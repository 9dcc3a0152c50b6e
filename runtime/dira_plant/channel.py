"""Lossy channels: their Markov chains, their fading, and what a schedule delivers over them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from dira_plant.draws import Seed, Stream
from dira_plant.frozen import freeze_arrays, read_only
from dira_protocol.arrays import Bools, Floats, Ints
from dira_protocol.layout import COMMANDS, READINGS


@dataclass(frozen=True, eq=False)
class Channel:
    """A Markov chain. In state s a packet reaches actuator i with chance `(1 − loss[s]) reach[i]`.

    With `replay`, the recorded packets stand in for the chain, which then has one state: the mean.
    """

    name: str
    transition: Floats  # (S, S) the chance of moving from state s to t
    loss: Floats  # (S,)
    reach: Floats | None = None  # (N,); None is 1 for every actuator
    replay: Bools | None = None  # whether each recorded packet was delivered
    carries: str = COMMANDS

    def __post_init__(self) -> None:
        freeze_arrays(self)

    @cached_property
    def stationary(self) -> Floats:
        """(S,) the share of time in each state, in the long run from state 0."""
        # Staying put half the time keeps those shares, and lets a periodic chain settle.
        power = (self.transition + np.eye(len(self.loss))) / 2
        for _ in range(48):
            power = power @ power
            power /= power.sum(axis=1, keepdims=True)
        return read_only(power[0])

    @property
    def table(self) -> dict[str, Any]:
        """Its chain, as a model's description keeps it."""
        chain = {"transition": self.transition, "loss": self.loss, "reach": self.reach}
        table = {key: None if value is None else value.tolist() for key, value in chain.items()}
        return table | {"carries": self.carries}

    @classmethod
    def from_table(cls, name: str, table: dict[str, Any]) -> Self:
        reach = np.array(table["reach"]) if table.get("reach") else None
        chain = np.array(table["transition"]), np.array(table["loss"])
        return cls(name, *chain, reach, carries=table.get("carries", COMMANDS))

    @classmethod
    def memoryless(cls, loss: float, name: str = "", reach: Floats | None = None) -> Self:
        return cls(name, np.ones((1, 1)), np.array([loss]), reach)

    @property
    def delivery(self) -> float:
        """The mean delivery rate, to an actuator in full reach."""
        return float(1 - self.stationary @ self.loss)


def reach_matrix(channels: Sequence[Channel], actuators: int) -> Floats:
    """(M, N) each channel's reach to each actuator."""
    return np.array([np.ones(actuators) if c.reach is None else c.reach for c in channels])


def node_reach(channels: Sequence[Channel], actuators: int, nodes: int) -> Floats:
    """(M, nodes) the same with the sensors after them, and 0 for what a channel does not carry."""
    carries = np.array([[channel.carries] for channel in channels])
    commands = reach_matrix(channels, actuators) * (carries != READINGS)
    return np.hstack([commands, (carries != COMMANDS) * np.ones(nodes - actuators)])


class Fading:
    """The channels' fading, from their stationary distributions on."""

    def __init__(self, channels: Sequence[Channel], episodes: int, seed: Seed) -> None:
        M, S = len(channels), max(len(channel.loss) for channel in channels)
        self._rng = Stream.FADING.generator(seed)
        self._first = S * np.arange(M)  # each channel's place among the states of all
        self._delivery = np.zeros((M, S))
        self._edges, start = np.full((M, S, S - 1), np.inf), np.full((M, S - 1), np.inf)
        for j, channel in enumerate(channels):
            size = len(channel.loss)
            self._delivery[j, :size] = 1 - channel.loss
            self._edges[j, :size, : size - 1] = channel.transition.cumsum(axis=1)[:, :-1]
            start[j, : size - 1] = channel.stationary.cumsum()[:-1]
        self._state = (self._rng.random((episodes, M, 1)) >= start).sum(axis=-1)
        self._replays = [(j, c.replay) for j, c in enumerate(channels) if c.replay is not None]
        # Logs share a position, so that links recorded together still fade together.
        self._position = self._rng.integers(2**40, size=episodes) * (np.arange(episodes) > 0)

    def draw(self) -> Floats:
        """(episodes, M) this step's fade: a packet gets through where it is below the reach."""
        luck, move = self._rng.random((2, *self._state.shape))
        states = self._first + self._state
        delivery = self._delivery.take(states)
        for j, replay in self._replays:
            delivery[:, j] = replay[self._position % len(replay)]
        self._position += 1
        if self._edges.size:
            edges = self._edges.reshape(self._delivery.size, -1).take(states, axis=0)
            self._state = (move[..., None] >= edges).sum(axis=-1)
        return np.asarray(np.divide(luck, delivery, out=np.ones_like(luck), where=luck < delivery))


def deliveries(fade: Floats, reach: Floats, schedule: Ints) -> Bools:
    """(..., M) whether each channel's packet reaches its node. These are the ACKs."""
    return (schedule >= 0) & (fade < reach[np.arange(len(reach)), schedule])


def reached_actuators(schedule: Ints, delivered: Bools, actuators: int) -> Bools:
    """(episodes, N) δ: whether any packet reached each actuator, or each node."""
    reached = np.zeros((len(delivered), actuators), dtype=bool)
    reached[delivered.nonzero()[0], schedule[delivered]] = True
    return reached


def delivery_chances(delivery: Floats, schedules: Ints) -> Floats:
    """(rows, N) the chance that some packet reaches each actuator, for schedules (rows, M)."""
    missed = np.ones((len(schedules), delivery.shape[1]))
    losses = 1 - delivery[np.arange(len(delivery)), schedules] * (schedules >= 0)
    np.multiply.at(missed, (np.arange(len(schedules))[:, None], schedules), losses)
    return 1 - missed
