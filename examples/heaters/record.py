"""Write the two logs that a real rig would give: a step test, and which packets a radio passed."""

import random
from pathlib import Path

from heaters import Heaters

DT = 5  # seconds between two rows
# The heaters' settings in turn, for six minutes each. One moves at a time.
STEPS = [(0, 0), (40, 0), (40, 80), (80, 80), (80, 30), (10, 30), (10, 60), (55, 60), (55, 10)]

rig, t = Heaters(), 0
with Path("steps.csv").open("w") as log:
    print("time,Q1,Q2,T1,T2", file=log)
    for setting in STEPS:
        for _ in range(360 // DT):
            print(t, *setting, *(f"{y:.2f}" for y in rig.outputs()), sep=",", file=log)
            rig.step(setting, t, DT)
            t += DT

fading = False
with Path("packets.csv").open("w") as log:
    print("seq,radio", file=log)
    for seq in range(2000):
        fading = random.random() < (0.6 if fading else 0.05)
        print(seq, int(random.random() > (0.8 if fading else 0.01)), sep=",", file=log)
