"""Your own actuator. This one prints each input: python actuator.py ADDRESS"""

import signal
import sys

from dira_protocol import ActuatorClient


def drive(flow):  # replace this with what moves the hardware
    print(flow, flush=True)


for stop in (signal.SIGTERM, signal.SIGINT):
    signal.signal(stop, lambda *_: sys.exit())  # so that `finally` applies the trim

with ActuatorClient("pump", sys.argv[1]) as pump:
    try:
        for (flow,) in pump:  # each input as it falls due, and the trim when none is left
            drive(flow)
    finally:
        drive(pump.trim[0])
