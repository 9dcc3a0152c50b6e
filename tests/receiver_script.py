"""Play a script of events through the Python receiver, as datagrams/script.c does through C's."""

import itertools
import random
import re
import shutil
import struct
import subprocess
from pathlib import Path

from dira_protocol import datagrams
from dira_protocol.datagrams import format as fmt
from dira_protocol.datagrams.framing import Deframer, frame
from dira_protocol.datagrams.pairing import Pairing
from dira_protocol.datagrams.receiver import VERDICTS, Receiver

C_FOLDER = Path(datagrams.__file__).parent / "c"
SOURCE = Path(__file__).parent / "datagrams/script.c"
STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wshadow", "-Werror", f"-I{C_FOLDER}"]
SANITIZED = ["-O1", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
HAS_COMPILER = bool(shutil.which("cc"))
_PAGE = (Path(__file__).parents[1] / "docs/reference/protocol.md").read_text()
VECTORS = {  # the manual's test datagrams
    name: bytes.fromhex(text)
    for name, text in re.findall(
        r"^# ([A-Z_]+)\b.*\n([0-9a-f \n]+)", _PAGE.partition("### Test datagrams")[2], re.M
    )
}

STEP, SIGNED, RAW, WAIT, STORE, RESTART, RESEND, NOISE, JUMP, FRAMED, STEP_BACK = EVENTS = range(11)
PERIODS, TRIM = (10, 1001, 5000, 40_000, 400_000, 10**9), (0.5, -2.0, 1e5)


def build(source, program, *flags, compiler="cc"):
    subprocess.run([compiler, *STRICT, *flags, "-o", program, source], check=True)
    return program


def random_script(seed, events=400):
    """Mostly steps that are on time, so that the other events meet a receiver that is at work."""
    draw = random.Random(seed)
    script = bytearray(draw.randbytes(4))
    for event in draw.choices(EVENTS, (60, 1, 1, 1, 20, 0.5, 4, 1, 0.3, 2, 0.3), k=events):
        a, b = draw.randbytes(2)
        if event == STEP:
            a = draw.choices((64, 63, 65, 50, 80, a), (60, 10, 10, 1, 1, 1))[0]
        elif event == WAIT:
            b %= draw.choice((4, 12, 32))
        script += bytes([event, a, b]) + draw.randbytes(a * (event in (RAW, NOISE)))
    return bytes(script)


def play(script):
    """A line of words for each event."""
    rest, said, serial = iter(script), [], itertools.count(1)

    def take(count):
        return bytes(next(rest, 0) for _ in range(count))

    def deliver(*datagrams):
        for datagram in datagrams:
            said.append(VERDICTS.index(rx.receive(datagram, now)))
            said.append((rx.ack or b"").hex())

    period, inputs, life, reserve = take(4)
    period, trim, reserve = PERIODS[period % 6], TRIM[: 1 + inputs % 3], reserve * 50_000
    plan_steps, hold_steps = (1, life % 16) if life & 16 else (1 + life % 16, 0)
    pairing = Pairing("", 258, period / 1e6, plan_steps, hold_steps, trim, b"\7".ljust(32, b"\0"))
    rx, signer, line = Receiver(pairing, 0, reserve), fmt.Signer(pairing), Deframer()
    now, began, epoch, last = 0, 0, 1, b""
    for byte in rest:
        event, (a, b) = byte % len(EVENTS), take(2)
        if event == STEP:
            now, began = now + period * a // 64, (began + period) % 2**48
            age = b % 8 if b < 250 else 3 * b
            kind = fmt.COMMAND + b % 2 if b % 32 else fmt.BEACON
            head = fmt.pack_header(kind, b, 258, epoch, began, age)
            plan = [next(serial) for _ in range(pairing.values * (kind != fmt.BEACON))]
            deliver(last := signer.seal(head + fmt.pack_values(plan)))
        elif event == SIGNED and last:
            changed = bytearray(last[: -fmt.TAG_BYTES])
            changed[a % len(changed)] = b
            deliver(last := signer.seal(bytes(changed)))
        elif event == RAW:
            deliver(take(a))
        elif event == WAIT:
            now += a << b % 32
        elif event == STORE:
            rx.stored = rx.mark
        elif event == RESTART:
            now, rx = now if a % 2 else b, Receiver(pairing, rx.stored, reserve)
        elif event == RESEND:
            deliver(bytes(value ^ (k == a) << b % 8 for k, value in enumerate(last)))
        elif event == NOISE:
            deliver(*line.feed(take(a)))
        elif event == JUMP:
            epoch, began = epoch + (b >> 7), began + (a << b % 42)
        elif event == STEP_BACK:  # by a wrap of 32 bits, or by less
            now = max(0, now - ((2**32 if a % 2 else 2**24) - b))
        elif event == FRAMED:
            said.append(frame(last).hex())
            deliver(*line.feed(frame(last)))
        bits = struct.unpack(f"<{len(trim)}Q", fmt.pack_values(rx.inputs(now)))
        yield " ".join(map(str, [*said, *bits, rx.mark, rx.clock_resets, line.damaged])).split()
        said.clear()


def play_in_c(program, *files):
    said = subprocess.run([program, *files], check=True, stdout=subprocess.PIPE, text=True).stdout
    return [line.split() for line in said.splitlines()]
