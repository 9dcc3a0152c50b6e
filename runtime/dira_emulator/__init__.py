"""The test rig: scenarios, simulated plants and channels, and their processes."""

from dira_emulator.emulation import Emulation, emulate
from dira_emulator.family import paper_family
from dira_emulator.loading import load_plant, load_scenario, make_scenario
from dira_emulator.scenario import Channel, Plant, Scenario
from dira_emulator.simulator import Simulator

__all__ = [
    "Channel",
    "Emulation",
    "Plant",
    "Scenario",
    "Simulator",
    "emulate",
    "load_plant",
    "load_scenario",
    "make_scenario",
    "paper_family",
]
