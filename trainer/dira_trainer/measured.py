"""A scenario as a learner may know it: with channels that were fitted from ACKs."""

from dataclasses import replace

from dira_emulator import Scenario
from dira_emulator.physics import Seed
from dira_protocol import RunError
from dira_trainer.channel_fit import PROBE_PACKETS, fit_channels, probe
from dira_trainer.stabilisability.proofs import disprove, unstable_parts


def measured(scenario: Scenario, seed: Seed, packets: int = PROBE_PACKETS) -> Scenario:
    schedule, delivered = probe(scenario, seed, packets)
    channels = fit_channels(schedule, delivered, scenario.plant.actuators, scenario.layout.channels)
    return replace(scenario, channels=channels)


def refuse_hopeless(fitted: Scenario) -> None:
    """A loop whose variance is infinite can look fine for a million steps, so ask for a proof."""
    if proof := disprove(fitted.plant, unstable_parts(fitted.plant), fitted.channels):
        raise RunError(f"no stabilising policy exists on the measured channels. {proof.argument}")
