"""The options of `dira serve` that say when an alarm is raised, and what then happens."""

import math
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from functools import partial
from typing import Any

from dira_cli import options
from dira_cli.limits import read_limits
from dira_cli.options import count, positive, whole
from dira_protocol import InputError
from dira_runtime.server.operating_state import ordered
from dira_runtime.server.settings import Settings


def add_arguments(parser: ArgumentParser) -> None:
    add, option = parser.add_argument, partial(options.add, parser)
    add(
        "--on-alarm",
        choices=("continue", "stop"),
        default="continue",
        help="whether an alarm stops the commands (default: %(default)s)",
    )
    add(
        "--limit",
        metavar="NAME=LOW:HIGH",
        action="append",
        default=[],
        help="alarm when this output leaves a range; a side may be empty (default: the model's)",
    )
    option(
        "--runaway FACTOR",
        positive,
        Settings.runaway,
        "alarm at this many times the usual distance to the set-point",
    )
    option(
        "--off-target FACTOR",
        _factor,
        Settings.off_target,
        "alarm when one output stays this many times its usual distance away; 0 for never",
    )
    option(
        "--misfit FACTOR",
        _factor,
        Settings.misfit,
        "alarm when readings keep missing their forecast by this many standard deviations; "
        "0 for never",
    )
    option(
        "--frozen-steps K",
        whole,
        Settings.frozen_steps,
        "alarm after this many equal states; 0 for never",
    )
    add(
        "--stuck-steps",
        metavar="[NAME=]K",
        type=_steps_by_name,
        action="append",
        default=[],
        help="alarm after this many equal readings of one output; 0 for never "
        "(default: as --frozen-steps)",
    )
    option(
        "--settling-steps K",
        count,
        Settings.settling_steps,
        "steps within which the loop must be on its way to a new target",
    )


def settings(args: Namespace) -> dict[str, Any]:
    """The fields of `Settings` that these options give."""
    if args.runaway <= 1 or args.frozen_steps == 1:
        raise InputError("--runaway and --frozen-steps must be above 1")
    stuck_steps, limits = dict(args.stuck_steps), read_limits(args.limit)
    return {
        "stop_on_alarm": args.on_alarm == "stop",
        "limits": {name: ordered(name, *pair) for name, pair in limits.items() if pair},
        "runaway": args.runaway,
        "off_target": args.off_target,
        "misfit": args.misfit,
        "frozen_steps": args.frozen_steps,
        "stuck_steps": stuck_steps.pop(None, args.frozen_steps),
        "stuck_steps_of": stuck_steps,
        "settling_steps": args.settling_steps,
    }


def _factor(text: str) -> float:
    try:
        if float(text) == 0 or 1 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise ArgumentTypeError(f"{text!r} is not a number above 1, or 0")


def _steps_by_name(text: str) -> tuple[str | None, int]:
    name, equals, steps = text.rpartition("=")
    return name if equals else None, whole(steps)
