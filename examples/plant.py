"""Your own plant: python actuator.py ADDRESS | python plant.py ADDRESS

The pipe stands for the water, and `Tank` for the hardware and its sensor.
"""

import itertools
import sys
import threading
import time

from dira_protocol import PlantClient


class Tank:
    def __init__(self):
        self.level, self.inflow = 1.5, 0.5
        threading.Thread(target=self._follow_pump, daemon=True).start()

    def measure(self):
        self.level += 0.2 * (self.inflow - 0.5)
        return self.level

    def _follow_pump(self):
        for line in open(0, closefd=False):  # noqa: SIM115
            self.inflow = float(line)


tank = Tank()
with PlantClient(["level"], sys.argv[1]) as plant:
    while plant.absent:  # until every actuator has joined
        plant.wait(0.1)
    start = time.monotonic()
    for step in itertools.count(1):
        plant.send([level := tank.measure()])
        print(f"level {level:.3f}", flush=True)
        plant.wait(start + step * plant.layout.period - time.monotonic())
