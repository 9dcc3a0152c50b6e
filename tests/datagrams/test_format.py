"""The manual's test datagrams: against the page's own recipe, the gateway and both receivers."""

import hmac
import re
import subprocess
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import receiver_script
from dira_protocol import Pairing, Receiver
from dira_protocol.datagrams.c_header import c_header
from dira_protocol.datagrams.format import datagram_bytes
from dira_protocol.datagrams.framing import Deframer, frame, frame_bytes
from dira_protocol.datagrams.sender import Sender
from dira_protocol.gateway.pair import identifiers
from dira_protocol.wire.messages import WANTS_ACK, Packet
from receiver_script import VECTORS

PAIRING = Pairing("pump", 1, 0.005, 2, 0, (0.5,), bytes(range(32)))
PROGRAM = r"""
#include <stdio.h>
#include "pump_pairing.h"
int main(void) {
    uint8_t bytes[DIRA_COMMAND_BYTES(PUMP_VALUES)], framed[DIRA_FRAME_BYTES(DIRA_ACK_BYTES)];
    double plan[PUMP_VALUES];
    dira_receiver rx;
    int64_t now = 0;
    dira_init(&rx, &pump_pairing, plan, 0, 0);
    while (fread(bytes, sizeof bytes, 1, stdin))
        dira_receive(&rx, bytes, sizeof bytes, now += 5000);
    rx.stored = rx.mark;
    printf("%g %g ", *dira_inputs(&rx, now), *dira_inputs(&rx, now + 5000));
    for (size_t k = 0, size = dira_frame(framed, rx.ack, rx.ack_size); k < size; k++)
        printf("%02x", framed[k]);
    return 0;
}
"""


@pytest.fixture
def commands():
    """The page's, after the two that a receiver needs to learn the gateway's clock."""
    sender, made = Sender([PAIRING], 7, now=0), []
    for began in (990_002, 995_002, 1_000_002):
        sender.begin(1, began % 16, time := began + sender.origin, WANTS_ACK)
        made.append(sender.seal(Packet(2, 1, (0.75, 0.625)), time + 1250))
    return made


def test_the_vectors_follow_the_page_s_recipe():
    for of, names in (("", ("COMMAND", "ACK", "BEACON")), ("SENSOR_", ("POLL", "READING"))):
        key = hmac.digest(bytes(range(32)), VECTORS[f"{of}TERMS"], "sha256")
        assert key == VECTORS[f"{of}KEY"]
        for datagram in map(VECTORS.get, names):
            assert hmac.digest(key, datagram[:-8], "sha256")[:8] == datagram[-8:]


def test_the_gateway_and_the_python_receiver_give_the_vectors(commands):
    receiver = Receiver(PAIRING, 0)
    for k, command in enumerate(commands):
        receiver.receive(command, 5000 * k)
    receiver.stored = receiver.mark
    assert (commands[-1], receiver.ack) == (VECTORS["COMMAND"], VECTORS["ACK"])
    assert frame(receiver.ack) == VECTORS["FRAME"]
    assert [receiver.inputs(now) for now in (10_000, 15_000)] == [(0.75,), (0.625,)]
    sender = Sender([PAIRING], 7, now=0)
    assert sender.beacon(2, 1, sender.origin + 1_000_002 + 125 * 5000) == VECTORS["BEACON"]


@pytest.mark.skipif(not receiver_script.HAS_COMPILER, reason="needs a C compiler")
def test_the_c_receiver_gives_the_vectors(commands, tmp_path):
    (tmp_path / "pump_pairing.h").write_text(c_header(PAIRING, "pump"))
    (tmp_path / "main.c").write_text(PROGRAM)
    source = receiver_script.C_FOLDER / "dira_receiver.c"
    program = receiver_script.build(tmp_path / "main.c", tmp_path / "main", source)
    said = subprocess.run([program], input=b"".join(commands), capture_output=True, check=True)
    assert said.stdout.decode().split() == ["0.75", "0.625", VECTORS["FRAME"].hex()]


def test_one_input_and_a_plan_of_ten_fit_their_frames():
    assert [datagram_bytes(replace(PAIRING, plan_steps=k).values) for k in (1, 10)] == [32, 104]


def test_the_checksum_has_its_catalogued_check_value():
    assert frame(b"123456789") == b"\0\x0c123456789\x29\xb1\0"


@settings(derandomize=True, deadline=None, database=None)
@given(st.binary(min_size=1, max_size=40), st.integers(0, 600), st.binary(), st.integers(0, 700))
def test_a_frame_survives_noise_before_it_and_being_read_in_pieces(tail, run, noise, cut):
    datagram, line = b"\1" * run + tail, Deframer()
    data = noise + frame(datagram)
    assert [*line.feed(data[:cut]), *line.feed(data[cut:])][-1] == datagram
    assert len(frame(datagram)) <= frame_bytes(len(datagram))


def test_any_name_gives_a_file_of_its_own_and_comes_back_from_it(tmp_path):
    names = ["Pump", "pump", "../pump", "2nd", "泵", 'a "b"\\\n', "dira", "PUMP", "dira sensor"]
    stems = identifiers(names[:-2], names[-2:])
    assert len(set(stems) - {"dira", "dira_sensor"}) == len(names)
    for name, stem in zip(names, stems, strict=True):
        assert re.fullmatch("[a-z][a-z0-9_]*", stem)
        (tmp_path / stem).write_text(replace(PAIRING, name=name).to_toml(), "utf-8")
        assert Pairing.load(tmp_path / stem) == replace(PAIRING, name=name)
