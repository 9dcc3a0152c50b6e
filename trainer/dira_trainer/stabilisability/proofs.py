"""Proofs that no scheduler and no controller will do, not even one that gets every ACK.

Each is about a part of the plant that no other part drives, and the actuators that act on it.
Parts are read from the exact zeros of A and B: a weak path is still a path.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from dira_plant import Channel, Plant, Scenario
from dira_plant.channel import node_reach
from dira_protocol import RunError
from dira_protocol.arrays import Bools, Floats
from dira_protocol.layout import COMMANDS
from dira_trainer.stabilisability.fading import persistence

_MARGIN = 1e-9  # by which a growth factor must pass 1


@dataclass(frozen=True, eq=False)
class Part:
    poles: Floats  # lower bounds on the moduli of its unstable poles, largest first
    actuators: Bools  # (N,) those with any path to them


@dataclass(frozen=True, eq=False)
class Proof:
    growth: float  # the least factor by which some second moment grows in a step
    actuators: Bools  # (N,) none if it is the readings that are too few
    argument: str


def unstable_parts(plant: Plant) -> list[Part]:
    """The unstable poles, grouped by the actuators that can move them."""
    driven_by = csr_array(plant.A != 0)
    count, labels = connected_components(driven_by, connection="strong")
    groups: dict[bytes, list[float]] = {}
    for label in range(count):
        states = np.flatnonzero(labels == label)
        poles = _least_moduli(plant.A[np.ix_(states, states)])
        if (poles >= 1).any():
            upstream = breadth_first_order(driven_by, int(states[0]), return_predecessors=False)
            acts = np.bincount(plant.owner, plant.B[upstream].any(axis=0)) > 0
            groups.setdefault(acts.tobytes(), []).extend(poles[poles >= 1])
    return [Part(np.sort(v)[::-1], np.frombuffer(k, dtype=bool)) for k, v in groups.items()]


def disprove(plant: Plant, parts: Sequence[Part], channels: Sequence[Channel]) -> Proof | None:
    """The first kind of proof that holds, for the part where it is strongest."""
    reach = node_reach(channels, plant.actuators, plant.actuators)
    alive = np.array([channel.loss.min() < 1 for channel in channels])
    for part in parts:
        if not reach[np.ix_(alive, part.actuators)].any():
            pole = float(part.poles[0])
            argument = f"No packet ever reaches an actuator that moves a mode with pole {pole:.4g}."
            return Proof(pole**2, part.actuators, argument)
    for attempt in (_outage, _volume):
        proofs = [
            proof
            for part in parts
            for proof in attempt(plant, part, channels, reach[:, part.actuators].max(1, initial=0))
            if proof.growth > 1 + _MARGIN
        ]
        if proofs:
            return max(proofs, key=lambda proof: proof.growth)
    return _unseen(plant, channels) if plant.wireless else None


def refuse_hopeless(fitted: Scenario) -> None:
    """A loop whose variance is infinite can look fine for a million steps, so ask for a proof."""
    if proof := disprove(fitted.plant, unstable_parts(fitted.plant), fitted.channels):
        raise RunError(f"no stabilising policy exists on the measured channels. {proof.argument}")


def _outage(
    plant: Plant, part: Part, channels: Sequence[Channel], reach: Floats
) -> Iterator[Proof]:
    """While every channel is out, a mode grows by λ a step, so `E|x|² ≥ c (r λ²)^k`."""
    r = math.prod(map(persistence, channels, reach))
    pole, which = float(part.poles[0]), " that carry commands" * bool(plant.wireless)
    yield Proof(
        r * pole**2,
        part.actuators,
        f"An outage of all channels{which} goes on with chance {r:.4g} a step, and meanwhile a "
        f"mode grows by {pole:.4g}. So its variance grows by {r:.4g} × {pole:.4g}² = "
        f"{r * pole**2:.4g} a step, whatever is sent.",
    )


def _unseen(plant: Plant, channels: Sequence[Channel]) -> Proof | None:
    """While no reading comes, the noise in a mode that no wired sensor shows grows unanswered."""
    noisy = np.diag(plant.noise) > 0
    deviation = np.sqrt(np.diag(plant.noise)[noisy])
    if np.linalg.eigvalsh(plant.noise[noisy][:, noisy] / np.outer(deviation, deviation))[0] < 1e-9:
        return None  # the noise of one state may give away another's
    wired = plant.sensors.C[~np.isin(plant.sensor_of, plant.wireless)]
    drives, pole = csr_array(plant.A.T != 0), 0.0
    count, labels = connected_components(drives, connection="strong")
    for states in (np.flatnonzero(labels == label) for label in range(count)):
        downstream = breadth_first_order(drives, int(states[0]), return_predecessors=False)
        if noisy[states].all() and not wired[:, downstream].any():
            pole = max(pole, float(_least_moduli(plant.A[np.ix_(states, states)]).max()))
    r = math.prod(persistence(channel, 1.0) for channel in channels if channel.carries != COMMANDS)
    if r * pole**2 <= 1 + _MARGIN:
        return None
    return Proof(
        r * pole**2,
        np.zeros(plant.actuators, dtype=bool),
        f"An outage of all channels that carry readings goes on with chance {r:.4g} a step, and "
        f"meanwhile a mode that no wired sensor shows grows by {pole:.4g}. So its variance grows "
        f"by {r:.4g} × {pole:.4g}² = {r * pole**2:.4g} a step, whatever is sent.",
    )


def _volume(
    plant: Plant, part: Part, channels: Sequence[Channel], reach: Floats
) -> Iterator[Proof]:
    """One actuator with m inputs cannot shrink k > m unstable modes fast enough.

    It is best given every channel, so the least `E[x'Xx]` obeys a Riccati recursion. On those
    modes a step with loss ℓ multiplies `det X` by at least `ℓ^m Π|λ|²`. Two bounds follow: by the
    least loss after any past, and by the paths on which each channel stays in its worst state.
    """
    if part.actuators.sum() != 1 or plant.queues or plant.slew is not None:
        return  # a queued or ramping input acts during a loss
    i = int(part.actuators.argmax())
    m, least, worst, stay = plant.inputs_per_actuator[i], 1.0, 1.0, 1.0
    if len(part.poles) <= m:
        return
    for channel, share in zip(channels, reach, strict=True):
        loss = 1 - share * (1 - channel.loss)
        s = loss.argmax()
        least *= float((channel.transition @ loss).min())
        worst, stay = worst * float(loss[s]), stay * float(channel.transition[s, s])
    for k in range(m + 1, len(part.poles) + 1):
        mean_pole = float(np.exp(np.log(part.poles[:k]).mean()))
        for lasting, lost in ((1.0, least), (stay, worst)):
            growth = lasting * lost ** (m / k) * mean_pole**2
            fade = f", in a fade that goes on with chance {lasting:.4g}" if lasting < 1 else ""
            yield Proof(
                growth,
                part.actuators,
                f"{k} unstable modes, whose poles have a geometric mean of {mean_pole:.4g}, share "
                f"{m} input{'s' * (m > 1)} with a loss of at least {lost:.4g}{fade}. So their "
                f"variance grows by {growth:.4g} a step, whatever is sent.",
            )


def _least_moduli(A: Floats) -> Floats:
    """Each pole's modulus, less its rounding error, which is large for a repeated pole."""
    if len(A) == 1:
        return abs(A.ravel())
    balanced = scipy.linalg.matrix_balance(A, permute=False)[0]
    eigensystem: tuple[Any, ...] = scipy.linalg.eig(balanced, left=True, right=True)
    poles, left, right = eigensystem
    size, error = np.linalg.norm(balanced), 16 * len(A) * np.finfo(float).eps
    alignment = np.abs((left.conj() * right).sum(axis=0)).clip(1e-300)
    # To first order, but never more than for one Jordan block of the full size.
    return np.asarray(np.abs(poles) - size * np.minimum(error / alignment, error ** (1 / len(A))))
