"""The small TOML files of a deployment: keys, lists of keys, pairings and a gateway's channels."""

import tomllib
from typing import Any

from dira_protocol.errors import InputError, too_new
from dira_protocol.files import StrPath, read_bounded

_MAX_BYTES = 2**20


def read_toml(path: StrPath, kind: str, newest: int) -> dict[str, Any]:
    data = read_bounded(path, _MAX_BYTES)
    try:
        table = tomllib.loads(data.decode("utf-8-sig"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not a TOML file in UTF-8 ({error})") from None
    version = table.get("format", newest)
    if type(version) is not int:
        raise InputError(f"{path}: format must be a whole number with no quotes, not {version!r}")
    if version != newest:
        raise too_new(path, kind, repr(version), newest)
    return table


def only_keys(table: dict[str, Any], known: tuple[str, ...], where: str) -> None:
    for key in table:
        if key not in known:
            raise InputError(f"{where}: unknown key {key!r}; the keys are {', '.join(known)}")
