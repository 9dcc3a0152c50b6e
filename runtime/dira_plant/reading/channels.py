"""Channels from their keys: a Markov chain, a loss rate with or without bursts, or a packet log."""

import json
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from dira_plant.channel import Channel
from dira_plant.reading import fields
from dira_plant.reading.fields import at
from dira_plant.reading.logs.options import OPTIONS
from dira_plant.reading.matrices import Matrices, size_of
from dira_plant.reading.packet_log import read_log
from dira_protocol import InputError
from dira_protocol.arrays import Bools, Floats
from dira_protocol.layout import CARRIES, COMMANDS, READINGS

# Each option of `dira fit` is a key, but for the column, which follows the file's name.
_LOG_KEYS = {f"log_{option}": option for option in OPTIONS if option != "column"}
_ANY_FORM = ("name", "count", "reach", "carries")
CHANNEL_KEYS = (*_ANY_FORM, "transition", "loss", "burst", "log", *_LOG_KEYS)
MAX_CHANNELS, MAX_CHAIN_STATES = 1024, 256
_ROUNDING = 2e-3  # rows such as 0.333, 0.333, 0.333 are meant to add up to 1


def build_channels(tables: object, actuators: int, read: Matrices) -> tuple[Channel, ...]:
    """From the [[channel]] tables. From Python each may also be a loss rate or a `Channel`."""
    entries = tables if isinstance(tables, list | tuple | np.ndarray) else [tables]
    if tables is None or not len(entries):
        raise InputError("has no channel; add a [[channel]] table with, for example, loss = 0.1")
    channels: list[Channel] = []
    for k, entry in enumerate(entries):
        channels += _build(entry, f"channel[{k}]", actuators, read)
        if len(channels) > MAX_CHANNELS:
            raise InputError(f"channel: over the limit of {MAX_CHANNELS} channels; lower a count")
    with at("channel.name"):
        given = [channel.name or f"c{j}" for j, channel in enumerate(channels)]
        names = fields.names(given, len(given), "channels")
    return tuple(replace(c, name=name) for c, name in zip(channels, names, strict=True))


def carried(tables: object) -> set[str]:
    """What the [[channel]] tables carry. Nothing else in them is looked at."""
    entries = tables if isinstance(tables, list) else [tables]
    folded = (
        {key.strip().casefold(): v for key, v in entry.items()} if isinstance(entry, dict) else {}
        for entry in entries or [None]
    )
    return {_carries(keys, f"channel[{k}]") for k, keys in enumerate(folded)}


def _carries(keys: dict[str, Any], place: str) -> str:
    with at(f"{place}.carries"):
        given = keys.get("carries", COMMANDS)
        if not isinstance(given, str):
            raise InputError(f"is {fields.shown(given)}; give one of {fields.listed(CARRIES)}")
        return fields.choose(given, CARRIES, "value")


