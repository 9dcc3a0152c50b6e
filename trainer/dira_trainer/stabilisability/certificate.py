"""The test that one compensator keeps a plant and each of its variants mean-square stable.

With the channels in their joint state s, the loop in ξ = (z, c) is a Markov jump linear system. It
is mean-square stable exactly if there are definite `P_s` such that `E[ξ'P_s ξ]` falls over a
period, from every ξ and s. The coupled Lyapunov iteration proposes them, and `contraction` decides.
docs/certificate.md has the proof.
"""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dira_plant import Channel, Plant
from dira_plant.equations import Lyapunov
from dira_protocol.arrays import Floats, Ints
from dira_protocol.files import StrPath, write_atomically
from dira_trainer.stabilisability.compensator import Compensator
from dira_trainer.stabilisability.fading import JointChain, joint_chain
from dira_trainer.stabilisability.jump_system import (
    HOPELESS,
    JumpSystem,
    Units,
    arrivals,
    sensor_nodes,
)

FORMAT = 1
_TRANSIENT = 200  # steps, after which a second moment that still doubles is given up


@dataclass(frozen=True, eq=False)
class Certificate:
    plant: Plant  # with its variants
    channels: tuple[Channel, ...]  # those that the schedule uses
    compensator: Compensator
    P: Floats  # (plants, S, size, size)
    contraction: float  # below 1: the most of E[ξ'Pξ] that is left after a period

    def save(self, path: StrPath) -> None:
        """Write an `.npz` file with all that the test needs, as docs/certificate.md lists it."""
        plant, compensator, plants = self.plant, self.compensator, self.plant.with_variants
        arrays: dict[str, Any] = {
            "format": FORMAT,
            "names": list(plants),
            "A": [each.A for each in plants.values()],
            "B": [each.B for each in plants.values()],
            "C": plant.sensors.C,
            "delay": plant.delay,
            "input_node": plant.owner,
            "output_node": sensor_nodes(plant),
            "schedule": compensator.schedule[:, compensator.used],
            "reach": joint_chain(self.channels, plant).reach,
            "K": compensator.K,
            "F": [compensator.prediction(t) for t in range(len(compensator.K))],
            "L": compensator.L,
            "H": compensator.model.H,
            "P": self.P,
            "contraction": self.contraction,
        }
        for j, channel in enumerate(self.channels):
            arrays |= {f"transition{j}": channel.transition, f"loss{j}": channel.loss}
        np.savez_compressed(file := io.BytesIO(), **arrays)
        write_atomically(path, file.getvalue())


def step_work(size: int, states: int) -> float:
    """About the floating-point operations of a step of the test, with numpy's overheads."""
    return 6e6 + states * (2e5 + 2 * states * size**2 + 12 * size**3)


