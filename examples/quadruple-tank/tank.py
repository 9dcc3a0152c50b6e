"""The quadruple tank at its minimum-phase point, in cm, V and s.

K. H. Johansson, "The quadruple-tank process", IEEE Trans. Control Systems Technology, 2000.
"""

import numpy as np

G = 981.0
AREA = np.array([28.0, 32.0, 28.0, 32.0])  # of each tank
OUTLET = np.array([0.071, 0.057, 0.071, 0.057])  # the area of the hole in its floor
SPLIT = np.array([0.7, 0.6])  # the share of each pump's flow that goes to its lower tank
LEAK = 0.01  # the area of a large leak, which is a load of 1


class QuadrupleTank:
    state_names = ("h1", "h2", "h3", "h4")
    input_names = ("pump1", "pump2")
    output_names = ("h1", "h2")
    load_names = ("leak1", "leak2")
    flow_per_volt = (3.33, 3.35)

    def derivative(self, h, volts, loads):
        speed = np.sqrt(2 * G * h.clip(0))  # of the water that leaves, by Torricelli's law
        drained, pumped = OUTLET * speed, volts * self.flow_per_volt
        lower = SPLIT * pumped + drained[2:] - LEAK * loads * speed[:2]
        upper = ((1 - SPLIT) * pumped)[::-1]  # each pump also fills the tank above the other
        return (np.concatenate([lower, upper]) - drained) / AREA

    def outputs(self, h):
        return h[:2]


class WeakPump(QuadrupleTank):
    flow_per_volt = (0.8 * 3.33, 3.35)
