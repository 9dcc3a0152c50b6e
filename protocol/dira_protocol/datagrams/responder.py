"""A sensor's side of the datagrams: polls and the time go in, and readings come out.

c/dira_sensor.c does the same in C, and a test holds the two equal.
"""

from collections.abc import Sequence

from dira_protocol.datagrams import format as fmt
from dira_protocol.datagrams.format import Header
from dira_protocol.datagrams.pairing import SensorPairing

VERDICTS = (
    "timely",  # to be answered
    "repeated",  # another copy of the newest, on the same channel
    "replayed",  # older than the newest
    "forged",  # or damaged, or made under another pairing
    "foreign",  # for another node
    "malformed",
)


class Responder:
    """Takes one sensor's polls. It has no socket, file or clock: times are microseconds.

    It need not know how old a poll is, nor remember any over a restart. The gateway takes a
    reading only in time for the poll that it echoes, and none can be taken before that was sent.
    """

    def __init__(self, pairing: SensorPairing) -> None:
        self.pairing, self.signer = pairing, fmt.Signer(pairing)
        self.counts = dict.fromkeys(VERDICTS, 0)
        self.began = 0  # the newest poll's step, at the latest. Take its reading a period later.
        self.owed: list[int] = []  # the channels on which that poll has yet to be answered
        self._newest = Header(fmt.POLL, 0, pairing.index, 0, 0, 0)
        self._heard: set[int] = set()  # the channels that it came on

    def receive(self, datagram: bytes, now: int) -> str:
        """Returns the verdict, which is one of the keys of `counts`."""
        verdict = self._judge(datagram, now)
        self.counts[verdict] += 1
        return verdict

    def answer(self, values: Sequence[float]) -> list[bytes]:
        """A datagram for each channel that is owed one. Its second byte is that channel."""
        owed, self.owed = sorted(self.owed), []
        return [self.reading(self._newest._replace(channel=channel), values) for channel in owed]

    def reading(self, poll: Header, values: Sequence[float]) -> bytes:
        header = fmt.pack_header(fmt.READING, poll.channel, poll.node, poll.epoch, poll.began, 0)
        return self.signer.seal(header + fmt.pack_values(values))

    def _judge(self, datagram: bytes, now: int) -> str:
        if not fmt.is_datagram(datagram):
            return "malformed"
        poll = Header.unpack(datagram)
        if poll.kind != fmt.POLL or poll.node != self.pairing.index:
            return "foreign"
        if len(datagram) != fmt.OVERHEAD:
            return "malformed"
        if not self.signer.proves(datagram):
            return "forged"
        step, newest = (poll.epoch, poll.began), (self._newest.epoch, self._newest.began)
        if step < newest:
            return "replayed"
        if step > newest:
            self._newest, self._heard, self.owed = poll, set(), []
            self.began = now - poll.age * self.pairing.period_us // fmt.AGE_STEPS
        if poll.channel in self._heard:
            return "repeated"
        self._heard.add(poll.channel)
        self.owed.append(poll.channel)
        return "timely"
