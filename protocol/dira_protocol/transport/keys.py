"""CURVE key files, and the list that binds each allowed key to one role."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import zmq
from zmq.utils import z85

from dira_protocol.errors import InputError
from dira_protocol.files import StrPath, check_writable, write_atomically
from dira_protocol.layout import Layout
from dira_protocol.toml_files import only_keys, read_toml
from dira_protocol.wire.handshake import ACTUATOR, NODE_ROLES, ROLES, SENSOR, Hello

FORMAT = 1
_SUFFIXES = {"secret": ".key", "public": ".pub"}


@dataclass(frozen=True)
class Keys:
    """What a peer needs to connect: its own secret key, and the public key of the other end."""

    secret: str = field(repr=False)
    server: str

    @classmethod
    def load(cls, secret: StrPath, server: StrPath) -> Self:
        """Read a peer's `NAME.key` and the server's `NAME.pub`, as `dira keygen` wrote them."""
        return cls(read_key(secret, "secret"), read_key(server, "public"))


@dataclass(frozen=True)
class Grant:
    """What one key may be."""

    role: str
    actuators: frozenset[str] = frozenset()
    sensors: frozenset[str] = frozenset()

    @property
    def nodes(self) -> int:
        return len(self.actuators) + len(self.sensors)

    def covers(self, hello: Hello) -> bool:
        """An actuator's key that lists sensors may also join for those alone."""
        return (
            (hello.role == self.role or (hello.role == SENSOR and bool(self.sensors)))
            and {claim.name for claim in hello.actuators} <= self.actuators
            and {claim.name for claim in hello.sensors} <= self.sensors
        )


@dataclass(frozen=True)
class ServerKeys:
    """What a listener needs: its own secret key, and a grant for each public key let in."""

    secret: str = field(repr=False)
    grants: dict[str, Grant]

    @classmethod
    def load(cls, secret: StrPath, allowed: StrPath, layout: Layout) -> Self:
        return cls(read_key(secret, "secret"), _read_grants(allowed, layout))


def generate(name: StrPath) -> tuple[Path, Path, str]:
    """Write `name.key`, for its owner's eyes alone, and `name.pub`. Returns both, and the key."""
    secret_path, public_path = (Path(os.fspath(name) + end) for end in _SUFFIXES.values())
    for path in (secret_path, public_path):
        check_writable(path)
        if os.path.lexists(path):
            raise InputError(f"{path}: exists already; remove it first, or choose another name")
    public, secret = (key.decode() for key in zmq.curve_keypair())
    write_atomically(secret_path, f'format = {FORMAT}\nsecret = "{secret}"\n'.encode(), 0o600)
    write_atomically(public_path, f'format = {FORMAT}\npublic = "{public}"\n'.encode())
    return secret_path, public_path, public


def read_key(path: StrPath, kind: str) -> str:
    key = read_toml(path, "key file", FORMAT).get(kind)
    if not (isinstance(key, str) and _is_key(key)):
        mend = f"give a {_SUFFIXES[kind]} file made by dira keygen"
        raise InputError(f"{path}: holds no {kind} key; {mend}")
    return key


def _read_grants(path: StrPath, layout: Layout) -> dict[str, Grant]:
    table = read_toml(path, "key file", FORMAT)
    only_keys(table, ("format", "peer"), str(path))
    peers = table.get("peer")
    if not (peers and isinstance(peers, list) and all(isinstance(p, dict) for p in peers)):
        raise InputError(f"{path}: lists nobody; add a [[peer]] table with a key and a role")
    grants = {}
    for k, peer in enumerate(peers):
        where = f"{path}: peer[{k}]"
        only_keys(peer, ("key", "role", "actuators", "sensors"), where)
        key, role, names = peer.get("key"), peer.get("role"), peer.get("actuators", [])
        if not isinstance(key, str) or "\0" in key:
            raise InputError(f"{where}.key: give a public key, or the path of a .pub file")
        if key.endswith(".pub") or not _is_key(key):
            key = read_key(Path(path).parent / key, "public")
        if key in grants:
            raise InputError(f"{where}.key: is listed twice; make one key for each role")
        if role not in ROLES:
            raise InputError(f"{where}.role: must be one of {', '.join(ROLES)}, not {role!r}")
        if not isinstance(names, list) or bool(names) != (role == ACTUATOR):
            raise InputError(f"{where}.actuators: give a list of names, for that role alone")
        for name in names:
            if name not in layout.actuators:
                raise InputError(f"{where}.actuators: the loop has no actuator named {name!r}")
        sensors = peer.get("sensors", [])
        if not isinstance(sensors, list) or (role not in NODE_ROLES if sensors else role == SENSOR):
            mend = "give a list of names, for the role sensor or actuator alone"
            raise InputError(f"{where}.sensors: {mend}")
        for name in sensors:
            if name not in [layout.sensors[s] for s in layout.wireless]:
                raise InputError(f"{where}.sensors: the loop has no wireless sensor named {name!r}")
        grants[key] = Grant(role, frozenset(names), frozenset(sensors))
    return grants


def _is_key(text: str) -> bool:
    try:
        return len(z85.decode(text)) == 32
    except Exception:  # KeyError, ValueError or struct.error, by what is wrong with it
        return False
