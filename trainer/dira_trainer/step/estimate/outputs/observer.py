"""The model on which a plant with measured outputs is estimated: states, loads and held inputs.

Its state ξ has a block for each subsystem, padded to one size: the states, then the loads, then
any held inputs. Everything is in `ScaledPlant`'s units.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from dira_plant import Plant
from dira_plant.equations import kalman
from dira_protocol.arrays import Floats, Ints
from dira_trainer.step.estimate.outputs.load_model import LoadModel
from dira_trainer.step.estimate.outputs.subsystems import ARRIVAL_NOISE, ScaledPlant, subsystems

# A load too small to be noticed as a jump fades by this many time constants within `settle`.
LOAD_QUICKNESS = 2.0


class ObserverModel:
    """`ξ' = A ξ + B u + E d + w` and `y = C ξ + v`.

    Here u is the applied input, d the measured loads, and y the padded outputs.
    """

    def __init__(self, plant: Plant) -> None:
        self.scaled = scaled = ScaledPlant.of(plant)
        parts = subsystems(plant, scaled)
        loads = [LoadModel.of(scaled, part, bool(plant.track)) for part in parts]
        self.blocks = len(parts)
        counts = [load.push.shape[1] for load in loads]
        numbered = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
        groups: list[Sequence[Ints]] = [
            [part.states for part in parts],
            numbered,
            [part.inputs for part in parts],
        ]
        widths = [max(map(len, group)) for group in groups]
        self.size = size = widths[0] + widths[1] + widths[2] * plant.queues
        # Matrices of 0 and 1 that put each quantity in its place in ξ, or in a padded vector.
        x = self.states = _placing(groups[0], size, 0)
        d = self.loads = _placing(groups[1], size, widths[0])
        self.inputs = _placing(groups[2], max(1, widths[2]), 0)
        self.outputs = _placing(
            [part.outputs for part in parts], max(len(p.outputs) for p in parts), 0
        )
        self.held: Floats = np.zeros((len(x), len(plant.trim)))
        if plant.queues:
            self.held = _placing(groups[2], size, widths[0] + widths[1])

        def joined(blocks: Sequence[Floats], rows: int, columns: int) -> Floats:
            whole = np.zeros([sum(map(len, groups[k])) for k in (rows, columns)])
            for block, i, j in zip(blocks, groups[rows], groups[columns], strict=True):
                whole[np.ix_(i, j)] = block
            return whole

        self.push = joined([load.push for load in loads], 0, 1)  # (n, loads)
        self.A = x @ (scaled.A @ x.T + self.push @ d.T) + d @ d.T
        self.B = x @ scaled.B + self.held
        self.E = x @ scaled.E[:, list(plant.measured_loads)]
        self.C = self.outputs @ scaled.C @ x.T
        self.V = self.outputs @ scaled.V @ self.outputs.T + np.diag(1 - self.outputs.sum(axis=1))
        drift = (LOAD_QUICKNESS / plant.settle_steps) ** 2
        self.noise = x @ joined([part.noise for part in parts], 0, 0) @ x.T + d * drift @ d.T
        # (ξ, padded loads) the error in ξ that goes with a steady error in each load.
        lag = x @ joined([load.lag for load in loads], 0, 1) + d
        self.load_error = lag @ _placing(numbered, max(1, widths[1]), 0).T
        self.usual_loads = d @ joined([load.usual for load in loads], 1, 1) @ d.T
        self._settle()

    def noise_with(self, arrival: float) -> Floats:
        """(blocks, size, size) the covariance of w, with each input's `arrival` variance in it."""
        own = self.diagonal(self.B @ self.inputs.T)
        return np.asarray(self.diagonal(self.noise) + arrival * own @ own.transpose(0, 2, 1))

    def _settle(self) -> None:
        """The filter when every reading comes and no load jumps, at the usual loss."""
        A, C, V = map(self.diagonal, (self.A, self.C, self.V))
        each = zip(A, C, self.noise_with(ARRIVAL_NOISE), V, strict=True)
        filters = [kalman(*block) for block in each]
        P, gain = (scipy.linalg.block_diag(*parts) for parts in zip(*filters, strict=True))
        self.settled = P - gain @ self.C @ P  # the covariance after a reading
        self.innovation_scale = np.sqrt(np.diag(self.C @ P @ self.C.T + self.V))
        # Its forecast of ξ if the inputs and the readings had always been the same, by each.
        fading = np.eye(len(P)) - self.A + self.A @ gain @ self.C
        self.at_rest = [np.linalg.solve(fading, drive) for drive in (self.B, self.A @ gain)]
        self.at_rest_by_loads = np.linalg.solve(fading, self.E)

    def diagonal(self, matrix: Floats) -> Floats:
        """(blocks, rows, columns) the blocks on a padded matrix's diagonal."""
        rows, columns = (side // self.blocks for side in matrix.shape)
        return np.asarray(np.einsum("bibj->bij", matrix.reshape(self.blocks, rows, -1, columns)))


def _placing(groups: Sequence[Ints], width: int, start: int) -> Floats:
    placing = np.zeros((len(groups) * width, sum(map(len, groups))))
    for b, group in enumerate(groups):
        placing[b * width + start + np.arange(len(group)), group] = 1
    return placing
