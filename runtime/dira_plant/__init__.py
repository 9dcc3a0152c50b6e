"""The problem, stated once: a plant, its actuators and channels, and the cost to measure against.

The emulators and the trainer both stand on this package. Users import from `dira_emulator`.
"""

from dira_plant.channel import Channel
from dira_plant.plant import Plant
from dira_plant.reading.scenarios import load_scenario
from dira_plant.scenario import Scenario
from dira_plant.simulator import Simulator

__all__ = ["Channel", "Plant", "Scenario", "Simulator", "load_scenario"]
