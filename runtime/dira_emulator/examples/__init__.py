"""Scenarios that ship with the package: the paper's three sizes, published plants, and others."""

from pathlib import Path

from dira_plant.reading.fields import choose

__all__ = ["EXAMPLES", "example_path"]

EXAMPLES = (
    "paper-8x6",
    "paper-12x9",
    "paper-16x12",
    "crazyflie",
    "batch-reactor",
    "balancing-robot",
    "power-network",
    "gantry-crane",
    "wireless-pendulums",
)
TEMPLATE = Path(__file__).with_name("template.toml")  # what `dira new` writes


def example_path(name: str) -> Path:
    """The scenario file of one of `EXAMPLES`."""
    return Path(__file__).with_name(f"{choose(name, EXAMPLES, 'example')}.toml")
