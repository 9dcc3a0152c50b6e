"""The plain way to deploy the paper: its network in eager PyTorch, and its control law in NumPy.

The weights are random, which makes no difference to the time.
"""

import numpy as np
import torch

DELIVERY = 0.95


def eager_step(scenario):
    torch.set_num_threads(1)
    plant, M = scenario.plant, len(scenario.channels)
    n, N = len(plant.A), plant.actuators
    hidden = 2048 if N <= 8 else 4096 if N <= 12 else 6144  # the paper's, for 8, 12 and 16
    digits = N.bit_length()
    code = torch.tensor([[float(c) for c in f"{i + 1:0{digits}b}"] for i in range(N)])
    first, last = torch.nn.Linear(n + M * digits, hidden), torch.nn.Linear(hidden, N)
    BK = plant.B.T @ plant.perfect_network.P
    BKB, BKA = BK @ plant.B, BK @ plant.A
    apart = plant.owner[:, None] != plant.owner

    def step(x):
        miss = np.ones(N)
        with torch.inference_mode():
            features = torch.cat([torch.tensor(x, dtype=torch.float32), torch.zeros(M * digits)])
            for at in range(n, n + M * digits, digits):
                choice = last(first(features).relu()).argmax().item()
                features[at : at + digits] = code[choice]
                miss[choice] *= 1 - DELIVERY
        q = 1 - miss[plant.owner]
        moments = q[:, None] * np.where(apart, q, 1.0)
        return np.linalg.solve(plant.R + moments * BKB, -q * (BKA @ x))

    return step
