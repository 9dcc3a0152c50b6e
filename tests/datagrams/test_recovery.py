"""After a silence, a delay or a halted clock, a receiver hears again, and takes nothing stale."""

import random

import pytest

from dira_protocol import Pairing, Receiver
from dira_protocol.datagrams.sender import Sender
from dira_protocol.wire.messages import Packet

TAKEN = ("timely", "entered_late")


class Link:
    """Times are seconds. Each input is the number of the step that it is for."""

    def __init__(self, period, plan_steps):
        self.period, self.plan_steps, self.step, self.halted, self.now = period, plan_steps, 0, 0, 0
        pairing = Pairing("pump", 0, period, plan_steps, 0, (-1.0,), bytes(32))
        self.sender, self.receiver = Sender([pairing], 1, 0), Receiver(pairing, 0)
        assert self.run(5)[-1] == 0

    def wait(self, seconds, halted=False):
        self.step += (steps := round(seconds / self.period))
        self.halted += halted * steps * self.period

    def run(self, count, delay=lambda k: 0, every=1):
        """For each packet, how many steps old the input is that it gives. None if it is refused."""
        ages = []
        for k in range(count):
            began = round(1e6 * ((step := self.step) * self.period - self.halted))
            self.sender.begin(1, step, began, 0)
            plan = tuple(map(float, range(step, step + self.plan_steps)))
            self.now = max(self.now, step * self.period + delay(k))
            verdict = self.receiver.receive(
                self.sender.seal(Packet(0, 0, plan), began), now := round(1e6 * self.now)
            )
            self.receiver.stored, self.step = self.receiver.mark, step + every
            age = int(self.now / self.period + 1e-6) - self.receiver.inputs(now)[0]
            ages.append(age if verdict in TAKEN else None)
        return ages


@pytest.mark.parametrize("plan_steps", [1, 10])
@pytest.mark.parametrize("period", [0.001, 0.01, 0.1, 0.4, 1])
@pytest.mark.parametrize(
    ("silence", "halted", "delay"),
    [(600, False, 0), (600, False, 2), (600, False, 30), (600, True, 0), (0, False, 12.5)],
)
def test_it_is_deaf_for_a_second_at_most(period, plan_steps, silence, halted, delay):
    link = Link(period, plan_steps)
    link.wait(silence * period, halted)
    ages = link.run(round(1.1 / period) + 3, lambda _: delay * period)
    assert ages.count(None) * period <= 1 and ages[-1] is not None
    assert link.run(20, lambda _: 0)[-1] in (0, None)  # the delay ends, and its backlog drains
    assert link.run(40)[-1] == 0


def test_a_lasting_delay_within_the_step_costs_nothing():
    assert set(Link(0.01, 1).run(3000, lambda _: 0.007)) == {0}


def test_while_a_plan_covers_the_delay_each_input_keeps_its_own_step():
    link = Link(0.01, 10)
    link.wait(6)
    assert link.run(300, lambda _: 0.025) == [None] * 2 + [0] * 298
    assert link.receiver.clock_resets == 0


@pytest.mark.parametrize("halted", [False, True])
@pytest.mark.parametrize(("period", "plan_steps"), [(0.005, 20), (0.01, 10)])
def test_jitter_of_whole_periods_does_not_keep_it_deaf(period, plan_steps, halted):
    draw = random.Random(0)
    for _ in range(10):
        link = Link(period, plan_steps)
        link.wait(60, halted)
        ages = link.run(round(2 / period), lambda _: period * abs(draw.gauss(4, 1)))
        assert ages.count(None) * period < (1 if halted else 0.5)
        assert link.receiver.clock_resets == halted


def test_an_actuator_that_is_seldom_served_hears_each_packet():
    assert set(Link(0.001, 1).run(20, every=2000)) == {0}


@pytest.mark.parametrize("plan_steps", [1, 10])
@pytest.mark.parametrize(
    "delay",
    [
        pytest.param(lambda k: 0.3 * (k < 45), id="a delay that is soon over"),
        pytest.param(lambda k: max(0, 3 - 0.01 * k), id="a backlog at once"),
        pytest.param(lambda k: max(0, 1 - 0.002 * k), id="a backlog that drains slowly"),
        pytest.param(lambda k: 0.001 * k, id="a queue that grows"),
    ],
)
def test_a_delay_that_is_not_both_lasting_and_steady_lets_nothing_stale_in(plan_steps, delay):
    link = Link(0.01, plan_steps)
    ages = link.run(600, delay)
    assert None in ages and set(ages) <= {None, 0, 1} and link.receiver.clock_resets == 0


@pytest.mark.parametrize("drain", [0.01, 0.002], ids=["at once", "slowly"])
def test_nor_does_a_backlog_after_a_silence_so_long_that_drift_could_hide_it(drain):
    link = Link(0.01, 10)
    link.wait(3600)
    ages = link.run(700, lambda k: max(0, 1.2 - drain * k))
    assert set(ages) <= {None, 0, 1} and ages[-1] == 0


def test_nor_do_a_few_stragglers_that_happen_to_agree():
    assert Link(0.01, 1).run(3, lambda _: 0.05, every=100) == [None] * 3
