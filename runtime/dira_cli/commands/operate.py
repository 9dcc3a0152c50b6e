"""Change a running server. The actions:

learning, deployment       switch the mode
swap MODEL, rollback       put another model in service, or the last one back
channel-out NAME           take a channel out of service; channel-in NAME puts it back
setpoint [NAME=VALUE ...]  move the set-point; a state left out is at its operating point
reference NAME=VALUE ...   move the reference of tracked outputs; the others keep theirs
loads NAME=VALUE ...       give new values of measured loads that the plant does not send
sensor-out NAME            ignore an output's or a sensor's readings; sensor-in NAME undoes it
limit NAME=LOW:HIGH ...    set alarm limits; a side may be empty, and NAME=default undoes it
stop                       put every actuator at its trim
manual [NAME=VALUE ...]    hold the inputs where they are, or move some by hand
resume                     clear the alarms, and give the inputs back to the model
on-alarm stop|continue     whether an alarm stops the commands

The exit status is 1 if a change is in force, but could not be saved for a restart.
"""

from argparse import ArgumentParser, Namespace, RawDescriptionHelpFormatter
from typing import Any

from dira_cli import network_options, summaries
from dira_cli.limits import read_limits
from dira_cli.options import positive
from dira_cli.report import Report
from dira_protocol import InputError, OperatorClient, model_file

_ACTIONS = {
    "learning": "",
    "deployment": "",
    "swap": "MODEL",
    "rollback": "",
    "channel-out": "NAME",
    "channel-in": "NAME",
    "setpoint": "[NAME=VALUE ...]",
    "reference": "NAME=VALUE ...",
    "loads": "NAME=VALUE ...",
    "sensor-out": "NAME",
    "sensor-in": "NAME",
    "limit": "NAME=LOW:HIGH ...",
    "stop": "",
    "manual": "[NAME=VALUE ...]",
    "resume": "",
    "on-alarm": "stop|continue",
}


def add_arguments(parser: ArgumentParser) -> None:
    parser.formatter_class = RawDescriptionHelpFormatter
    parser.add_argument("action", metavar="ACTION", choices=_ACTIONS, help="one of those above")
    parser.add_argument("words", metavar="WORD", nargs="*", help="what the action takes")
    parser.add_argument(
        "--explore",
        metavar="SHARE",
        type=positive,
        default=0.0,
        help="with learning: give this share of steps a random schedule (default: none)",
    )
    network_options.add_connect(parser, 5.0)


def run(args: Namespace) -> Report:
    if args.explore and args.action != "learning":
        raise InputError("--explore goes with the action learning")
    operator = OperatorClient(args.connect, keys=network_options.keys(args), timeout=args.timeout)
    status = _act(operator, args)
    done = " ".join([args.action, *args.words])
    unsaved = bool(status["state_file"] and status["state_file"]["error"])
    unsaved &= args.action not in ("learning", "deployment", "loads")
    unsaved |= args.action in ("swap", "rollback") and bool(status["model"]["save_error"])
    verdict = "In force, but NOT SAVED, so a restart would undo it" if unsaved else "Done"
    return Report(status, f"{verdict}: {done}\n{summaries.headline(status)}", int(unsaved))


def _act(operator: OperatorClient, args: Namespace) -> dict[str, Any]:
    match [args.action, *args.words]:
        case ["learning" | "deployment" as mode]:
            return operator.set_mode(mode == "learning", args.explore)
        case ["swap", path]:
            model = model_file.read(path)
            model_file.read_info(model, path)  # so that the message can name the file
            return operator.swap(model)
        case ["rollback"]:
            return operator.roll_back()
        case ["channel-out" | "channel-in" as action, name]:
            return operator.set_channel(name, action == "channel-in")
        case ["setpoint", *moves]:
            return operator.set_setpoint(_moves(moves))
        case ["reference", *moves] if moves:
            return operator.set_reference(_moves(moves))
        case ["loads", *values] if values:
            return operator.give_loads(_moves(values))
        case ["sensor-out" | "sensor-in" as action, name]:
            return operator.set_sensor(name, action == "sensor-in")
        case ["limit", *limits] if limits:
            return operator.set_limits(read_limits(limits))
        case ["stop"]:
            return operator.stop()
        case ["manual", *moves]:
            return operator.manual(_moves(moves))
        case ["resume"]:
            return operator.resume()
        case ["on-alarm", "stop" | "continue" as choice]:
            return operator.set_stop_on_alarm(choice == "stop")
    raise InputError(f"write it as: dira operate {args.action} {_ACTIONS[args.action]}".strip())


def _moves(words: list[str]) -> dict[str, float]:
    if len(moves := dict(map(_move, words))) < len(words):
        raise InputError("a name is given twice; give each once")
    return moves


def _move(word: str) -> tuple[str, float]:
    name, equals, value = word.rpartition("=")
    try:
        if equals:
            return name, float(value)
    except ValueError:
        pass
    raise InputError(f"{word!r}: write a name and its value, as in level=1.5")
