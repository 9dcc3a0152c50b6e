"""Small random loops of every kind that `check` takes, on either side of what can be stabilised."""

import numpy as np

from dira_emulator import make_scenario


def random_loop(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 5))
    m, p = (int(rng.integers(1, min(n, 3) + 1)) for _ in range(2))
    A, B = rng.normal(size=(n, n)), rng.normal(size=(n, m))
    A *= rng.uniform(0.95, 1.9) / np.abs(np.linalg.eigvals(A)).max()
    keys = {"noise": 0.1, "W": 1, "R": 0.1, "delay": int(rng.random() < 0.25)}
    keys |= [{}, {"on_loss": "hold", "hold_steps": 3}, {"on_loss": "plan", "plan_steps": 3}][
        seed % 3
    ]
    if rng.random() < 0.6:
        keys |= {"C": rng.normal(size=(p, n)), "measurement_noise": 0.01}
    if rng.random() < 0.4:
        keys["variants"] = [
            {"name": f"v{k}", "A": A * (1 + 0.02 * k), "B": B * (1 - 0.1 * k)} for k in (-1, 1)
        ]
    wireless, channels = rng.random() < 0.3, []
    for _ in range(rng.integers(1, 3) + wireless):
        enter, leave = rng.uniform(0.02, 0.2), rng.uniform(0.3, 0.8)
        fading = {
            "transition": [[1 - enter, enter], [leave, 1 - leave]],
            "loss": [rng.uniform(0, 0.1), rng.uniform(0.6, 1)],
        }
        channel = fading if rng.random() < 0.6 else {"loss": rng.uniform(0, 0.5)}
        channels.append(channel | {"carries": "both" if wireless else "commands"})
    return make_scenario(A, B, channels=channels, **keys)
