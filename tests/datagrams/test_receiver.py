"""A gateway's sender and the Python receiver, on clocks that the test moves."""

import random
from dataclasses import replace

import numpy as np
import pytest

import rigs
from dira_plant.actuators import Actuators
from dira_protocol import InputError, Pairing, Receiver, RunError
from dira_protocol.datagrams import counters
from dira_protocol.datagrams.counters import MarkFile, next_epoch
from dira_protocol.datagrams.format import Header
from dira_protocol.datagrams.sender import Sender
from dira_protocol.gateway.beacons import Beacons
from dira_protocol.wire.messages import WANTS_ACK, Packet

PERIOD, TRIM = 5000, (-1.0,)
PAIRING = Pairing("pump", 3, PERIOD / 1e6, 4, 0, TRIM, bytes(range(32)))


class Hop:
    """Each input is the number of the step that it is for. Times are in periods."""

    def __init__(self, pairing=PAIRING, rate=1.0):
        self.pairing, self.rate = pairing, rate
        self.sender, self.receiver = Sender([pairing], 1, 0), Receiver(pairing, 0)

    def seal(self, step, after=0.1, flags=0, channel=0):
        self.sender.begin(7, step, step * PERIOD, flags)
        plan = tuple(float(step + k) for k in range(self.pairing.plan_steps))
        return self.sender.seal(Packet(channel, 3, plan), round((step + after) * PERIOD))

    def deliver(self, datagram, at):
        verdict = self.receiver.receive(datagram, self.local(at))
        self.receiver.stored = self.receiver.mark
        return verdict

    def run(self, steps, transit=0.01):
        return [self.deliver(self.seal(step), step + 0.1 + transit) for step in steps]

    def applied(self, at):
        return self.receiver.inputs(self.local(at))[0]

    def local(self, at):
        return 10**9 + round(at * PERIOD * self.rate)


@pytest.fixture
def hop():
    made = Hop()
    assert made.run(range(10)) == ["unsynchronised"] * 2 + ["timely"] * 8
    return made


@pytest.mark.parametrize(("plan_steps", "hold_steps"), [(1, 0), (1, 3), (4, 0)])
@pytest.mark.parametrize("rate", [1 - 200e-6, 1 + 200e-6])
def test_with_loss_and_drift_it_applies_what_the_simulator_does(plan_steps, hold_steps, rate):
    hop = Hop(replace(PAIRING, plan_steps=plan_steps, hold_steps=hold_steps), rate)
    hop.run(range(3))
    plant = rigs.plant(1, 1, plan_steps=plan_steps, hold_steps=hold_steps)
    queue, draw = Actuators.at_rest(plant, 1), random.Random(0)
    for step in range(3, 6000):  # the clocks part by more than a period
        if arrived := step == 3 or draw.random() < 0.4:
            assert hop.run([step], 0.1 * draw.random()) == ["timely"]
        plan = step + np.arange(plan_steps)[None, :, None] - TRIM[0]
        queue = queue.step(plan, np.array([[float(arrived)]]))
        assert hop.applied(step + 0.8) == queue.applied[0, 0] + TRIM[0]


@pytest.mark.parametrize("after", [0.1, 2.3], ids=["by-the-link", "before-the-gateway"])
def test_a_plan_that_was_held_up_is_entered_at_its_place(hop, after):
    assert hop.deliver(hop.seal(20, after), 22.4) == "entered_late"
    assert [hop.applied(at) for at in (22.5, 23.5, 24.9)] == [22, 23, TRIM[0]]


def test_what_was_held_up_past_its_last_step_is_not_applied(hop):
    assert hop.seal(19, after=4) is None
    assert hop.deliver(hop.seal(20), 140) == "expired" and hop.applied(140) == TRIM[0]


def test_a_backlog_does_not_set_a_new_receiver_s_clock():
    hop = Hop()
    assert {hop.deliver(hop.seal(step), 200 + step / 100) for step in range(50)} == {
        "unsynchronised"
    }


def test_it_goes_on_when_only_a_slower_channel_is_left(hop):
    assert hop.run(range(10, 3000), transit=0.45).count("timely") >= 2990 - 2


