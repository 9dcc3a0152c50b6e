"""A loop in real time, across a link on which the kernel drops a tenth of the packets.

    sudo python benchmarks/lossy_link.py FOLDER [--only udp zeromq cut restarts] [--plan-steps 4]

It needs ip and nft, and prints one JSON object. The runtime and the gateway are in one network
namespace, and the actuators and sensors in another. The emulated channels lose nothing.

udp       through the gateway, beside the simulator with the same noise and as much loss
zeromq    straight to the actuators and sensors, over TCP
cut       through the gateway, with the model's best channel unplugged for the middle third
restarts  through the gateway, while a sensor, an actuator and the gateway are killed and started
          again in turn. It runs only if it is asked for, and never under SCHED_FIFO, where a
          start would hold the plant still.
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

from dira_compiler import compile_model
from dira_emulator import Simulator, load_scenario
from dira_emulator.nodes.inlet import nodes_of
from dira_protocol import OperatorClient
from dira_protocol.gateway.pair import pair
from dira_protocol.gateway.routes import routes_text
from dira_runtime import Controller

PARTS = ("udp", "zeromq", "cut", "restarts")
ROLES = ("sensor", "actuator")
PATIENCE = ("--peer-timeout", 30)  # so that TCP's stalls end no connection


def simulated(scenario, model, library, steps):
    """The channels lose commands and polls. A reading can then be lost on its way back."""
    simulator, controller = Simulator(load_scenario(scenario)), Controller.load(model, library)
    N, rng, outcomes = len(controller.info.layout.actuators), np.random.default_rng(0), []
    for _ in range(steps):
        came = None if simulator.came is None else simulator.came[0]
        decision = controller.step(simulator.outputs[0], sensors=came)
        nodes = decision.nodes(N)
        nodes = np.where((nodes >= N) & (rng.random(len(nodes)) < LOSS), -1, nodes)
        outcomes.append(simulator.step(nodes[None], decision.plan[None]))
    return {
        "mean_cost": np.mean([outcome.cost for outcome in outcomes]),
        "ratio": 1 + np.mean([outcome.regret for outcome in outcomes]),
    }


def node_commands(hosts, folder, scenario, runtime, apart):
    """The host and the words of each process, by name. With `apart`, one of each role is alone."""
    layout, connect = load_scenario(scenario).layout, ("--connect", runtime)
    groups = {f"{role}s": (role, nodes_of(layout, role)) for role in ROLES}
    for role in ROLES * apart:
        nodes = nodes_of(layout, role)
        groups |= {role: (role, nodes[:1]), f"{role}s": (role, nodes[1:])}
    groups = {name: group for name, group in groups.items() if group[1]}
    commands = {
        name: (hosts.rig, role, scenario, "--plant", f"ipc://{folder}/plant")
        for name, (role, _) in groups.items()
    }
    if not runtime.startswith("ipc"):
        return {name: words + connect for name, words in commands.items()}
    *files, routes = pair(layout, layout.wireless_nodes, folder, for_c=False)
    keys, ports = dict(zip(layout.wireless_nodes, files, strict=True)), {}
    for port, (name, (_, nodes)) in enumerate(groups.items(), 5760):
        commands[name] += ("--listen", f"udp://0.0.0.0:{port}", "--pairing", *map(keys.get, nodes))
        ports |= {layout.nodes[i]: port for i in nodes}
    addresses = {
        name: {node: f"udp://10.77.{j}.2:{port}?interface=ch{j}" for node, port in ports.items()}
        for j, name in enumerate(layout.channels)
    }
    routes.write_text(routes_text([file.name for file in files], addresses))
    return commands | {"gateway": (hosts.edge, "gateway", routes, *connect)}


def figures(plant, running, channels):
    run = json.loads(plant.stdout.read())
    found = {key: run[key] for key in ("steps", "slipped", "diverged", "mean_cost", "ratio")}
    if gateway := running.pop("gateway", None):
        gateway.terminate()
        counts = json.loads(gateway.stdout.read())["channels"].values()
        found["gateway"] = {key: sum(each[key] for each in counts) for key in next(iter(counts))}
    for name, process in running.items():
        heard = json.loads(process.stdout.read())
        verdicts = {verdict: count for verdict, count in heard["datagrams"].items() if count}
        found[name] = {"in_their_step": heard["delivered"], **verdicts}
    # As if every channel had a packet in every step, even one that the runtime skipped.
    taken = sum(found[name]["in_their_step"] for name in running)
    found["not_applied_in_their_step"] = 1 - taken / (run["steps"] * channels)
    return found | {"load": round(os.getloadavg()[0], 2)}


def restart(hosts, commands, running, operator, steps):
    """Kill each in turn, evenly over the run. Returns the step in which each was killed."""
    killed, names = {}, [name for name in (*ROLES, "gateway") if name in commands]
    for k, name in enumerate(names, 1):
        while (step := operator.status()["step"] or 0) < k * steps // (len(names) + 1):
            if running["plant"].poll() is not None:
                return killed
            time.sleep(0.1)
        running[name].kill()
        running[name].wait()
        killed[name], running[name] = step, hosts.start(*commands[name])
    return killed


def recovery(scenario, states, killed):
    """x'Wx: its mean before the first kill, and after each its peak and its mean once settled."""
    plant = load_scenario(scenario).plant
    errors = np.load(states) - plant.operating_point
    calm, *spells = np.split((errors @ plant.W * errors).sum(axis=1), list(killed.values()))
    return {"before": calm.mean()} | {
        name: {"killed_in_step": step, "peak": cost.max(), "last_third": late.mean()}
        for (name, step), cost in zip(killed.items(), spells, strict=True)
        for late in [cost[2 * len(cost) // 3 :]]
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


def measure(part, scenario, served, steps, priority):
    """`served` are the words that name the model. Over ZeroMQ, the runtime is on the link."""
    layout, restarts = load_scenario(scenario).layout, part == "restarts"
    channels, priority = len(layout.channels), priority and not restarts
    with tempfile.TemporaryDirectory() as name, Hosts(channels, priority) as hosts:
        folder, found = Path(name), {}
        runtime = "tcp://10.77.0.1:5750" if part == "zeromq" else f"ipc://{folder}/runtime"
        options = {"zeromq": ["--insecure"], "cut": ["--record", folder / "log"]}.get(part, [])
        options += ["--state", folder / "state"]
        hosts.start(hosts.edge, "serve", *served, "--bind", runtime, *PATIENCE, *options)
        commands = node_commands(hosts, folder, scenario, runtime, apart=restarts)
        words = ("--realtime", "--steps", steps, "--states", folder / "states.npy", *PATIENCE)
        words += ("--connect", runtime, "--bind", f"ipc://{folder}/plant")
        running = {"plant": hosts.start(hosts.edge, "plant", scenario, *words)}
        while not (folder / "plant").exists() and running["plant"].poll() is None:
            time.sleep(0.05)  # until it has joined, the runtime would go by its own clock
        running |= {name: hosts.start(*words) for name, words in commands.items()}
        if restarts:
            killed = restart(hosts, commands, running, OperatorClient(runtime, timeout=60), steps)
        elif part == "cut":
            channel, changes, found = cut(hosts, running["plant"], runtime, steps)
        found |= figures(running.pop("plant"), running, channels)
        if restarts:
            del found["not_applied_in_their_step"]  # a node counts only from its last start
            found["state_cost"] = recovery(scenario, folder / "states.npy", killed)
        elif part == "cut" and changes:
            found["reliance"] = reliance(folder, layout, channel, changes)
        return found


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    link_rig.add_arguments(parser)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS[:3])
    parser.add_argument("--seconds", type=float, default=60, help="of each run")
    parser.add_argument("--no-priority", action="store_true", help="leave out SCHED_FIFO")
    parser.add_argument("--period", type=float, default=PERIOD, help="in place of the scenario's")
    parser.add_argument("--model", type=Path, help="in place of the one in the folder")
    parser.add_argument("--compiled", action="store_true", help="serve the model's library")
    args = parser.parse_args()
    lossy, clean, model = link_rig.prepare(args, args.period, args.model)
    served, library, steps = [model], None, round(args.seconds / args.period)
    if args.compiled:
        library = compile_model(model, args.folder, library=True).files[-1].absolute()
        served += ["--library", library]
    results = {
        part: measure(part, clean, served, steps, not args.no_priority) for part in args.only
    }
    simulator = simulated(lossy, model, library, steps)
    print(json.dumps({"loss": LOSS, "simulator": simulator} | results, indent=2))


if __name__ == "__main__":
    main()
