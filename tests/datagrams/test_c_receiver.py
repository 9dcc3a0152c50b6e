"""The C receiver under the sanitizers: beside published vectors, the Python one and true time."""

import hmac
import json
import shutil
import subprocess
from pathlib import Path

import pytest

import receiver_script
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


def test_it_needs_no_library(tmp_path):
    made = build(C_FOLDER / "dira_receiver.c", tmp_path / "o", "-c", "-O2", "-Wconversion")
    needs = subprocess.run(["nm", "-u", made], check=True, capture_output=True, text=True).stdout
    assert set(needs.split()) <= {"U", "__stack_chk_fail"}  # some compilers add that guard


def test_behind_a_bad_link_it_applies_nothing_stale_forged_or_replayed(tmp_path):
    source = Path(__file__).parents[2] / "benchmarks/receiver_soak.c"
    soak = build(source, tmp_path / "soak", "-O2")
    for life in (("1", "0"), ("4", "0")):
        said = subprocess.run([soak, "200000", "1", *life], check=True, capture_output=True)
        found = json.loads(said.stdout)
        assert not any(found["applied"].values())
        assert min(found["restarts"], found["late"], found["hostile"]) > 0
        assert found["timely_refused"] < 0.005 * found["timely"]


@pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")
def test_it_is_also_valid_cpp():
    flags = ["-x", "c++", "-fsyntax-only", "-Wall", "-Wextra", "-Werror"]
    subprocess.run(["c++", *flags, C_FOLDER / "dira_receiver.c"], check=True)
