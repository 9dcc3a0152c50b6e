"""A loop in real time at 200 Hz, across a link on which the kernel drops a tenth of the packets.

    sudo python benchmarks/lossy_link.py FOLDER [--only udp zeromq cut] [--plan-steps 4]

It needs ip and nft, and prints one JSON object. The runtime and the gateway are in one network
namespace, and the actuators in another. The emulated channels lose nothing.

udp     through the gateway, beside the simulator with the same noise and as much loss
zeromq  straight to the actuators, over TCP
cut     through the gateway, with the model's best channel unplugged for the middle third
"""

import argparse
import csv
import json
import os
import subprocess
import tempfile
import time
from pathlib import Path

import link_rig
import numpy as np
from link_rig import LOSS, PERIOD, Hosts

from dira_emulator import Simulator, load_scenario
from dira_protocol import OperatorClient
from dira_protocol.gateway.pair import pair
from dira_protocol.gateway.routes import routes_text
from dira_runtime import Controller

PARTS = ("udp", "zeromq", "cut")
PATIENCE = ("--peer-timeout", 30)  # so that TCP's stalls end no connection


def simulated(scenario, model, steps):
    simulator, controller = Simulator(load_scenario(scenario)), Controller.load(model)
    outcomes = []
    for _ in range(steps):
        decision = controller.step(simulator.outputs[0])
        outcomes.append(simulator.step(decision.schedule[None], decision.plan[None]))
    return {
        "mean_cost": np.mean([outcome.cost for outcome in outcomes]),
        "ratio": 1 + np.mean([outcome.regret for outcome in outcomes]),
    }


def start_loop(hosts, folder, scenario, model, steps, runtime, *serve_options):
    """Over ZeroMQ if the runtime's address is on the link. Returns the plant and the actuators."""
    layout, physics = load_scenario(scenario).layout, f"ipc://{folder}/plant"
    hosts.start(hosts.edge, "serve", model, "--bind", runtime, *PATIENCE, *serve_options)
    inlet = ("--connect", runtime)
    if runtime.startswith("ipc"):
        *keys, routes = pair(layout, range(len(layout.actuators)), folder, for_c=False)
        addresses = {
            name: f"udp://10.77.{j}.2:5760?interface=ch{j}"
            for j, name in enumerate(layout.channels)
        }
        routes.write_text(routes_text([key.name for key in keys], addresses))
        hosts.start(hosts.edge, "gateway", routes, *inlet)
        inlet = ("--listen", "udp://0.0.0.0:5760", "--pairing", *keys)
    actuators = hosts.start(hosts.rig, "actuator", scenario, "--plant", physics, *inlet)
    options = ("--realtime", "--steps", steps, "--connect", runtime, "--bind", physics, *PATIENCE)
    return hosts.start(hosts.edge, "plant", scenario, *options), actuators


def figures(plant, actuators, channels):
    run, heard = (json.loads(process.stdout.read()) for process in (plant, actuators))
    kept = {key: run[key] for key in ("steps", "slipped", "diverged", "mean_cost", "ratio")}
    return kept | {
        # As if every channel had a packet in every step, even one that the runtime skipped.
        "not_applied_in_their_step": 1 - run["delivered"] / (run["steps"] * channels),
        "datagrams": {verdict: count for verdict, count in heard["datagrams"].items() if count},
        "load": round(os.getloadavg()[0], 2),
    }


def cut(hosts, plant, runtime, steps):
    """Returns the channel, the steps of its two changes, and how the model's `quality` followed."""
    operator, seen, changes, channel = OperatorClient(runtime, timeout=60), [], [], None
    while plant.poll() is None:
        status = operator.status()
        qualities = [each["quality"] for each in status["channels"]]
        if (step := status["step"]) and None not in qualities:
            seen.append((step, *qualities))
            if len(changes) < min(2, 3 * step // steps):
                channel = channel if changes else int(np.median(seen, axis=0)[1:].argmax())
                hosts.plug(channel, up=bool(changes))
                changes.append(step)
        time.sleep(0.1)
    if len(changes) < 2:
        return None, [], {}
    step, quality = np.array(seen)[:, [0, 1 + channel]].T
    found = {"quality": [part.mean() for part in np.split(quality, step.searchsorted(changes))]}
    signs = quality < 0.5, quality > 0.5
    for name, change, sign in zip(("leave", "return"), changes, signs, strict=True):
        found[f"steps_to_{name}"] = min(step[sign & (step > change)] - change, default=None)
    return channel, changes, found


def reliance(folder, layout, channel, changes):
    """For each third, the share of the squared inputs sent that this channel carried."""
    words = link_rig.dira("replay", folder / "log", "--csv", folder / "log.csv")
    subprocess.run(words, check=True, capture_output=True)
    with (folder / "log.csv").open(encoding="utf-8-sig") as file:
        header, *rows = csv.reader(file)

    def columns(prefix):
        chosen = [k for k, name in enumerate(header) if name.startswith(prefix)]
        return np.array([[float(row[k]) for k in chosen] for row in rows])

    starts = np.cumsum([0, *layout.inputs_per_actuator[:-1]])
    stake = np.add.reduceat((columns("control:") - layout.trim) ** 2, starts, axis=1)
    served = columns("schedule:")[:, :, None] == np.arange(len(starts))
    carried, sent = (
        (stake * mask).sum(axis=1) for mask in (served[:, channel], served.any(axis=1))
    )
    thirds = [0, *columns("step")[:, 0].searchsorted(changes)]
    return (np.add.reduceat(carried, thirds) / np.add.reduceat(sent, thirds)).tolist()


def measure(part, scenario, model, steps, priority):
    layout = load_scenario(scenario).layout
    with tempfile.TemporaryDirectory() as name, Hosts(len(layout.channels), priority) as hosts:
        folder = Path(name)
        runtime = "tcp://10.77.0.1:5750" if part == "zeromq" else f"ipc://{folder}/runtime"
        options = {"zeromq": ["--insecure"], "cut": ["--record", folder / "log"]}.get(part, [])
        plant, actuators = start_loop(hosts, folder, scenario, model, steps, runtime, *options)
        channel, changes, found = (
            cut(hosts, plant, runtime, steps) if part == "cut" else (0, [], {})
        )
        found |= figures(plant, actuators, len(layout.channels))
        if changes:
            found["reliance"] = reliance(folder, layout, channel, changes)
        return found


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    link_rig.add_arguments(parser)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--seconds", type=float, default=60, help="of each run")
    parser.add_argument("--no-priority", action="store_true", help="leave out SCHED_FIFO")
    args = parser.parse_args()
    (lossy, clean, model), steps = link_rig.prepare(args), round(args.seconds / PERIOD)
    results = {part: measure(part, clean, model, steps, not args.no_priority) for part in args.only}
    print(
        json.dumps({"loss": LOSS, "simulator": simulated(lossy, model, steps)} | results, indent=2)
    )


if __name__ == "__main__":
    main()
