import math
import re
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import wire_rig
from dira_protocol.wire import messages as m
from dira_protocol.wire.experience import unpack_rows
from dira_protocol.wire.handshake import Claim, Hello, Refusal, Welcome
from dira_protocol.wire.messages import Malformed, Packet

PAGE = (Path(__file__).parents[2] / "docs/reference/protocol.md").read_text()
ZEROMQ = PAGE.partition("## Datagrams")[0]
VECTORS = {
    name: bytes.fromhex(text)
    for name, text in re.findall(r"^# ([A-Z]+) .*\n([0-9a-f \n]+)", ZEROMQ, re.M)
}
HELLO = Hello("actuator", actuators=(Claim("pump", 1),))
WELCOME = Welcome(0, 1.0, 0.25, 2, (Packet(0, 1, (0.5,)),))
PACKETS = [Packet(0, 1, (0.75,)), Packet(2, 1, (0.75,))]
PLAN = Packet(0, 1, (0.75, 0.625))
LAYOUT = wire_rig.scenario().layout
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=300)


def test_the_page_s_vectors_are_what_is_encoded():
    encoded = {
        "HELLO": HELLO.encode(),
        "WELCOME": WELCOME.encode(),
        "REFUSE": Refusal("busy", 2).encode(),
        "BEAT": m.encode(m.BEAT, m.pack_indices([1])),
        "STATE": m.encode(m.STATE, m.pack_floats([1.5, -2]), 7, 258),
        "SCHEDULE": m.encode(m.SCHEDULE, m.pack_indices([1, -1, 1]), 7, 258),
        "COMMAND": m.encode(m.COMMAND, m.pack_packets(PACKETS), 7, 258, m.WANTS_ACK),
        "ACK": m.encode(m.ACK, m.pack_indices([2]), 7, 258),
        "CLOCK": m.encode(m.CLOCK, m.TIME.pack(10**6) + m.TIME.pack(2**32)),
        "PLAN": m.encode(m.COMMAND, m.pack_packets([PLAN]) + m.TIME.pack(2**32), 7, 258, m.TIMED),
    }
    assert encoded == VECTORS


def test_the_page_s_vectors_decode():
    got = {name: m.decode(frame) for name, frame in VECTORS.items()}
    assert Hello.decode(got["HELLO"].body) == HELLO
    assert Welcome.decode(0, got["WELCOME"].body) == WELCOME
    assert Refusal.decode(got["REFUSE"].body) == Refusal("busy", 2)
    assert got["COMMAND"][:4] == (m.COMMAND, 1, 7, 258)
    assert m.unpack_packets(got["COMMAND"].body) == PACKETS
    assert m.unpack_floats(got["STATE"].body, 2).tolist() == [1.5, -2]
    assert m.unpack_indices(got["SCHEDULE"].body, -1, 2) == (1, -1, 1)


def test_the_page_numbers_every_kind_and_flag_as_the_code_does():
    kinds = re.findall(r"^\| (\d+) \| `([A-Z_]+)` \|", PAGE, re.M)
    assert len(kinds) == 29
    assert all(getattr(m, name) == int(number) for number, name in kinds)


def test_a_command_cut_anywhere_but_between_packets_is_refused():
    frame = VECTORS["COMMAND"]
    for size in set(range(len(frame))) - {24, 40}:
        with pytest.raises(Malformed, match="truncated"):
            m.unpack_packets(m.decode(frame[:size]).body)


@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_a_non_finite_input_is_refused(value):
    with pytest.raises(Malformed, match="non_finite"):
        m.unpack_packets(m.pack_packets([Packet(0, 0, (1.0, value))]))


def test_a_refusal_from_another_version_can_be_read_and_cannot_steer_a_terminal():
    frame = bytearray(Refusal("no\x1b[2J").encode())
    frame[4] = 9
    assert Refusal.decode(m.decode(bytes(frame)).body).reason == "no?[2J"


@st.composite
def damaged(draw):
    whole = Hello("plant", LAYOUT.states, layout=LAYOUT), replace(WELCOME, layout=LAYOUT)
    frame = draw(st.sampled_from([*VECTORS.values(), *(x.encode() for x in whole)]))
    for _ in range(draw(st.integers(0, 3))):
        at = draw(st.integers(0, len(frame)))
        frame = frame[:at] + draw(st.binary(max_size=8)) + frame[at + draw(st.integers(0, 8)) :]
    return frame


@seeded
@given(damaged() | st.binary(max_size=200))
def test_decoders_raise_nothing_but_malformed(frame):
    with suppress(Malformed):
        assert (
            m.encode(*(got := m.decode(frame))[:1], got.body, got.run, got.step, got.flags)[5:]
            == frame[5:]
        )
    for decoder in (
        lambda body: Hello.decode(body).mismatch(LAYOUT),
        lambda body: Welcome.decode(0, body),
        lambda body: m.unpack_floats(body, 2),
        lambda body: m.unpack_indices(body, -1, 3),
        lambda body: unpack_rows(body, LAYOUT),
        Refusal.decode,
        m.unpack_packets,
    ):
        with suppress(Malformed):
            decoder(frame[24:])


@seeded
@given(st.data())
def test_a_hello_with_any_value_in_any_place_is_judged_without_a_crash(data):
    claim = {"name": "pump", "inputs": 1, "trim": [0.5]}
    layout = asdict(LAYOUT)
    fields = {"role": "actuator", "states": [], "actuators": [claim], "layout": layout}
    table = data.draw(st.sampled_from([fields, claim, layout]))
    table[data.draw(st.sampled_from(sorted(table)))] = data.draw(wire_rig.JSON_VALUES)
    with suppress(Malformed):
        assert isinstance(Hello.decode(m.pack_json(fields)).mismatch(LAYOUT), str | None)


@pytest.mark.parametrize("body", [b"[" * 100_000, b'{"role":' + b"9" * 10_000 + b"}", b"\xff"])
def test_json_that_strains_the_parser_is_malformed(body):
    with pytest.raises(Malformed):
        Hello.decode(body)


INDEX = st.integers(0, 2**15 - 1)
INPUTS = st.lists(st.floats(allow_nan=False, allow_infinity=False), max_size=4).map(tuple)


@seeded
@given(st.lists(st.builds(Packet, INDEX, INDEX, INPUTS), max_size=4))
def test_packets_survive_the_round_trip(packets):
    assert m.unpack_packets(m.pack_packets(packets)) == packets
