"""The plant family of Redder, Ramaswamy and Quevedo (2019), at any size."""

import tomllib

import numpy as np

from dira_plant.reading.channels import MAX_CHANNELS
from dira_plant.reading.fields import MAX_SIDE, at, whole
from dira_plant.reading.scenarios import make_scenario
from dira_plant.scenario import Scenario
from dira_protocol.arrays import Floats

W, R, NOISE, COUPLING = 1.0, 0.1, 0.1, 0.1
GOOD_LOSS, POOR_LOSS = 0.01, 0.07

# Entries are rounded, so that a file holds them exactly and every machine draws the same plant.
_DECIMALS = 3


def paper_family(actuators: int, channels: int, seed: int = 0) -> Scenario:
    """Weakly coupled second-order subsystems, half of them unstable, each with one actuator.

    A seed gives the same plant whatever the number of channels.
    """
    keys = tomllib.loads(family_text(actuators, channels, seed))
    return make_scenario(
        name=keys["name"], channels=keys["channel"], **keys["plant"], **keys["cost"]
    )


def family_text(actuators: int, channels: int, seed: int = 0) -> str:
    """The scenario file of `paper_family`."""
    with at("actuators"):
        N = whole(actuators, 1, MAX_SIDE // 2)
    with at("channels"):
        M = whole(channels, 1, MAX_CHANNELS)
    with at("seed"):
        seed = whole(seed, 0, 2**63)
    A, B = _plant(N, np.random.default_rng([seed, N]))
    good = round(M / 3)
    tables = "".join(
        f"\n[[channel]]\ncount = {count}\nloss = {loss}\n"
        for count, loss in ((good, GOOD_LOSS), (M - good, POOR_LOSS))
        if count
    )
    return f"""\
# A random member of the plant family in Redder, Ramaswamy and Quevedo, "Deep reinforcement learning
# for scheduling in large-scale networked control systems", IFAC NecSys 2019. Half of the weakly
# coupled subsystems are unstable, and each costs about 1 over a perfect network. dt is nominal.
# Made by: dira new FILE --family {N}x{M} --seed {seed}
format = 1
name = "paper-{N}x{M}{f"-seed{seed}" if seed else ""}"

[cost]
W = {W}
R = {R}
{tables}
[plant]
dt = 0.01
noise = {NOISE}
A = {_typed(A)}
B = {_typed(B)}
"""


def _plant(N: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    # The unstable poles are spread evenly and reach nearly 1.5. At the paper's sizes, uniformly
    # random scheduling cannot hold the fastest of them.
    unstable = np.linspace(1.48, 1, (N + 1) // 2, endpoint=False)
    radii = np.concatenate([unstable, rng.uniform(0.5, 0.9, N // 2)])[rng.random(N).argsort()]
    A, B = np.zeros((N, 2, N, 2)), np.zeros((N, 2, N))
    for i, radius in enumerate(radii):
        A[i, :, i], B[i, :, i] = _subsystem(radius, rng)
    for i in range(N if N > 1 else 0):
        j = (i + 1 + int(rng.random() * (N - 1))) % N
        A[i, :, j], A[j, :, i] = rng.uniform(-COUPLING, COUPLING, (2, 2, 2))
    return A.reshape(2 * N, 2 * N).round(_DECIMALS), B.reshape(2 * N, N)


def _subsystem(radius: float, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Draw until one with this spectral radius, and at most one unstable pole, costs about 1."""
    while True:
        A, b = rng.uniform(-1, 1, (256, 2, 2)), rng.random((256, 2, 1)).round(_DECIMALS)
        moduli = np.sort(np.abs(np.linalg.eigvals(A)))
        A = (A * (radius / moduli[:, 1, None, None])).round(_DECIMALS)
        P = np.tile(W * np.eye(2), (len(A), 1, 1))
        for _ in range(60):
            Pb = P @ b
            settled = P - Pb @ Pb.swapaxes(1, 2) / (R + b.swapaxes(1, 2) @ Pb)
            P = W * np.eye(2) + A.swapaxes(1, 2) @ settled @ A
            P = (P + P.swapaxes(1, 2)) / 2
        fit = np.abs(NOISE * np.trace(P, axis1=1, axis2=2) - 1) < 0.05
        fit &= (radius * moduli[:, 0] < 0.9 * moduli[:, 1]) & (np.abs(A).max(axis=(1, 2)) < 2)
        if fit.any():
            return A[fit.argmax()], b[fit.argmax(), :, 0]


def _typed(matrix: Floats) -> str:
    width = 6 if len(matrix) <= 32 else 0  # aligned while a person might read it
    rows = (" ".join(f"{entry + 0.0:{width}g}" for entry in row) for row in matrix.tolist())
    return '"""[\n' + "\n".join(rows) + '\n]"""'
