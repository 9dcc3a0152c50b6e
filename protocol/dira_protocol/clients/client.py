"""What all clients have in common. It loads no ZeroMQ, which those behind a gateway do without."""

from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    from dira_protocol.transport.link import Link


class Client:
    """Owns a link, and closes it at the end of a `with` block."""

    _link: "Link"

    def close(self) -> None:
        self._link.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
