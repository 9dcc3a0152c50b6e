"""The options for addresses and keys, which every command on the wire shares."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace

from dira_cli.options import positive
from dira_protocol import InputError, Keys, Layout
from dira_protocol.handshake import PEER_TIMEOUT
from dira_protocol.keys import Lock
from dira_protocol.sockets import RUNTIME_ADDRESS

_LEAST_PEER_TIMEOUT = 0.5  # two beats and a margin


def add_connect(parser: ArgumentParser, timeout: float) -> None:
    """For a peer of the runtime. `keys` reads them."""
    add = parser.add_argument
    add(
        "--connect",
        metavar="ADDRESS",
        default=RUNTIME_ADDRESS,
        help="the runtime (default: %(default)s)",
    )
    add("--key", metavar="FILE", help="this process's secret key, from dira keygen")
    add("--server-key", metavar="FILE", help="the runtime's public key")
    add(
        "--timeout",
        metavar="SECONDS",
        type=positive,
        default=timeout,
        help="the longest wait for a peer (default: %(default)g)",
    )


def keys(args: Namespace) -> Keys | None:
    if (args.key is None) != (args.server_key is None):
        raise InputError("--key and --server-key go together; give both, or neither")
    return None if args.key is None else Keys.load(args.key, args.server_key)


def add_bind(parser: ArgumentParser, address: str) -> None:
    """For a process that others connect to. `lock` reads them, and `--key`."""
    add = parser.add_argument
    add("--bind", metavar="ADDRESS", default=address, help="where to listen (default: %(default)s)")
    add("--allow", metavar="FILE", help="the keys to let in, and their roles; needs --key")
    add("--insecure", action="store_true", help="bind beyond loopback without keys")
    add(
        "--peer-timeout",
        metavar="SECONDS",
        type=_peer_timeout,
        default=PEER_TIMEOUT,
        help="take a peer for gone after this much silence (default: %(default)g)",
    )


def lock(args: Namespace, layout: Layout) -> Lock | None:
    if args.allow is None:
        return None
    if args.key is None:
        raise InputError("--allow needs --key, this process's own secret key")
    return Lock.load(args.key, args.allow, layout)


def _peer_timeout(text: str) -> float:
    if positive(text) < _LEAST_PEER_TIMEOUT:
        raise ArgumentTypeError(f"{text!r} is below the least, {_LEAST_PEER_TIMEOUT} s")
    return float(text)
