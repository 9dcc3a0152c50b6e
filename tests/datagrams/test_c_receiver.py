"""The C receiver under the sanitizers: beside published vectors, the Python one and true time."""

import hmac
import json
import random
import shutil
import struct
import subprocess
from pathlib import Path

import pytest

import receiver_script
from dira_protocol import Pairing
from dira_protocol.datagrams.c_header import c_header
from dira_protocol.datagrams.receiver import VERDICTS
from receiver_script import C_FOLDER, SANITIZED, build, play_in_c

pytestmark = pytest.mark.skipif(not receiver_script.HAS_COMPILER, reason="needs a C compiler")

RFC_4231 = {  # cases 1 to 4, whose keys fit in 32 bytes
    "b0344c61d8db38535ca8afceaf0bf12b881dc200c9833da726e9376c2e32cff7": (b"\x0b" * 20, b"Hi There"),
    "5bdcc146bf60754e6a042426089575c75a003f089d2739839dec58b964ec3843": (
        b"Jefe",
        b"what do ya want for nothing?",
    ),
    "773ea91e36800e46854db8ebd09181a72959098b3ef8c122d9635514ced565fe": (
        b"\xaa" * 20,
        b"\xdd" * 50,
    ),
    "82558a389a443c0ea4cc819899f2083a85f0faa3e578f8077a2e3ff46729665b": (
        bytes(range(1, 26)),
        b"\xcd" * 50,
    ),
}


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    return build(receiver_script.SOURCE, tmp_path_factory.mktemp("c") / "script", *SANITIZED)


def as_files(folder, contents):
    for k, data in enumerate(contents):
        (folder / str(k)).write_bytes(data)
        yield folder / str(k)


def test_its_hmac_gives_the_published_vectors_and_python_s_at_every_length(program, tmp_path):
    cases = [*RFC_4231.values(), *((bytes(range(32)), bytes(range(size))) for size in range(200))]
    files = as_files(tmp_path, (key.ljust(32, b"\0") + message for key, message in cases))
    (digests,) = play_in_c(program, "--hmac", *files)
    assert digests[:4] == list(RFC_4231)
    assert digests == [hmac.digest(key, message, "sha256").hex() for key, message in cases]


def test_it_agrees_with_the_python_receiver(program, tmp_path):
    scripts = [receiver_script.random_script(seed) for seed in range(60)]
    in_python = [line for script in scripts for line in receiver_script.play(script)]
    assert play_in_c(program, *as_files(tmp_path, scripts)) == in_python
    assert {line[0] for line in in_python} >= set(map(str, range(len(VERDICTS))))
    assert any(line[-2] != "0" for line in in_python), "no script made it give up its clock"
    assert any(len(word) == 48 and word[:2] == "13" for line in in_python for word in line)


def test_it_needs_no_library(tmp_path):
    flags = "-r", "-nostdlib", "-O2", "-Wconversion", C_FOLDER / "dira_sensor.c"
    made = build(C_FOLDER / "dira_receiver.c", tmp_path / "o", *flags)
    needs = subprocess.run(["nm", "-u", made], check=True, capture_output=True, text=True).stdout
    assert set(needs.split()) <= {"U", "__stack_chk_fail"}  # some compilers add that guard


def test_behind_a_bad_link_it_applies_nothing_stale_forged_or_replayed(tmp_path):
    source = Path(__file__).parents[2] / "benchmarks/receiver_soak.c"
    soak = build(source, tmp_path / "soak", "-O2")
    for life in (("1", "0"), ("4", "0")):
        said = subprocess.run([soak, "200000", "1", *life], check=True, capture_output=True)
        found = json.loads(said.stdout)
        assert not any(found["applied"].values())
        assert min(found["restarts"], found["halts"], found["late"], found["hostile"]) > 0
        assert found["most_refused_in_a_row"] < 200  # a second
        assert found["timely_refused"] < 0.005 * found["timely"]


TRIM_BITS = r"""
#include <stdio.h>
#include "pump_pairing.h"
#include "dira_receiver.c"
#include "dira_sensor.c"
int main(void) { return fwrite(pump_pairing.trim, 8, PUMP_INPUTS, stdout) != PUMP_INPUTS; }
"""


@pytest.mark.parametrize(
    "compiler",
    [
        "c++ -x c++ -std=c++11",
        "gcc -std=c99 -fsingle-precision-constant -ffast-math",
        "g++ -x c++ -std=c++11 -fsingle-precision-constant",
    ],
)
def test_the_pairing_s_header_keeps_every_bit_of_the_trim(compiler, tmp_path):
    if not shutil.which((words := compiler.split())[0]):
        pytest.skip(f"needs {words[0]}")
    draw = random.Random(0)
    trim = (0.1, -0.0, 1 / 3, 5e-324, 1.7976931348623157e308, 20.0)
    trim += tuple(draw.gauss() * 10.0 ** draw.randint(-30, 30) for _ in range(500))
    pairing = Pairing("pump", 0, 0.01, 1, 0, trim, bytes(32))
    (tmp_path / "pump_pairing.h").write_text(c_header(pairing, "pump"))
    (tmp_path / "main.c").write_text(TRIM_BITS)
    flags = ["-pedantic", "-Wall", "-Wextra", "-Werror", f"-I{C_FOLDER}"]
    subprocess.run([*words, *flags, "main.c", "-o", "main"], cwd=tmp_path, check=True)
    assert subprocess.check_output([tmp_path / "main"]) == struct.pack(f"{len(trim)}d", *trim)


def test_a_double_of_32_bits_is_a_compile_error_that_says_why():
    as_on_avr = ["-U__DBL_MANT_DIG__", "-D__DBL_MANT_DIG__=24"]
    command = ["cc", "-fsyntax-only", *as_on_avr, C_FOLDER / "dira_receiver.c"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode and "need a double of 64 bits" in result.stderr
