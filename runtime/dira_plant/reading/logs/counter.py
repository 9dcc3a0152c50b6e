"""From a packet counter that wraps around, restarts and repeats, to each packet's place in line.

A step back is a late packet, a wrap or a restart, and any step may hide whole turns of the counter.
The clock settles which. Without one, only a wrap that loses no more than usual is taken unasked.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dira_plant.reading.logs.clock import Clock, clock_of
from dira_plant.reading.logs.options import NONE, AmbiguousLog, Choice
from dira_protocol import InputError
from dira_protocol.arrays import Bools, Floats, Ints

MAX_PACKETS = 10_000_000  # that one link's sequence numbers may span
MAX_REORDERING = 32  # a sequence number further back than this is a wrap or a restart

_BYTE = 256  # the shortest counter that is suspected of turns when no wrap was seen
_LONG_BURST = 64  # packets
_NEARBY = 16  # rows, among which some packet is sure to be on time


@dataclass(frozen=True)
class Count:
    places: Ints  # of each row among the packets sent, from 0
    remarks: list[str]
    restarts: int


def count_packets(numbers: Ints, lines: Ints, times: Floats | None, wrap: int | None) -> Count:
    """`wrap` is how many values the counter has: 0 if it never wraps, and None if unknown."""
    count = _count(numbers, lines, times, wrap)
    if wrap is None and count.restarts > 1:
        # Restarts that all come at one value, and on time, are wraps at other than a power of two.
        with suppress(InputError):
            wrapping = _count(numbers, lines, times, _values_seen(numbers))
            if 2 * wrapping.restarts < count.restarts:
                return wrapping
    return count


def _values_seen(numbers: Ints) -> int:
    """How many values a counter has that starts from 0 or 1, if its highest was logged."""
    return max(2, int(numbers.max()) + 1 - int(numbers.min() == 1))


def _count(numbers: Ints, lines: Ints, times: Floats | None, wrap: int | None) -> Count:
    if wrap and np.ptp(numbers) >= wrap:
        raise InputError(
            f"runs from {numbers.min()} to {numbers.max()}, so it does not wrap around at {wrap}"
        )
    modulus = wrap or 2 ** int(numbers.max()).bit_length()
    steps = np.diff(numbers)
    lateness = _lateness(numbers, modulus)
    falls = steps < -lateness
    if wrap != 0 and falls.any():
        # A packet that is reordered across the wrap seems to jump almost a whole turn ahead.
        steps = np.where(steps >= modulus - lateness, steps - modulus, steps)
    elif wrap is None:
        modulus = max(modulus, _BYTE)
    clock = None if times is None else clock_of(times, steps)

    if clock:
        falls |= _stays_behind(steps + modulus * falls, clock)

    usual = 2 * int(steps.max(initial=1)) + 2  # a step over a burst that would surprise nobody
    wrapped = steps + modulus * falls
    turns, timed = np.zeros_like(steps), np.zeros_like(falls)
    restarts, restarted = np.zeros_like(falls), numbers[1:] + 1
    if clock:
        _refuse_jumps(numbers, lines, steps, clock)
        if wrap != 0:
            turns, timed = _hidden_turns(wrapped, modulus, clock)
        if wrap or (wrap is None and falls.any()):
            _refuse_untimed_outages(wrapped, lines, modulus, clock)
    if clock and clock.jitter <= modulus / 4:
        # The step from a late packet is quick too, even across a wrap.
        before = np.append(0, np.cumsum(wrapped[:-1], dtype=float))
        on_time = before == np.maximum.accumulate(before)
        restarts = falls & ~timed & on_time & _may_restart(numbers[1:], usual, clock)
        if clock.jitter < 1:  # it also counts what was lost just before the restart
            restarted = np.where(restarts, clock.elapsed.round().clip(1, 2**53), restarted)
    if wrap == 0:
        restarts = falls
        # A sender that starts afresh from a high number has not lost that many packets.
        restarted = np.where(numbers[1:] > _LONG_BURST, 1, restarted)
    elif wrap is None:
        unexplained = falls & ~timed & ~restarts & ~_clean(numbers, wrapped, falls, modulus, usual)
        if unexplained.any():
            raise _unexplained(numbers, lines, int(unexplained.argmax()), modulus)
    steps = np.where(restarts, restarted, wrapped + modulus * turns).astype(np.int64)

    if (span := np.ptp(np.append(0, np.cumsum(steps, dtype=float))) + 1) > MAX_PACKETS:
        raise InputError(f"spans {span:,.0f} packets, over the limit of {MAX_PACKETS:,}")
    places = np.append(0, np.cumsum(steps))
    events = {
        f"The counter wraps around at {modulus}": falls & ~restarts,
        "The sender restarts": restarts,
        f"The times show an outage that hides a turn of the counter's {modulus} values": turns > 0,
    }
    if clock:
        pauses = clock.elapsed - steps > np.maximum(clock.tolerance, MAX_REORDERING)
        events["The sender pauses, which is not counted as loss,"] = pauses
    remarks = [_remark(event, lines[1:][where]) for event, where in events.items() if where.any()]
    return Count(places - places.min(), remarks, int(restarts.sum()))


def _lateness(numbers: Ints, modulus: int) -> int:
    """How far back a step may go and still be a late packet.

    Late packets fill gaps, or repeat a few numbers. A counter that goes through many of its old
    numbers again has wrapped or restarted, and then short steps back are suspect too.
    """
    steps = np.diff(numbers)
    wraps = steps < -MAX_REORDERING
    turns = np.cumsum(wraps.astype(np.int64) - (steps >= modulus - MAX_REORDERING)) * wraps.any()
    straight = numbers + float(modulus) * np.append(0, turns)
    highest = np.maximum.accumulate(straight)
    repeats = straight < highest
    repeats[np.unique(straight, return_index=True)[1]] = False
    # Each different number that is repeated before the counter passes its highest again.
    pairs = np.unique(highest[repeats] + 1j * straight[repeats])
    _, first, repeated = np.unique(pairs.real, return_index=True, return_counts=True)
    lowest = pairs.imag[first]
    from_the_start = (lowest <= 1) & (repeated >= 3)
    at_length = ((lowest <= MAX_REORDERING) | wraps.any()) & (repeated >= 5)
    return min(2, modulus // 8) if (from_the_start | at_length).any() else MAX_REORDERING


def _stays_behind(steps: Ints, clock: Clock) -> Bools:
    """The steps back after which the counter does not catch up with the clock again.

    After a late packet it does, with the next one that is on time.
    """
    if (steps < 0).sum() > 2 + len(steps) / 50:
        return np.zeros(len(steps), dtype=bool)  # reordering is the rule, and blurs the clock
    lag = np.pad(np.append(0, np.cumsum(clock.elapsed - steps)), _NEARBY - 1, mode="edge")
    least = sliding_window_view(lag, _NEARBY).min(axis=1)
    slip = least[_NEARBY:] - least[: len(steps)]
    followed = np.arange(len(steps)) < len(steps) - _NEARBY // 2
    behind: Bools = slip > np.maximum(2 * clock.jitter + 1, -steps)
    return (steps < 0) & followed & behind


def _hidden_turns(steps: Ints, modulus: int, clock: Clock) -> tuple[Ints, Bools]:
    """The whole turns that make each step as long as the clock says, and where some do."""
    turns = ((clock.elapsed - steps) / modulus).round().clip(0, MAX_PACKETS)
    agrees = np.abs(clock.elapsed - steps - modulus * turns) <= clock.tolerance
    agrees &= clock.tolerance <= modulus / 4  # or any long pause would agree
    return (turns * agrees).astype(np.int64), agrees


def _may_restart(landings: Ints, usual: int, clock: Clock) -> Bools:
    """Whether there was just the time to count up from 0 or 1 to each number."""
    spare = clock.elapsed - landings
    return (spare >= -clock.tolerance) & (spare <= min(usual, _LONG_BURST) + clock.tolerance)


def _clean(numbers: Ints, steps: Ints, falls: Bools, modulus: int, usual: int) -> Bools:
    """Where a wrap needs no more loss than the rest of the log makes likely."""
    unseen = modulus - 1 - int(np.ptp(numbers))
    if falls.sum() > 1 and unseen * int(falls.sum()) > usual:
        return np.zeros_like(falls)  # values that every turn skips are not the counter's
    longest = min(usual, max(_LONG_BURST, modulus // 16), modulus // 2)
    if falls.sum() == 1 and modulus != _BYTE:  # nothing else speaks for this width
        longest = min(longest, usual // 2)
    # A restart lands near 0, and is unlikely to come just as a wide counter is full.
    no_restart = (numbers[1:] > usual) | (steps <= modulus // 64)
    return (steps <= longest) | (no_restart & (steps <= min(_LONG_BURST, modulus // 4)))


def _refuse_jumps(numbers: Ints, lines: Ints, steps: Ints, clock: Clock) -> None:
    if (jumps := steps > 2 * (np.abs(clock.elapsed) + clock.tolerance) + _LONG_BURST).any():
        k = int(jumps.argmax())
        raise AmbiguousLog(
            f"line {lines[k + 1]}: jumps from {numbers[k]} to {numbers[k + 1]} in the time of "
            f"{abs(clock.elapsed[k]):.0f} packets; if that number is corrupt, remove its line",
            [(f"{steps[k] - 1} packets were lost there, whatever the times say", {"time": NONE})],
        )


def _refuse_untimed_outages(steps: Ints, lines: Ints, modulus: int, clock: Clock) -> None:
    silence = clock.elapsed - steps
    unsure = (silence > np.maximum(clock.tolerance, modulus / 2)) & (clock.tolerance > modulus / 4)
    if unsure.any():
        k = int(unsure.argmax())
        raise AmbiguousLog(
            f"line {lines[k + 1]}: follows a silence of about {clock.elapsed[k]:.0f} packets, and "
            f"the times are too rough to count the turns of a counter of {modulus} values; "
            "split the log there",
            [("the sender paused, and only the counter shows losses", {"time": NONE})],
        )


def _unexplained(numbers: Ints, lines: Ints, k: int, modulus: int) -> AmbiguousLog:
    before, after = int(numbers[k]), int(numbers[k + 1])
    choices: list[Choice] = [
        (f"it wraps around at {n}, and {after + n - before - 1} are lost there", {"wrap": n})
        for n in dict.fromkeys([modulus, _values_seen(numbers)])
    ]
    return AmbiguousLog(
        f"line {lines[k + 1]}: falls from {before} to {after}, and the log does not settle why",
        [*choices, ("it never wraps around, and the sender restarted", {"wrap": NONE})],
    )


def _remark(event: str, lines: Ints) -> str:
    times = f"{len(lines)} times, first " if len(lines) > 1 else ""
    return f"{event} {times}on line {lines[0]}."
