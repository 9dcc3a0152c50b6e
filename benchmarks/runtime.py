"""Measure the runtime on this machine. Run it when nothing else does; it needs the dev extra.

    python benchmarks/runtime.py SCENARIO MODEL [--only step latency realtime footprint]

It prints one JSON object. Times are in microseconds unless a key says otherwise.

step       `Controller.step` beside the paper's network in eager PyTorch
latency    state sent to commands received, beside a bare ZeroMQ echo plus `Controller.step`,
           and beside an echo that takes that step, which shows what cold caches add
realtime   the share of steps missed in `dira emulate --realtime`, and each process's CPU time
           in a step. With --library, it runs once without the library and once with it.
footprint  the server's start-up time, its memory over many steps, and its CPU use when idle
"""

import argparse
import json
import os
import sys
import time
from threading import Timer

import numpy as np
import psutil
from runtime_rig import Echo, Loop

from dira_emulator import Simulator, emulate, load_scenario
from dira_runtime import Controller

PARTS = ("step", "latency", "realtime", "footprint")


def closed_loop_states(args, steps=200):
    simulator, controller = Simulator(load_scenario(args.scenario)), Controller.load(args.model)
    states = []
    for _ in range(steps):
        states.append(simulator.state[0])
        decision = controller.step(states[-1])
        simulator.step(decision.schedule[None], decision.control[None])
    return states


def timed(call):
    def seconds(x):
        start = time.perf_counter()
        call(x)
        return time.perf_counter() - start

    return seconds


def race(contestants, states, blocks, period=0.0):
    """Each contestant takes a state and returns the seconds that count.

    They take turns, so that a slow spell of the machine hits them all.
    """
    times = {name: [] for name in contestants}
    for block in range(1 + blocks):
        for name, contestant in contestants.items():
            deadline = time.perf_counter()
            for x in states:
                if period:
                    deadline += period
                    time.sleep(max(0.0, deadline - time.perf_counter()))
                times[name].append(1e6 * contestant(x))
            if block == 0:  # to warm up
                times[name].clear()
    return {
        name: dict(
            zip(
                ("p50", "p99", "worst"),
                np.percentile(t, (50, 99, 100)).round(1).tolist(),
                strict=True,
            )
        )
        for name, t in times.items()
    }


def step(args):
    from runtime_eager import eager_step  # torch's threads stay out of the other parts

    contestants = {
        "eager": timed(eager_step(load_scenario(args.scenario))),
        "step": timed(Controller.load(args.model).step),
    }
    result = race(contestants, closed_loop_states(args), args.blocks)
    return result | {"speed_up": result["eager"]["p50"] / result["step"]["p50"]}


def latency(args):
    states, results = closed_loop_states(args), {}
    with Loop(args.model) as loop, Echo() as echo, Echo(args.model) as floor:
        contestants = {
            "echo": echo.round_trip,
            "step": timed(Controller.load(args.model).step),
            "echo_with_step": floor.round_trip,
            "served": loop.round_trip,
        }
        for name, period in (("back_to_back", 0), ("paced_1000_hz", 1e-3), ("paced_100_hz", 1e-2)):
            r = race(contestants, states[:50] if period > 1e-3 else states, args.blocks, period)
            ratio = {k: r["served"][k] / (r["echo"][k] + r["step"][k]) for k in r["served"]}
            results[name] = r | {"ratio": ratio}
    return results


def realtime(args):
    plain = paced_run(args, None)
    return {"without": plain, "with": paced_run(args, args.library)} if args.library else plain


def cpu_seconds():
    """So far, of this process, which is the plant, of each of its children, and of all others."""
    plant = psutil.Process()
    names = {plant: "plant"} | {child: child.cmdline()[4] for child in plant.children()}
    used = {name: sum(process.cpu_times()[:2]) for process, name in names.items()}
    machine = psutil.cpu_times()
    return used | {"others": machine.user + machine.nice + machine.system - sum(used.values())}


def paced_run(args, library):
    steps, used = round(args.seconds * args.hertz), []
    # Once when all have started, and once well before the end.
    times = 3 + 0.1 * args.seconds, 0.9 * args.seconds
    timers = [Timer(at, lambda: used.append(cpu_seconds())) for at in times if times[0] < times[1]]
    for timer in timers:
        timer.start()
    options = {"steps": steps, "realtime": True, "period": 1 / args.hertz, "library": library}
    run = emulate(args.scenario, args.model, **options)
    for timer in timers:
        timer.cancel()
    between = (times[1] - times[0]) * run.steps / run.seconds
    return {
        "hertz": args.hertz,
        "seconds": run.seconds,
        "steps": run.steps,
        "missed": run.missed,
        "slipped": run.slipped,
        # A period that the plant overslept had no command either, so it counts as missed.
        "share_missed": (run.missed + run.slipped) / (run.steps + run.slipped),
        "cost_ratio": None if run.diverged else run.ratio,
        "latency": {key: 1e6 * seconds for key, seconds in run.status["latency"].items()},
        "cpu": {k: 1e6 * (v - used[0][k]) / between for each in used[1:] for k, v in each.items()},
        "load": os.getloadavg()[0],
    }


def footprint(args):
    states, resident = closed_loop_states(args), {}
    marks = (min(10_000, args.steps // 2), args.steps)
    with Loop(args.model) as loop:
        server = psutil.Process(loop.pid)
        for k in range(1, args.steps + 1):
            loop.round_trip(states[k % len(states)])
            if k in marks:
                resident[f"after_{k}_steps"] = server.memory_info().rss / 2**20
        loop.leave()
        before = sum(server.cpu_times()[:2])
        time.sleep(args.idle)
        idle = (sum(server.cpu_times()[:2]) - before) / args.idle
    return {"ready_seconds": loop.ready, "resident_mib": resident, "idle_share_of_a_core": idle}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("scenario")
    parser.add_argument("model")
    parser.add_argument("--library", help="for the real-time run, from dira compile --library")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--blocks", type=int, default=20, help="turns for each contestant")
    parser.add_argument("--hertz", type=float, default=1000, help="of the real-time run")
    parser.add_argument("--seconds", type=float, default=60, help="of the real-time run")
    parser.add_argument("--steps", type=int, default=1_000_000, help="for the memory")
    parser.add_argument("--idle", type=float, default=10, help="seconds of watching it idle")
    args, results = parser.parse_args(), {}
    for part in (latency, realtime, footprint, step):
        if part.__name__ in args.only:
            print(f"{part.__name__} ...", file=sys.stderr)
            results[part.__name__] = part(args)
    print(json.dumps(results, indent=2))


if __name__ == "__main__":
    main()
