"""Whether a certificate for state feedback carries over to the measured outputs.

With no ACKs, an ordinary observer's error is driven by each packet that it guessed wrongly, and
the separation principle fails. An unknown-input observer avoids that:

    x̂' = A x̂ + G (y' − C A x̂),   with G C B = B,   so that   e' = (I − G C) A e + noise

The inputs drop out. If that error is stable, the estimate is the state plus a noise that the loop
does not affect, and added noise does not bear on mean-square stability.
"""

import numpy as np
import scipy.linalg

from dira_plant import Plant
from dira_plant.equations import kalman
from dira_trainer.stabilisability.jump_system import scaled

_CLEAR = 1e-6  # by which a singular value must pass 0, and a pole stay within the unit circle


def state_is_recoverable(plant: Plant) -> bool:
    """It is if every input shows in the next outputs, and the plant's zeros are stable."""
    units = scaled(plant)
    A, B, C = units.A, scipy.linalg.orth(units.B), plant.sensors.C * units.state_unit
    C = scipy.linalg.orth((C / np.linalg.norm(C, axis=1, keepdims=True)).T).T
    if len(C) == len(A):  # each reading gives the whole state
        return True
    directions, sizes, _ = np.linalg.svd(C @ B)
    if (sizes > _CLEAR).sum() < B.shape[1]:
        return False
    error = A - B @ np.linalg.pinv(C @ B) @ C @ A
    spare = directions[:, B.shape[1] :].T @ C @ A  # what the readings show that no input moves
    if len(spare):
        try:
            gain = kalman(error, spare, np.eye(len(A)), np.eye(len(spare)))[1]
        except np.linalg.LinAlgError:
            return False
        error = error - error @ gain @ spare
    return bool(np.abs(np.linalg.eigvals(error)).max() < 1 - _CLEAR)
