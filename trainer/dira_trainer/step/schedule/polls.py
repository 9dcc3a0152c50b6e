"""What a poll is worth: the fall in the regret still to come, `trace(S Δ)`.

Δ is what its reading would take off the estimate's covariance. `S = S₀ + Φ'SΦ` prices an error in
the estimate. S₀ is the regret of the inputs that the error causes in one step, and Φ is how it
fades while each sensor is read at its usual rate. So an error in a load counts for long.

If each step adds as much to the error's regret, and a sensor is read every T steps, this makes a
poll worth T/2 times its saving in one step. That is its Whittle index: the most that it pays to
give for a poll now, rather than later.
"""

import numpy as np
import torch
from torch import Tensor

from dira_plant import Plant
from dira_plant.equations import Lyapunov, kalman
from dira_protocol.arrays import Floats
from dira_trainer.export.step import tensor
from dira_trainer.step.estimate.interface import Uncertainty
from dira_trainer.step.estimate.outputs.inverse import inverse_of_part
from dira_trainer.step.estimate.outputs.observer import ObserverModel
from dira_trainer.step.estimate.outputs.subsystems import ARRIVAL_NOISE

_PASSES = 3  # towards the filter for lossy readings. At rates too low for it there is no limit.
_ANY_WEIGHT = 100.0  # prices: still above one, under the least factor on polls and a fading channel
_RAREST = 1e-3  # of the steps: a lower rate counts as this


class PollStakes:
    def __init__(self, plant: Plant, model: ObserverModel, rates: Floats) -> None:
        """`rates` (nodes,) are the shares of the steps in which a packet reaches each node."""
        blocks, N = model.diagonal, plant.actuators
        members = model.outputs @ np.eye(plant.nodes - N)[plant.sensor_of]  # (padded outputs, S)
        wireless = np.isin(np.arange(plant.nodes - N), plant.wireless)
        polled = (members @ wireless).reshape(model.blocks, -1)
        read = 1 - members @ (wireless * (1 - rates[N:].clip(_RAREST, 1)))
        kept = 1 - rates[plant.owner].clip(1 / plant.packet_life, 1)  # of a held input, in a step
        F = model.A + model.B * kept @ model.held.T
        noise = model.noise_with(ARRIVAL_NOISE)
        same, C, V = blocks(members @ members.T), blocks(model.C), blocks(model.V)
        each = zip(
            *(blocks(F), C, noise, V, same, read.reshape(polled.shape), polled),
            blocks(_regret(plant, model, F, kept)),
            strict=True,
        )
        S, ahead, added = map(np.array, zip(*(_derive(*block) for block in each), strict=True))
        self._S, self._ahead, self._same = tensor(S), tensor(ahead), tensor(same)
        self._C, self._V, self._shown = tensor(C), tensor(V), tensor((C @ ahead).swapaxes(1, 2))
        self._added = tensor(added @ C.swapaxes(1, 2))
        self._members = tensor(np.pad(members * wireless, ((0, 0), (0, 1))))
        # A sensor that is unread or overdue is worth a poll, whatever the filter's guess.
        self._unknown = 1 + _ANY_WEIGHT * plant.packet_cost / plant.perfect_network.cost

    @torch.no_grad()
    def __call__(self, now: Uncertainty) -> Tensor:
        """(episodes, S + 1) what each sensor's next reading would save alone, and 0 for nobody."""
        seen = self._ahead @ (now.covariance @ self._shown) + self._added
        awake = now.awake.reshape(*seen.shape[:2], -1, 1)
        both = self._same * awake * awake.transpose(2, 3)
        gain = seen @ inverse_of_part(self._C @ seen + self._V, both)
        saved = (self._S @ seen * gain).sum(2).flatten(1)
        return ((saved + self._unknown * now.unheard * now.awake) @ self._members).clamp(min=0)


def _regret(plant: Plant, model: ObserverModel, F: Floats, kept: Floats) -> Floats:
    """S₀. The regret is `e'He`, for the applied input less the best one at the true ξ."""
    best, scaled, n = plant.perfect_network, model.scaled, len(plant.A)
    error = best.gain * scaled.state_unit @ model.states.T
    if plant.disturbed:
        rest = plant.equilibrium.by_push * scaled.state_unit @ model.push @ model.loads.T
        error = error - best.gain @ rest[:n] - rest[n:]
    error = error + (kept * scaled.input_unit)[:, None] * model.held.T
    error = error @ np.linalg.matrix_power(F, plant.delay)
    return np.asarray(error.T @ best.H @ error / best.cost)


def _derive(
    F: Floats,
    C: Floats,
    noise: Floats,
    V: Floats,
    same: Floats,
    rates: Floats,
    polled: Floats,
    regret: Floats,
) -> tuple[Floats, Floats, Floats]:
    """For one block: S, and the map and the noise that lead to the next step's error.

    That error is the one after the wired readings, which come whether or not a poll is sent.
    """
    P, L = kalman(F, C, noise, V)
    for _ in range(_PASSES):  # a reading that may be missing is like a noisier one
        P, L = kalman(F, C, noise, V + (1 / rates - 1)[:, None] * same * (C @ P @ C.T + V))
    identity, wired = np.eye(len(F)), polled == 0
    S = Lyapunov(((identity - L @ C) @ F).T).solve(regret)
    C, V = C[wired], V[np.ix_(wired, wired)]
    L = np.linalg.solve(C @ P @ C.T + V, C @ P).T
    left = identity - L @ C
    return S, left @ F, left @ noise @ left.T + L @ V @ L.T
