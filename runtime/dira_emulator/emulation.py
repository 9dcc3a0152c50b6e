"""A whole loop on real sockets: the plant in this process, the runtime and the nodes in others."""

import math
import re
import time
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dira_emulator.events import Event
from dira_emulator.nodes.group import LINKS, start_over_udp, start_over_zeromq
from dira_emulator.nodes.link import NodeLink
from dira_emulator.one_core import FAST_PERIOD, one_core
from dira_emulator.plant_process import PlantProcess
from dira_emulator.plant_report import PlantReport
from dira_emulator.subprocesses import ProcessGroup
from dira_emulator.true_plant import TruePlant
from dira_plant import load_scenario
from dira_plant.nonlinear.sources import Source
from dira_protocol import InputError, Layout, OperatorClient, PlantClient, model_file
from dira_protocol.errors import check_whole
from dira_protocol.files import StrPath
from dira_protocol.transport.sockets import Listener

_ANY_PORT = "tcp://127.0.0.1:*"
_CHECK_SECONDS = 0.1


@dataclass(frozen=True)
class Emulation(PlantReport):
    """What the plant went through, and what the runtime saw of it."""

    acks: int  # that the runtime received
    ack_rates: dict[str, float | None]  # each channel's, over the run; None outside learning mode
    status: dict[str, Any]  # the runtime's at the end, as `dira status --json` gives it
    quality: dict[str, float | None] = field(default_factory=dict)  # each channel's, as a mean
    alarms: tuple[str, ...] = ()  # each that was raised, as the runtime logged it


def emulate(
    scenario: StrPath,
    model: StrPath,
    *,
    steps: int = 1000,
    seed: int = 0,
    learning: bool = False,
    realtime: bool = False,
    period: float | None = None,
    processes: int | None = None,
    record: StrPath | None = None,
    timeout: float = 60.0,
    events: Iterable[Event] = (),
    variant: str | None = None,
    dynamics: Source | None = None,
    library: StrPath | None = None,
    link: str = "zeromq",
) -> Emulation:
    """Run a model file against a scenario file. In lockstep it follows `Simulator(.., 1, seed)`.

    learning: ask for ACKs.
    realtime: wait for nobody, and take `period` seconds for a step (by default the scenario's).
    processes: how many the actuators share, and the sensors too: two, or one in real time.
    record: a folder for the runtime's recording.
    timeout: the longest wait for a process, in seconds.
    events: changes of the loads, the reference and the sensors, at given steps.
    variant: the name of a [[variant]] to run as the true plant.
    dynamics: your own plant to run instead: a class, "FILE.py:CLASS" or an FMU's path.
    library: the model's compiled code, for the runtime to run.
    link: "udp" sends the commands, polls and readings through a gateway, as datagrams.
    """
    if link not in LINKS:
        raise InputError(f"the link must be one of {', '.join(LINKS)}, not {link!r}")
    processes = (1 if realtime else 2) if processes is None else processes
    check_whole(steps=(steps, 1), seed=(seed, 0), processes=(processes, 1))
    if period is not None and not (realtime and 0 < period < math.inf):
        raise InputError("a period is a number of seconds above 0, for real time only")
    info = model_file.read_info(model_file.read(model), str(model))
    # A process that is starved of time is not gone: the group watches for those that are.
    patience = f"--peer-timeout={max(timeout, 1.0)}"
    options = ["--learning"] * learning + ([] if record is None else [f"--record={record}"])
    options += [] if library is None else [f"--library={library}"]
    fast = realtime and (period or info.layout.period) < FAST_PERIOD
    with one_core(fast), ProcessGroup() as children, closing(Listener(_ANY_PORT)) as listener:
        options += [f"--state={Path(children.folder, 'state')}"]  # the rig's own is left alone
        server = children.start(
            "the runtime", "serve", Path(model).absolute(), "--bind", _ANY_PORT, patience, *options
        )
        loaded = load_scenario(scenario)
        layout = loaded.layout
        if difference := info.layout.mismatch(layout, ("the model", "the scenario")):
            raise InputError(f"{model}: does not fit {scenario}: {difference}; train one for it")
        true_plant = TruePlant(loaded.plant, seed, steps, events, variant, dynamics)
        address = children.address_of(server, timeout)
        common = [Path(scenario).absolute(), "--plant", listener.address, "--timeout", timeout]
        node_link = NodeLink(layout, listener, None, max(timeout, 1.0))
        # It joins first, or a runtime with only wireless sensors would begin by its own clock.
        with PlantClient(layout, address, timeout=timeout) as client:
            if link == "udp":
                start_over_udp(children, info.layout, processes, common, address, timeout)
            else:
                start_over_zeromq(children, layout, processes, common, address)
            plant = PlantProcess(
                loaded, true_plant, seed, client, node_link, timeout, _ChildCheck(children)
            )
            report = plant.run(steps, (period or layout.period) if realtime else None, True)
        status = _settled_status(OperatorClient(address, timeout=timeout), layout, timeout)
        alarms = re.findall(r"^ALARM (.*); ", server.said(), re.MULTILINE)
    return Emulation(
        **vars(report),
        acks=status["acks"],
        ack_rates={
            c["name"]: c["acked"] / c["sent"] if c["sent"] else None for c in status["channels"]
        },
        status=status,
        quality={c["name"]: c["mean_quality"] for c in status["channels"]},
        alarms=tuple(alarms),
    )


class _ChildCheck:
    """Never asks the plant to stop, but raises once a process has died."""

    def __init__(self, children: ProcessGroup) -> None:
        self._children, self._next = children, 0.0

    def __call__(self) -> bool:
        if (now := time.monotonic()) >= self._next:
            self._next = now + _CHECK_SECONDS
            self._children.check()
        return False


def _settled_status(operator: OperatorClient, layout: Layout, timeout: float) -> dict[str, Any]:
    """The status once the last ACKs have been counted. The last step's polls get no answer."""
    deadline = time.monotonic() + timeout
    while (status := operator.status())["unsettled"] > bool(layout.wireless):
        if time.monotonic() > deadline:
            break
        time.sleep(_CHECK_SECONDS)
    return status