def test_no_flipped_bit_no_other_length_and_no_other_pairing_passes(hop):
    good = hop.seal(10)
    bad = [good[:size] for size in range(len(good))] + [good + b"\0"]
    bad += [(int.from_bytes(good) ^ 1 << k).to_bytes(len(good)) for k in range(8 * len(good))]
    others = {"key": bytes(32)}, {"trim": (0.0,)}, {"period": 0.0051}
    bad += [Hop(replace(PAIRING, **other)).seal(10) for other in others]
    assert {hop.deliver(each, 10.1) for each in bad} == {"forged", "foreign", "malformed"}
    assert hop.deliver(good, 10.2) == "timely"


def test_replayed_and_reordered_datagrams_are_refused(hop):
    first, second = hop.seal(10), hop.seal(11)
    verdicts = [hop.deliver(each, 11.2) for each in (second, first, second)]
    assert verdicts == ["timely", "replayed", "repeated"] and hop.applied(11.5) == 11


def test_a_recording_is_refused_after_either_side_restarts(hop, tmp_path):
    hop.sender = Sender([PAIRING], next_epoch(tmp_path / "epoch"), 0)
    recording = [hop.seal(step) for step in range(10, 20)]

    def play(start):
        return [hop.deliver(each, start + k + 0.11) for k, each in enumerate(recording)]

    assert play(10)[-1] == "timely"
    hop.receiver = Receiver(PAIRING, hop.receiver.stored)
    assert set(play(20)) == {"replayed"}
    hop.sender = Sender([PAIRING], next_epoch(tmp_path / "epoch"), 30 * PERIOD)
    assert hop.run(range(30, 33))[-1] == "timely"
    assert set(play(33)) == {"replayed"}


@pytest.mark.parametrize(("ahead", "refused"), [(0, 0), (0.5, 2), (-0.5, 2), (-(10**4), 2)])
def test_a_restarted_gateway_s_first_packet_is_taken_if_its_clock_is_the_same(hop, ahead, refused):
    hop.sender = Sender([PAIRING], 2, 20 * PERIOD)
    hop.sender.origin += round(ahead * PERIOD)
    assert hop.run(range(20, 24)) == ["unsynchronised"] * refused + ["timely"] * (4 - refused)


def test_a_restart_of_the_gateway_lets_no_backlog_in(hop):
    hop.sender = Sender([PAIRING], 2, 20 * PERIOD)
    verdicts = {hop.deliver(hop.seal(step), 40 + step / 100) for step in range(20, 30)}
    assert verdicts == {"unsynchronised"}


@pytest.mark.parametrize("rate", [1 - 100e-6, 1 + 100e-6])
def test_beacons_let_a_rare_command_in_and_still_keep_a_stale_one_out(rate):
    """A command comes every 15,000 steps, and one of the two channels is dead."""

    def verdicts(channels):
        hop, beacons = Hop(rate=rate), Beacons({3: channels}, PERIOD, 3 * PERIOD)
        hop.run(range(3))
        for step in range(15_000, 150_001, 15_000):
            while (now := beacons.due) < step * PERIOD:
                channel, actuator = beacons.take(now)
                beacon = hop.sender.beacon(channel, actuator, now)
                assert channel or hop.deliver(beacon, now / PERIOD + 0.01) == "beacon"
                assert hop.applied(now / PERIOD + 0.02) == TRIM[0]
            yield from hop.run([step], transit=4 if step == 150_000 else 0.01)
            beacons.note(3, step * PERIOD)

    assert "timely" not in verdicts(channels=[])
    assert list(verdicts(channels=[0, 1])) == ["timely"] * 9 + ["expired"]


def test_beacons_go_only_to_the_silent_and_one_in_a_period():
    beacons, sent = Beacons({0: [0], 1: [1], 2: [0], 3: []}, PERIOD, 0), []
    for step in range(600):
        beacons.note(0, now := step * PERIOD)
        while beacons.due <= now:
            sent.append((step, *beacons.take(now)))
    assert sent == [(250, 1, 1), (251, 0, 2), (500, 1, 1), (501, 0, 2)]


def test_no_input_passes_until_the_mark_is_stored():
    hop = Hop()
    for step in range(3):
        hop.receiver.receive(hop.seal(step), hop.local(step + 0.1))
    assert hop.applied(2.5) == TRIM[0]
    hop.receiver.stored = hop.receiver.mark
    assert hop.applied(2.5) == 2


