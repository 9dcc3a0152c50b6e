"""Pick a subcommand, load only its code, and turn its failures into one message each."""

import argparse
import importlib
import logging
import os
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NoReturn

from dira_cli.start_up import exit_on_interrupt

with exit_on_interrupt():
    from dira_cli.report import Report
    from dira_protocol.errors import InputError, RunError, Unavailable

# Each subcommand's summary, and the extra that installs what it needs.
COMMANDS = {
    "demo": ("train an example and run it over real sockets", "train"),
    "new": ("write a commented scenario, or an example, to start from", "emulate"),
    "identify": ("write a scenario from a logged run of the plant", "emulate"),
    "fit": ("fit channel tables to a packet log", "emulate"),
    "check": ("say whether the channels can stabilise the plant", "emulate"),
    "train": ("learn a controller and export it to ONNX", "train"),
    "evaluate": ("score a model beside the baselines", "train"),
    "compile": ("turn a model into C, a shared library or an FMU", "train"),
    "benchmark": ("run scenarios by methods by seeds", "train"),
    "emulate": ("run a model against plant and actuator processes", "emulate"),
    "serve": ("serve a model over ZeroMQ", None),
    "gateway": ("send a server's packets over UDP or serial radios", None),
    "plant": ("emulate the plant", "emulate"),
    "actuator": ("emulate one actuator or several", "emulate"),
    "sensor": ("emulate one wireless sensor or several", "emulate"),
    "learn": ("improve a served model from live experience", "train"),
    "status": ("show what a running server sees", None),
    "operate": ("change a running server's mode, model, target, channels or alarms", None),
    "keygen": ("make a CURVE key pair", None),
    "pair": ("make a key for each actuator behind a gateway", None),
    "inspect": ("describe, check and time a model file", None),
    "replay": ("reproduce a recording, compare a model with it, or export it", None),
}
# Libraries that only one option of a subcommand needs.
OPTIONAL = {
    "dask": "cluster",
    "distributed": "cluster",
    "fmpy": "fmu",
    "jinja2": "train",
    "matplotlib": "train",
    "prometheus_client": "metrics",
}
# A process that is being replaced lets go of its port well within this time.
PORT_PATIENCE, _PORT_RETRY = 3.0, 0.1  # seconds


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> NoReturn:
        from importlib.metadata import version  # slow to import, and the server starts often

        print("dira-control", version("dira-control"))
        parser.exit()


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 1 the work failed, 2 bad input, 130 interrupted."""
    words = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    name = words[0] if words[0] in COMMANDS else None
    logging.basicConfig(format="%(message)s")
    for package in ("protocol", "plant", "runtime", "emulator", "trainer", "cli"):
        logging.getLogger(f"dira_{package}").setLevel(logging.INFO)
    try:
        with exit_on_interrupt():
            args = _parser(name).parse_args(words)
        report = _run(args)
        if output := report.to_json() if args.json else report.text:
            encoding = sys.stdout.encoding or "utf-8"  # not every terminal can show every name
            print(output.encode(encoding, "backslashreplace").decode(encoding))
        sys.stdout.flush()
        return report.status
    except ModuleNotFoundError as error:
        extra = OPTIONAL.get(str(error.name).partition(".")[0], name and COMMANDS[name][1])
        if not extra:
            raise
        mend = f'in the project\'s folder, run: pip install ".[{extra}]"'
        return _fail(name, f"needs {error.name}, from the extra {extra!r}; {mend}", 2)
    except (RunError, Unavailable) as error:  # which a service manager should try again after
        return _fail(name, str(error), 1)
    except InputError as error:
        return _fail(name, str(error), 2)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        return _fail(
            name, f"{error.filename}: {error.strerror}" if error.filename else str(error), 1
        )
    except KeyboardInterrupt as error:
        return _fail(name, str(error) or "interrupted", 130)


def _run(args: argparse.Namespace) -> Report:
    """Commands open their ports before they do anything else, so they can simply begin again."""
    run: Callable[[argparse.Namespace], Report] = args.run
    deadline = time.monotonic() + PORT_PATIENCE
    while time.monotonic() < deadline:
        with suppress(Unavailable):
            return run(args)
        time.sleep(_PORT_RETRY)
    return run(args)


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = _Parser(prog="dira", description="Schedule and control over too few, lossy channels.")
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    subcommands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, (summary, _) in COMMANDS.items():
        # No abbreviations: a later flag must not break a script that relied on one.
        command = subcommands.add_parser(name, help=summary, allow_abbrev=False)
        if name == chosen:
            module = importlib.import_module(f"dira_cli.commands.{name}")
            command.description = module.__doc__
            module.add_arguments(command)
            command.add_argument("--json", action="store_true", help="print one JSON object")
            command.set_defaults(run=module.run)
    return parser


def _fail(name: str | None, message: str, status: int) -> int:
    print(f"dira {name}: {message}" if name else f"dira: {message}", file=sys.stderr)
    return status
