"""Make each node's key, and write the files that it and the gateway need."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from dira_protocol.datagrams.c_header import RECEIVER_SOURCES, SENSOR_SOURCES, c_header
from dira_protocol.datagrams.pairing import new_pairing
from dira_protocol.errors import InputError
from dira_protocol.files import write_atomically
from dira_protocol.gateway.routes import routes_text
from dira_protocol.layout import Layout

GATEWAY_FILE = "gateway.toml"
FIRST_PORT = 5760


def pair(layout: Layout, nodes: Sequence[int], folder: Path, for_c: bool) -> list[Path]:
    """Returns the files written. No key is overwritten, and a gateway's file stays as it is."""
    names, secret, public = identifiers(layout.actuators, layout.sensors), {}, {}
    for i in nodes:
        pairing = new_pairing(layout, i)
        secret[folder / f"{names[i]}.pairing"] = pairing.to_toml()
        if for_c:
            secret[folder / f"{names[i]}_pairing.h"] = c_header(pairing, names[i])
    # An old header beside a new pairing would put the old key into the firmware.
    for path in [*secret, *(folder / f"{names[i]}_pairing.h" for i in nodes)]:
        if os.path.lexists(path):
            raise InputError(f"{path}: exists already; remove it first, or choose another folder")
    if not os.path.lexists(folder / GATEWAY_FILE):
        ports = enumerate(layout.channels, FIRST_PORT)
        channels = {name: f"udp://127.0.0.1:{port}" for port, name in ports}
        files = [f"{names[i]}.pairing" for i in nodes]
        public[folder / GATEWAY_FILE] = routes_text(files, channels)
    if for_c:
        sources = RECEIVER_SOURCES + SENSOR_SOURCES * (max(nodes) >= len(layout.actuators))
        public |= {folder / source.name: source.read_text("utf-8") for source in sources}
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot make that folder: {error.strerror}") from None
    for path, text in (secret | public).items():
        write_atomically(path, text.encode(), 0o600 if path in secret else 0o666)
    return [*secret, *public]


def identifiers(actuators: Sequence[str], sensors: Sequence[str] = ()) -> list[str]:
    """A name for each that is safe in a path and in C, and distinct even where case is not."""
    found, taken = [], {"dira", "dira_sensor"}  # with `_pairing`, those are types
    for kind, names in (("actuator", actuators), ("sensor", sensors)):
        for i, name in enumerate(names):
            word = re.sub(r"[^a-z0-9]+", "_", name.lower())[:40].strip("_")
            word = word if word[:1].isalpha() else f"{kind}_{word or i}"
            while word in taken:
                word += f"_{i}"
            found.append(word)
            taken.add(word)
    return found
