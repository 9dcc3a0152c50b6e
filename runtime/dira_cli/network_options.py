"""The options for addresses and keys, which every command on the wire shares."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from functools import partial

from dira_cli import options
from dira_cli.options import positive
from dira_protocol import InputError, Keys, Layout
from dira_protocol.transport.keys import ServerKeys
from dira_protocol.transport.sockets import RUNTIME_ADDRESS
from dira_protocol.wire.handshake import PEER_TIMEOUT

_LEAST_PEER_TIMEOUT = 0.5  # two beats and a margin


def add_connect(parser: ArgumentParser, timeout: float) -> None:
    """For a peer of the runtime. `keys` reads them."""
    add, option = parser.add_argument, partial(options.add, parser)
    option("--connect ADDRESS", str, RUNTIME_ADDRESS, "the runtime")
    add("--key", metavar="FILE", help="this process's secret key, from dira keygen")
    add("--server-key", metavar="FILE", help="the runtime's public key")
    option("--timeout SECONDS", positive, timeout, "the longest wait for a peer")


def keys(args: Namespace) -> Keys | None:
    if (args.key is None) != (args.server_key is None):
        raise InputError("--key and --server-key go together; give both, or neither")
    return None if args.key is None else Keys.load(args.key, args.server_key)


def add_bind(parser: ArgumentParser, address: str) -> None:
    """For a process that others connect to. `server_keys` reads them, and `--key`."""
    add, option = parser.add_argument, partial(options.add, parser)
    option("--bind ADDRESS", str, address, "where to listen")
    add("--allow", metavar="FILE", help="the keys to let in, and their roles; needs --key")
    add("--insecure", action="store_true", help="bind beyond loopback without keys")
    option(
        "--peer-timeout SECONDS",
        _peer_timeout,
        PEER_TIMEOUT,
        "take a peer for gone after this much silence",
    )


def server_keys(args: Namespace, layout: Layout) -> ServerKeys | None:
    if args.allow is None:
        return None
    if args.key is None:
        raise InputError("--allow needs --key, this process's own secret key")
    return ServerKeys.load(args.key, args.allow, layout)


def _peer_timeout(text: str) -> float:
    if positive(text) < _LEAST_PEER_TIMEOUT:
        raise ArgumentTypeError(f"{text!r} is below the least, {_LEAST_PEER_TIMEOUT} s")
    return float(text)
