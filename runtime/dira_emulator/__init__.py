"""The test rig: scenarios, simulated plants and channels, and their processes."""

from dira_emulator import packet_log as packet_log
from dira_emulator.emulation import Emulation, emulate
from dira_emulator.events import Event
from dira_emulator.linearisation import linearise
from dira_plant import Channel, Plant, Scenario, Simulator, load_scenario
from dira_plant.family import paper_family
from dira_plant.reading.scenarios import load_plant, make_scenario

__all__ = [
    "Channel",
    "Emulation",
    "Event",
    "Plant",
    "Scenario",
    "Simulator",
    "emulate",
    "linearise",
    "load_plant",
    "load_scenario",
    "make_scenario",
    "paper_family",
]