@pytest.mark.parametrize("end", ["orderly", "crash", "power cut", "crash, then another program"])
def test_a_mark_s_file_gives_up_the_reserve_only_where_it_knows_what_was_heard(
    end, hop, tmp_path, monkeypatch
):
    file, hop.receiver.stored = MarkFile(tmp_path / "mark"), 0
    file.keep(hop.receiver, wait=True)
    hop.deliver(heard := hop.seal(30), 30.1)
    file.keep(hop.receiver)
    if end == "orderly":
        file.close(hop.receiver)
    elif end == "power cut":
        monkeypatch.setattr(counters, "_boot_id", lambda: b"another".ljust(36))
    elif end != "crash":
        (tmp_path / "mark").write_text(f"format = 1\nmark = {hop.receiver.mark + 1}\n")
    hop.receiver = Receiver(PAIRING, MarkFile(tmp_path / "mark").initial)
    assert hop.deliver(heard, 44) == "replayed"
    assert hop.run(range(45, 48))[-1] == ("timely" if end in ("orderly", "crash") else "replayed")


def test_after_a_restart_the_gateway_skips_the_reserve_for_that_actuator_alone():
    other, hop = replace(PAIRING, index=4), Hop()
    hop.sender, hop.receiver = Sender([PAIRING, other], 1, 0), Receiver(PAIRING, 0, 600 * 10**6)
    recording = [hop.seal(step) for step in range(10)]
    assert [hop.deliver(each, k + 0.1) for k, each in enumerate(recording)][-1] == "timely"
    hop.receiver = Receiver(PAIRING, hop.receiver.stored)
    assert hop.run([10]) == ["replayed"]
    request = hop.receiver.ack
    assert not hop.sender.skip(request[:-1] + bytes([request[-1] ^ 1]))
    assert not Sender([PAIRING], 2, 0).skip(request)
    assert hop.sender.skip(request)
    assert hop.run(range(11, 14)) == ["unsynchronised"] * 2 + ["timely"]
    assert hop.sender.skip(request) and hop.run([14]) == ["timely"]  # a replay of it does nothing
    assert Header.unpack(hop.seal(15)).began % 16 == 15
    assert Header.unpack(hop.sender.seal(Packet(0, 4, (0.0,) * 4), 15 * PERIOD)).began < 2 * 10**6
    for k, each in enumerate(recording):
        assert hop.deliver(each, 16 + k) == "replayed" and hop.receiver.ack is None


def test_on_a_one_way_link_a_restart_costs_under_a_second(hop):
    hop.receiver = Receiver(PAIRING, hop.receiver.stored)
    assert hop.run(range(10, 200))[-1] == "timely"


def test_a_count_of_32_bits_wraps_without_a_missed_step_and_brings_nothing_back():
    hop = Hop()
    hop.local = lambda at: (2**32 + round((at - 20.5) * PERIOD)) % 2**32
    hop.run(range(3))
    for step in range(3, 40):
        assert hop.run([step]) == ["timely"] and hop.applied(step + 0.8) == step
    turn = 2**32 / PERIOD
    assert {hop.applied(39.5 + k * turn / 8) for k in range(1, 25)} == set(TRIM)


def test_nor_does_a_clock_that_is_set_back(hop):
    assert [hop.applied(at) for at in (9.5, 100, 0, 9.5)] == [9, *TRIM * 3]


def test_a_mark_that_cannot_be_read_or_stored_is_an_error(hop, tmp_path):
    (tmp_path / "empty").touch()
    with pytest.raises(InputError, match="holds no mark"):
        MarkFile(tmp_path / "empty")
    (folder := tmp_path / "gone").mkdir()
    file, hop.receiver.stored = MarkFile(folder / "mark"), 0
    folder.rmdir()
    with pytest.raises(RunError, match="cannot store the mark"):
        file.keep(hop.receiver, wait=True)
    assert hop.applied(9.5) == TRIM[0]


def test_only_a_timely_packet_that_asks_is_acknowledged_and_the_ack_counts_once(hop):
    assert hop.receiver.ack is None
    hop.deliver(hop.seal(10, flags=WANTS_ACK), 11.5)
    assert hop.receiver.ack is None
    hop.deliver(command := hop.seal(12, flags=WANTS_ACK, channel=5), 12.2)
    ack = hop.receiver.ack
    for false in (command, ack[:-1] + bytes([ack[-1] ^ 1]), ack[:16], b""):
        assert hop.sender.acknowledged(false) is None
    assert hop.sender.acknowledged(ack)[:3] == (7, 12, 5)
    assert hop.sender.acknowledged(ack) is None
