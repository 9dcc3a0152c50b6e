"""Where datagrams go: `udp://HOST:PORT?interface=NAME` or `serial://DEVICE?baud=RATE`."""

from dataclasses import dataclass
from urllib.parse import urlsplit

from dira_protocol.errors import InputError

_FORMS = "udp://HOST:PORT, udp://HOST:PORT?interface=wlan0 or serial:///dev/ttyUSB0?baud=115200"


@dataclass(frozen=True)
class UdpAddress:
    host: str
    port: int
    interface: str = ""

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"udp://{host}:{self.port}" + f"?interface={self.interface}" * bool(self.interface)


@dataclass(frozen=True)
class SerialAddress:
    device: str
    baud: int

    def __str__(self) -> str:
        return f"serial://{self.device}?baud={self.baud}"


Address = UdpAddress | SerialAddress


def parse_address(text: object) -> Address:
    if isinstance(text, str) and text.isprintable():
        place, _, option = text.strip().partition("?")
        scheme, _, rest = place.partition("://")
        key, _, value = option.partition("=")
        try:
            if scheme == "serial" and rest and key == "baud" and int(value) > 0:
                return SerialAddress(rest, int(value))
            if scheme == "udp" and (not option or (key == "interface" and value)):
                url = urlsplit(place)
                if url.hostname and url.port is not None and not (url.path or "@" in rest):
                    return UdpAddress(url.hostname, url.port, value)
        except ValueError:
            pass
    raise InputError(f"{text!r} is not an address; write it like {_FORMS}")
