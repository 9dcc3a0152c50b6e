"""The C receiver: a long run on a simulated clock, and fuzzing. It needs cc, and clang to fuzz.

python benchmarks/receiver.py [--steps 100000000] [--fuzz-seconds 120]
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import receiver_script
from receiver_script import SANITIZED, SOURCE, build


def soak(folder: Path, steps: int, seed: int) -> None:
    program = build(Path(__file__).parent / "receiver_soak.c", folder / "soak", "-O2")
    for name, share, plan_steps, hold_steps in (
        ("trim", 1, 1, 0),
        ("hold of 3", 0.1, 1, 3),
        ("plan of 10", 0.1, 10, 0),
    ):
        print(name, end=": ", flush=True)
        words = map(str, (int(share * steps), seed, plan_steps, hold_steps))
        subprocess.run([program, *words], check=True)


def fuzz(folder: Path, seconds: int) -> None:
    """Then every input that the fuzzer kept is played through both receivers."""
    (corpus := folder / "corpus").mkdir()
    for seed in range(20):
        (corpus / str(seed)).write_bytes(receiver_script.random_script(seed, 60))
    # Tracing the comparisons inside SHA-256 would take most of the time.
    flags = (*SANITIZED, "-fsanitize=fuzzer", "-fno-sanitize-coverage=trace-cmp", "-DFUZZER")
    fuzzer = build(SOURCE, folder / "fuzzer", *flags, compiler="clang")
    options = (f"-max_total_time={seconds}", "-max_len=1024", "-verbosity=0")
    subprocess.run([fuzzer, corpus, *options, "-print_final_stats=1"], check=True)
    program, files = build(SOURCE, folder / "script", *SANITIZED), list(corpus.iterdir())
    differing = sum(
        list(receiver_script.play(file.read_bytes())) != receiver_script.play_in_c(program, file)
        for file in files
    )
    print(f"Python and C differ on {differing} of the {len(files)} scripts that the fuzzer kept")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=10**8, help="0 for no such run")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--fuzz-seconds", type=int, default=120, help="0 for no fuzzing")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        if args.steps:
            soak(Path(name), args.steps, args.seed)
        if args.fuzz_seconds:
            fuzz(Path(name), args.fuzz_seconds)
