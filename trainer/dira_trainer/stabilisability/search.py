"""The search for a certificate, within a budget of arithmetic so that every machine agrees."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dira_plant import Channel, Plant
from dira_protocol.arrays import Bools, Ints
from dira_protocol.model_file import IDLE
from dira_trainer.stabilisability import fading, schedules
from dira_trainer.stabilisability.certificate import Certificate, MeanSquareTest, step_work
from dira_trainer.stabilisability.compensator import Compensator
from dira_trainer.stabilisability.design import Design
from dira_trainer.stabilisability.jump_system import Units, loop_size

BUDGET = 1.2e12  # floating-point operations: about 20 seconds, if nothing is found
_LEAST_STEPS = 400  # that a budget must pay for, or plans are cut short and fading channels idle
MOST_STEPS = 3000  # for one design, or for its test on one plant
_RESTRAINTS = 1.0, 1e-2, 1e-6  # the scenario's own weights first, and at last almost none


class Search:
    """Tries compensators for a plant with its variants, on any set of channels."""

    def __init__(self, plant: Plant) -> None:
        self._plant, self._units = plant, Units.of(plant)
        self._scaled = self._units.scaled(plant).with_variants.values()
        self.need = np.max([schedules.needs(each, radius=0.999) for each in self._scaled], axis=0)
        self.spent = 0.0  # in floating-point operations
        self.shortfall: str | None = None  # what kept the last search from being a full one

    def unaided(self, channels: Sequence[Channel]) -> Certificate | None:
        """A certificate that the plant needs no packet at all."""
        if any(abs(np.linalg.eigvals(each.A)).max() > 1 - 1e-10 for each in self._scaled):
            return None
        silent = Compensator.silent(self._plant, len(channels))
        return MeanSquareTest(silent, channels).certify(self._plant, self._units, 1)

    def run(self, channels: Sequence[Channel], budget: float = BUDGET) -> Certificate | None:
        plant, limit = self._plant, self.spent + budget
        life, used = self._affordable(channels, budget / len(self._scaled))
        if not len(used):
            return None
        chosen, size = [channels[j] for j in used], loop_size(plant, life)
        chain = fading.joint_chain(chosen, plant)
        to_design, to_test = step_work(size, 2), step_work(2 * size, len(chain.stationary))

        def steps(work: float) -> int:
            return min(int(0.6 * (limit - self.spent) / work), MOST_STEPS)

        hopeful = schedules.candidates(plant, chosen, self.need, self._vital, steps(to_test) // 3)
        # The gains are designed for the nominal plant, and if that fails for each variant.
        for model, restraint in [
            (each, r) for each in plant.with_variants.values() for r in _RESTRAINTS
        ]:
            tried, hopeful = hopeful, []
            for schedule in tried:
                if steps(to_test) < len(schedule) * len(self._scaled):
                    return None
                whole = np.full((len(schedule), len(channels)), IDLE)
                whole[:, used] = schedule
                chances = np.array([chain.stationary @ chain.chances(row) for row in schedule])
                design = Design(model, self._units, life, chances, restraint)
                compensator = design.solve(whole, steps(to_design) // 3)
                self.spent += design.steps * to_design
                if compensator:
                    test = MeanSquareTest(compensator, channels)
                    found = test.certify(plant, self._units, steps(to_test) // len(self._scaled))
                    self.spent += test.steps * to_test
                    if found:
                        return found
                    hopeful.append(schedule)
        return None

    def _affordable(self, channels: Sequence[Channel], budget: float) -> tuple[int, Ints]:
        """The steps of a packet and the channels that the budget allows. A hold cannot be cut."""
        plant, self.shortfall = self._plant, None

        def too_much(life: int, states: int, steps: int = _LEAST_STEPS) -> bool:
            return step_work(2 * loop_size(plant, life), states) * steps > budget

        life, most = 1 if plant.plan_steps > 1 else plant.packet_life, fading.MOST_STATES
        if too_much(life, 1, steps=8):
            size = 2 * loop_size(plant, life)
            self.shortfall = f"with its observer the loop has {size} states, too many to test"
            return life, np.zeros(0, np.int64)
        while most > 1 and too_much(life, most):
            most -= 1
        worth = fading.capacity(channels, plant) @ (self.need + 1e-9)
        used = fading.affordable(channels, worth, most)
        if left_out := int((worth > 0).sum()) - len(used):
            self.shortfall = f"the fades of {left_out} more channels were too many to test at once"
        states = int(np.prod([len(channels[j].loss) for j in used]))
        while life < plant.plan_steps and not too_much(life + 1, states, 2 * _LEAST_STEPS):
            life += 1
        return life, used

    @cached_property
    def _vital(self) -> Bools:
        # A pole on the unit circle needs next to nothing, but not nothing.
        needs = np.array([schedules.needs(each, radius=0.9) for each in self._scaled])
        return np.asarray(needs.max(axis=0) > 0.1)
