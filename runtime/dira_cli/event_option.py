"""The option that scripts an emulated plant's events."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace

from dira_cli.options import numbers, whole
from dira_emulator.events import Event
from dira_protocol import InputError

_FORMS = "loads VALUE,...; reference NAME=VALUE,...; or sensor NAME=missing|stuck|ok,..."


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--at",
        metavar="'STEP CHANGE'",
        action="append",
        default=[],
        help=f"from that step on: {_FORMS}; may be repeated",
    )


def events(args: Namespace) -> list[Event]:
    return [_event(text) for text in args.at]


def _event(text: str) -> Event:
    try:
        match text.split(maxsplit=2):
            case [step, "loads", values]:
                return Event(whole(step), loads=numbers(values))
            case [step, "reference", pairs]:
                return Event(whole(step), reference={k: float(v) for k, v in _named(pairs)})
            case [step, "sensor", pairs]:
                return Event(whole(step), sensors=dict(_named(pairs)))
    except (ArgumentTypeError, ValueError):
        pass
    raise InputError(f"--at {text!r}: write a step and then one of these, all in quotes: {_FORMS}")


def _named(pairs: str) -> list[tuple[str, str]]:
    """A name may have spaces in it."""
    split = (pair.rpartition("=") for pair in pairs.split(","))
    named = [(name.strip(), value.strip()) for name, _, value in split]
    if not all(name for name, _ in named):
        raise ValueError(pairs)
    return named
