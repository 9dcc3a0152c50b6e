"""The simulated heaters of the tclab package, as a plant for `--dynamics`."""

import io
import random
from contextlib import redirect_stdout

from tclab import TCLabModel

random.seed(0)  # tclab draws its sensors' noise from here


class Heaters:
    input_names, output_names = ("Q1", "Q2"), ("T1", "T2")  # in percent, and in °C
    noisy = True  # its readings have their own noise, and come in steps of 0.32 °C

    def __init__(self):
        with redirect_stdout(io.StringIO()):  # it prints a greeting
            self.lab = TCLabModel(synced=False)  # or it would follow the wall clock

    def step(self, u, t, dt):
        self.lab.Q1(float(u[0]))
        self.lab.Q2(float(u[1]))
        self.lab.update(t + dt)

    def outputs(self):
        return self.lab.T1, self.lab.T2