class MeanSquareTest:
    """One compensator on a scenario's channels."""

    def __init__(self, compensator: Compensator, channels: Sequence[Channel]) -> None:
        self._compensator, self._channels = (
            compensator,
            tuple(channels[j] for j in compensator.used),
        )
        self.steps = 0  # taken so far
        self.failed_on = ""  # the name of the plant or the variant

    def certify(self, plant: Plant, units: Units, most_steps: int) -> Certificate | None:
        """`most_steps` holds for each variant."""
        chain, found = joint_chain(self._channels, plant), []
        for name, each in plant.with_variants.items():
            loop = ClosedLoop(each, self._compensator, chain)
            if (one := self._lyapunov(loop, loop.unit(units), most_steps)) is None:
                self.failed_on = name
                return None
            found.append(one)
        P, factors = zip(*found, strict=True)
        return Certificate(plant, self._channels, self._compensator, np.array(P), max(factors))

    def _lyapunov(
        self, loop: "ClosedLoop", unit: Floats, most_steps: int
    ) -> tuple[Floats, float] | None:
        mean, self.steps = Lyapunov((loop.mean() / unit[:, None] * unit).T), self.steps + 1
        if not mean.stable:
            return None
        # The mean loop's own Lyapunov function is a good first guess, and a good weight.
        weight = mean.solve(np.eye(len(unit))) / np.outer(unit, unit)
        P = term = np.tile(weight, (loop.states, 1, 1))
        sizes, next_test = [np.einsum("sii,i->", term, unit**2)], 1
        # P is the sum of `before`'s powers on that weight.
        for sweep in range(1, (sweeps := most_steps // loop.period) + 1):
            term, self.steps = loop.before(term), self.steps + loop.period
            sizes.append(np.einsum("sii,i->", term, unit**2))
            if not sizes[-1] < HOPELESS * sizes[0] or (
                sweep * loop.period > _TRANSIENT and sizes[-1] > 2 * sizes[sweep // 2]
            ):
                break
            if sweep >= next_test and (ratio := sizes[-1] / sizes[-2]) < 1:
                next_test, self.steps = min(sweep * 4 // 3 + 1, sweeps), self.steps + loop.period
                whole = P + term / (1 - ratio)  # as if its later terms fell at this rate
                if (factor := contraction(whole, loop.before(whole), loop.period)) < 1:
                    return whole, factor
            P = P + term
        return None


def contraction(P: Floats, after: Floats, period: int) -> float:
    """The least c with `after ≤ c P` in each channel state, plus an allowance for rounding."""
    diagonal = np.sqrt(np.einsum("sii->si", P))
    units = diagonal[:, :, None] * diagonal[:, None, :]
    values, vectors = np.linalg.eigh(P / units)
    if not (values.min() > 0 and np.isfinite(after).all()):
        return np.inf
    whiten = vectors / np.sqrt(values[:, None, :])
    factor = np.linalg.eigvalsh(whiten.swapaxes(1, 2) @ (after / units) @ whiten).max()
    rounding = 16 * np.finfo(float).eps * period * P.shape[1] * values.max() / values.min()
    return float(factor + rounding + 1e-12)


@dataclass(frozen=True, eq=False)
class Jump:
    """`ξ' = (fixed + into Δ out) ξ`, where Δ has a flag for each of these nodes."""

    fixed: Floats
    into: Floats
    out: Floats
    nodes: Ints

    def matrix(self, flags: Floats) -> Floats:
        return self.fixed + self.into * flags[..., None, :] @ self.out

    def before(self, P: Floats, chances: Floats) -> Floats:
        """From a form in ξ' to its expectation, as a form in ξ, for each channel state."""
        flags, covariance = arrivals(chances, self.nodes)
        mean, lossy = self.matrix(flags), covariance.any(axis=(0, 1))
        into, out = self.into[:, lossy], self.out[lossy]
        spread = covariance[:, lossy][:, :, lossy] * (into.T @ P @ into)
        return np.asarray(mean.swapaxes(1, 2) @ P @ mean + out.T @ spread @ out)


class ClosedLoop:
    """Each step is two jumps: the commands, and then the readings. Given s they are independent."""

    def __init__(self, plant: Plant, compensator: Compensator, chain: JointChain) -> None:
        true, model = JumpSystem.of(plant, compensator.model.life), compensator.model
        self.period, self.states, self._chain = len(compensator.K), len(chain.stationary), chain
        self._chances = [chain.chances(row) for row in compensator.schedule[:, compensator.used]]
        self._size = n = len(true.F)
        same = np.eye(n + len(model.F))
        commanded, innovation = same[:, :n] @ true.G, np.hstack([true.H, -model.H])
        self.jumps = []
        for t, (K, L) in enumerate(zip(compensator.K, compensator.L, strict=True)):
            fixed = np.zeros_like(same)
            fixed[:n, :n], fixed[n:, n:] = true.F, compensator.prediction(t)
            commands = Jump(fixed, commanded, np.hstack([-true.Q, K]), true.actuator)
            readings = Jump(same, np.pad(L, [(n, 0), (0, 0)]), innovation, sensor_nodes(plant))
            self.jumps.append((commands, readings))

    def unit(self, units: Units) -> Floats:
        return np.tile(units.loop(self._size), 2)

    def before(self, P: Floats) -> Floats:
        """From `P_s` at the end of a period to `E[ξ'Pξ]` there, as forms in ξ at its start."""
        for (commands, readings), chances in zip(
            self.jumps[::-1], self._chances[::-1], strict=True
        ):
            P = np.tensordot(self._chain.transition, P, axes=1)
            P = commands.before(readings.before(P, chances), chances)
        return (P + P.swapaxes(1, 2)) / 2

    def mean(self) -> Floats:
        """A period with every packet at its mean chance."""
        whole = np.eye(2 * self._size)
        for jumps, chances in zip(self.jumps, self._chances, strict=True):
            for jump in jumps:
                whole = (
                    jump.matrix(arrivals(self._chain.stationary @ chances, jump.nodes)[0]) @ whole
                )
        return whole