def _build(entry: object, place: str, actuators: int, read: Matrices) -> list[Channel]:
    replay = None
    if isinstance(entry, Channel):
        replay = entry.replay
        entry = {key: getattr(entry, key) for key in ("transition", "loss", "reach", "carries")} | {
            "name": entry.name or None
        }
    with at(place):
        keys = fields.keyed({"loss": entry} if isinstance(entry, Real) else entry, CHANNEL_KEYS)
        _check_form(keys)
    if "log" in keys:
        with at(f"{place}.log"):
            replay = _replay(keys, read)
        keys["loss"] = 1 - replay.mean()
    transition, loss = _chain(keys, place, read)
    reach, carries = None, _carries(keys, place)
    if "reach" in keys:
        with at(f"{place}.reach"):
            if carries == READINGS:
                raise InputError("is about actuators, but this channel carries readings; remove it")
            reach = _probabilities(read.vector(keys["reach"], actuators, "actuator"))
    with at(f"{place}.count"):
        count = fields.whole(keys.get("count", 1), 1, MAX_CHANNELS)
    with at(f"{place}.name"):
        names = _names(keys.get("name"), count)
    # Copies of one log start evenly spaced along it, or they would all lose the same packets.
    return [
        Channel(
            name,
            transition,
            loss,
            reach,
            None if replay is None else np.roll(replay, -(j * len(replay) // count)),
            carries,
        )
        for j, name in enumerate(names)
    ]


def _check_form(keys: dict[str, Any]) -> None:
    forms = ({"loss"}, {"loss", "burst"}, {"transition", "loss"}, {"log"})
    given = [key for key in keys if key not in _ANY_FORM]
    if set(given).difference(_LOG_KEYS if "log" in keys else ()) not in forms:
        raise InputError(
            f"has {' and '.join(given) or 'no loss'}; give loss alone, loss with burst, "
            "loss with transition, or log"
        )


def _names(given: object, count: int) -> tuple[str, ...]:
    """Empty where the channel's position will name it."""
    if given is None:
        return ("",) * count
    if isinstance(given, list | tuple):
        return fields.names(given, count, "channels")
    name = fields.name(given)
    return (name,) if count == 1 else tuple(f"{name}{j}" for j in range(count))


def _replay(keys: dict[str, Any], read: Matrices) -> Bools:
    path, column = read.locate(reference := str(keys["log"]))
    file = reference.rpartition(":")[0].strip() if column else reference

    def spell(option: str, value: object) -> str:
        key, value = ("log", f"{file}:{value}") if option == "column" else (f"log_{option}", value)
        return f"{key} = {json.dumps(value, ensure_ascii=False)}"

    options = {option: keys.get(key) for key, option in _LOG_KEYS.items()}
    log = read_log(path, options | {"column": column}, spell)
    if len(names := [link.name for link in log.links]) > 1:
        by_column = names[0] == log.links[0].column
        example = f'"{path.name}:{names[0]}"' if by_column else spell("link", names[0])
        raise InputError(
            f"{path}: has {len(names)} links ({', '.join(names[:20])}); name one, as in {example}"
        )
    return log.links[0].delivered


def _chain(keys: dict[str, Any], place: str, read: Matrices) -> tuple[Floats, Floats]:
    """The transition matrix, and the loss in each state."""
    with at(f"{place}.loss"):
        loss = _probabilities(read.array(keys["loss"]))
        if loss.size != max(loss.shape, default=1) or (loss.size > 1 and "transition" not in keys):
            raise InputError(f"is {size_of(loss)}; give one number, or a list and a transition")
        loss = loss.ravel()
    if "burst" in keys:
        with at(f"{place}.burst"):
            return _gilbert(float(loss[0]), fields.number(keys["burst"]))
    with at(f"{place}.transition"):
        transition, S = read.array(keys.get("transition", 1), len(loss)), len(loss)
        if transition.shape != (S, S) and not transition.size == S == 1:
            raise InputError(
                f"is {size_of(transition)}, but loss has {S} entries; "
                "give one row, one column and one loss for each state"
            )
        if S > MAX_CHAIN_STATES:
            raise InputError(f"has {S} states, over the limit of {MAX_CHAIN_STATES}")
        return _stochastic(_probabilities(transition.reshape(S, S))), loss


def _gilbert(loss: float, burst: float) -> tuple[Floats, Floats]:
    """A good state that delivers all and a bad one that loses all, for `burst` steps on average."""
    if loss == 1:
        raise InputError("cannot go with loss = 1, whose one burst never ends; remove it")
    if burst < (shortest := max(1, loss / (1 - loss))) * (1 - 1e-12):
        raise InputError(
            f"is {burst:g}, but at loss {loss:g} the mean burst is at least {shortest:.4g} packets"
        )
    leave, enter = min(1.0, 1 / burst), min(1.0, loss / (1 - loss) / burst)
    return np.array([[1 - enter, enter], [leave, 1 - leave]]), np.array([0.0, 1.0])


def _stochastic(transition: Floats) -> Floats:
    sums = transition.sum(axis=1)
    if abs(sums[worst := np.abs(sums - 1).argmax()] - 1) > _ROUNDING:
        by_column = np.abs(transition.sum(axis=0) - 1).max() <= _ROUNDING
        mend = "transpose it" if by_column else "each row must hold probabilities that add up to 1"
        raise InputError(f"row {worst} adds up to {sums[worst]:.6g}; {mend}")
    return transition / np.where(np.abs(sums - 1) > 1e-12, sums, 1.0)[:, None]


def _probabilities(values: Floats) -> Floats:
    if (bad := values[(values < -1e-12) | (values > 1 + 1e-12)]).size:
        raise InputError(f"{bad[0]:g} is not a probability; give a number from 0 to 1")
    return values.clip(0, 1)
