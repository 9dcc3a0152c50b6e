"""Verify a file from `dira check --certificate`, with NumPy and SciPy alone.

    python verify_certificate.py FILE.npz

It builds the loop of docs/certificate.md from the plants, channels and gains in the file, and
trusts nothing else in it. Compare those with your own. The exit status is 0 if the test passes.
"""

import sys
from functools import reduce
from itertools import product

import numpy as np
from scipy.linalg import block_diag, eigh


def expected(P, always, by_node, chance):
    """E[M'PM] for M = always + Σ δ_i by_node[i], where the δ_i are independent flags."""
    mean = always + sum(chance[i] * D for i, D in by_node.items())
    spread = sum(chance[i] * (1 - chance[i]) * D.T @ P @ D for i, D in by_node.items())
    return mean.T @ P @ mean + spread


def contraction(file, plant):
    """The least c with E[ξ'Pξ after a period] ≤ c ξ'Pξ. It is infinite unless P is definite."""
    A, B, C, P = file["A"][plant], file["B"][plant], file["C"], file["P"][plant]
    (n, m), (period, packet, estimated) = B.shape, file["K"].shape
    waiting = n + m * file["delay"]  # z is x, the inputs that wait, and the rest of the queues
    size = waiting + packet - m
    move = block_diag(np.hstack([A, B]), np.eye(size - n))  # from x and all inputs, oldest first
    queue = np.eye(packet, size, waiting)
    F, G, H = move[:, :size], move[:, waiting:], np.hstack([C, np.zeros((len(C), size - n))])
    actuator, sensor = np.resize(file["input_node"], packet), file["output_node"]

    channels = range(file["schedule"].shape[1])
    transition = reduce(np.kron, [file[f"transition{j}"] for j in channels], np.eye(1))
    losses = list(product(*(file[f"loss{j}"] for j in channels)))

    after = P
    for t in reversed(range(period)):
        commanded = np.vstack([G, np.zeros((estimated, packet))])
        corrected = np.vstack([np.zeros((size, len(C))), file["L"][t]])
        change, innovation = np.hstack([-queue, file["K"][t]]), np.hstack([H, -file["H"]])
        commands = {i: commanded * (actuator == i) @ change for i in set(actuator)}
        readings = {i: corrected * (sensor == i) @ innovation for i in set(sensor)}
        wired = np.eye(size + estimated) + readings.pop(-1, 0)
        forms = []
        for loss, ahead in zip(losses, np.tensordot(transition, after, 1), strict=True):
            missed = np.ones(file["reach"].shape[1])
            for j, node in enumerate(file["schedule"][t]):
                if node >= 0:
                    missed[node] *= 1 - (1 - loss[j]) * file["reach"][j, node]
            form = expected(ahead, wired, readings, 1 - missed)
            forms.append(expected(form, block_diag(F, file["F"][t]), commands, 1 - missed))
        after = np.array(forms)
    try:
        return max(eigh(a, p, eigvals_only=True).max() for a, p in zip(after, P, strict=True))
    except np.linalg.LinAlgError:
        return np.inf


if __name__ == "__main__":
    file = dict(np.load(sys.argv[1], allow_pickle=False))
    factors = [contraction(file, plant) for plant in range(len(file["A"]))]
    for name, factor in zip(file["names"], factors, strict=True):
        print(f"{str(name)!r}: {factor:.9g}, so it {'passes' if factor < 1 else 'FAILS'}")
    sys.exit(0 if max(factors) < 1 else 1)
