"""A gateway's poller and both sensors, on clocks that the test moves."""

import math
import random
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest

import receiver_script
from dira_protocol import InputError, Pairing, Receiver
from dira_protocol.datagrams import format as fmt
from dira_protocol.datagrams.c_header import c_header
from dira_protocol.datagrams.pairing import SensorPairing
from dira_protocol.datagrams.poller import Poller
from dira_protocol.datagrams.receiver import VERDICTS
from dira_protocol.datagrams.responder import Responder
from dira_protocol.wire.messages import LOCKSTEP, Reading
from receiver_script import C_FOLDER, SANITIZED, VECTORS

PERIOD, VALUES = 5000, (1.5, -2.0)
PAIRING = SensorPairing("level", 1, PERIOD / 1e6, 2, bytes(range(32)))


class Hop:
    """Times are in periods, and the sensor's clock is far from the gateway's."""

    def __init__(self, pairing=PAIRING, epoch=7):
        self.poller, self.sensor = Poller([pairing], epoch, 0, PERIOD), Responder(pairing)

    def polls(self, step, channels=(2,), flags=0, at=None):
        began = round(PERIOD * (step if at is None else at))
        self.poller.begin(3, step, began, flags)
        return [self.poller.seal(Reading(j, 1), began + PERIOD // 4) for j in channels]

    def hear(self, datagram, at):
        return self.sensor.receive(datagram, 10**9 + round(at * PERIOD))

    def answers(self, step, channels=(2,), values=VALUES, **options):
        for poll in self.polls(step, channels, **options):
            assert self.hear(poll, step + 0.25) == "timely"
        return self.sensor.answer(values)

    def take(self, datagram, at):
        return self.poller.take(datagram, round(at * PERIOD))


def spoilt(good):
    """At every other length, and with each bit flipped."""
    yield from (good[:size] for size in range(len(good)))
    yield good + b"\0"
    yield from ((int.from_bytes(good) ^ 1 << k).to_bytes(len(good)) for k in range(8 * len(good)))


def test_the_first_poll_after_a_silence_or_a_restart_is_answered_for_the_next_step():
    hop = Hop()
    for step in (1, 10**6, 10**6 + 1):
        (reading,) = hop.answers(step)
        assert hop.sensor.began - 10**9 == pytest.approx(step * PERIOD, abs=PERIOD / 256 + 16)
        assert hop.take(reading, step + 1.1) == (Reading(2, 1, VALUES), True)
        assert hop.poller.step == (3, step)
        hop.sensor = Responder(PAIRING)


def test_a_poll_is_answered_once_on_each_of_its_channels_and_each_answer_taken_once():
    hop = Hop()
    old, polls = hop.polls(1), hop.polls(2, (255, 0))
    verdicts = [hop.hear(each, 2.3) for each in (*polls, *polls, *old)]
    assert verdicts == ["timely"] * 2 + ["repeated"] * 2 + ["replayed"]
    readings = hop.sensor.answer(VALUES)
    assert [hop.take(each, 3.1).reading.channel for each in readings] == [0, 255]
    assert [hop.take(each, 3.1) for each in readings] == [None, None]
    assert hop.hear(polls[0], 3.2) == "repeated" and hop.sensor.answer(VALUES) == []


def test_a_reading_is_late_once_its_step_is_over_or_a_later_poll_is_out():
    hop = Hop()
    assert not hop.take(*hop.answers(1), 3.0).timely
    (reading,) = hop.answers(2)
    hop.polls(3)
    assert not hop.take(reading, 3.3).timely
    hop.poller = Hop(epoch=8).poller  # the gateway starts again, and repeats the very time
    hop.polls(2)
    assert not hop.take(reading, 3.1).timely
    assert hop.poller.seal(Reading(2, 1), 3 * PERIOD) is None


def test_a_recorded_poll_draws_nothing_that_the_gateway_takes_from_a_restarted_sensor():
    hop = Hop()
    (recorded,), _ = hop.polls(1), hop.polls(50)
    assert hop.hear(recorded, 50) == "timely"
    assert not hop.take(*hop.sensor.answer(VALUES), 51).timely
    assert hop.take(*hop.answers(51), 52).timely


def test_an_emulated_plant_may_be_slow_and_only_in_lockstep_may_it_say_lost():
    hop = Hop()
    hop.polls(1, at=10)
    assert hop.take(*hop.answers(2, at=20), 31).timely
    assert hop.take(*hop.answers(3, at=30, values=()), 31) is None
    assert hop.take(*hop.answers(4, values=(), flags=LOCKSTEP), 10**6) == (Reading(2, 1), True)


def test_a_value_that_is_not_finite_is_a_missing_one():
    hop = Hop()
    for step, value in enumerate((math.nan, -math.inf), 1):
        first, second = hop.take(*hop.answers(step, values=(value, 1)), step + 1).reading.values
        assert math.isnan(first) and second == 1


def test_no_flipped_bit_no_other_length_and_no_other_pairing_passes():
    hop = Hop()
    changes = {"key": bytes(32)}, {"period": 0.0051}, {"outputs": 3}
    others = [Hop(replace(PAIRING, **change)) for change in changes]
    (poll,) = hop.polls(1)
    as_actuator = fmt.Signer(Pairing("level", 1, PAIRING.period, 1, 0, (0, 0), PAIRING.key))
    bad = [*spoilt(poll), *(other.polls(1)[0] for other in others), as_actuator.seal(poll[:16])]
    assert {hop.hear(each, 1.3) for each in bad} == {"forged", "foreign", "malformed"}
    assert hop.hear(poll, 1.3) == "timely"
    (good,) = hop.sensor.answer(VALUES)
    bad = [*spoilt(good), poll, *(other.answers(2)[0] for other in others)]
    assert {hop.take(each, 2) for each in bad} == {None}
    assert hop.take(good, 2).timely


def test_an_actuator_on_the_same_radio_passes_polls_and_readings_over():
    receiver = Receiver(Pairing("pump", 1, 0.005, 2, 0, (0.5,), PAIRING.key), 0)
    assert {receiver.receive(VECTORS[name], 0) for name in ("POLL", "READING")} == {"foreign"}


def test_a_pairing_comes_back_from_its_file_and_is_not_taken_for_an_actuator_s(tmp_path):
    (path := tmp_path / "level.pairing").write_text(PAIRING.to_toml())
    assert SensorPairing.load(path) == PAIRING
    with pytest.raises(InputError, match="for the wireless sensor 'level'; give the actuator's"):
        Pairing.load(path)


def test_the_gateway_and_the_python_sensor_give_the_vectors():
    hop = Hop()
    hop.poller.begin(1, 2, began := 1_000_002 + hop.poller.origin, 0)
    assert hop.poller.seal(Reading(2, 1), began + 1250) == VECTORS["POLL"]
    assert hop.sensor.receive(VECTORS["POLL"], 1250) == "timely" and hop.sensor.began == 0
    assert hop.sensor.answer(VALUES) == [VECTORS["READING"]]


def events(count):
    """The manual's poll, and then a time, whether to answer, and a datagram, which may be bad."""
    draw, signer, now = random.Random(0), fmt.Signer(PAIRING), 2**32 - 100 * PERIOD
    epoch, began = 7, 1_000_002
    yield now, True, VECTORS["POLL"]
    for _ in range(count):
        now += draw.choice((0, 1, draw.randrange(2 * PERIOD)))
        epoch += draw.choices((0, 1, -1, 256), (200, 2, 1, 1))[0]
        began += draw.choice((0, 0, 1, -1, PERIOD, 2 ** draw.randrange(36)))
        kind = draw.choices((fmt.POLL, draw.randrange(14, 25)), (9, 1))[0]
        channel, node = draw.choice((0, 31, 32, 255)), draw.choices((1, 257), (20, 1))[0]
        datagram = signer.seal(fmt.pack_header(kind, channel, node, epoch, began, now % 256))
        bad = draw.random() < 0.1
        yield now, draw.random() < 0.3, draw.choice([*spoilt(datagram)]) if bad else datagram


@pytest.mark.skipif(not receiver_script.HAS_COMPILER, reason="needs a C compiler")
def test_the_c_sensor_gives_the_vectors_and_agrees_with_python_across_a_wrap(tmp_path):
    (tmp_path / "level_pairing.h").write_text(c_header(PAIRING, "level"))
    sources = C_FOLDER / "dira_sensor.c", C_FOLDER / "dira_receiver.c"
    main, flags = Path(__file__).with_name("sensor_script.c"), (*SANITIZED, "-O0", f"-I{tmp_path}")
    program = receiver_script.build(main, tmp_path / "main", *flags, *sources)
    sensor, script, wanted = Responder(PAIRING), "", []
    for now, answer, datagram in events(1500):
        script += f"{now % 2**32} {answer:d} {len(datagram)} {datagram.hex()}\n"
        verdict, left = sensor.receive(datagram, now), sensor.began + PERIOD - now
        if left <= -PERIOD // 2:
            sensor.owed.clear()
        said = [VERDICTS.index(verdict), max(0, left) if sensor.owed else -1]
        said += [each.hex() for each in sensor.answer(VALUES)] if answer else []
        wanted.append(" ".join(map(str, said)))
    said = subprocess.check_output([program], input=script, text=True).splitlines()
    assert said[0] == f"0 3750 {VECTORS['READING'].hex()}"
    assert said == wanted and min(sensor.counts.values()) > 0
