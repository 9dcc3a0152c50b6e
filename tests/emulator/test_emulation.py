"""Whole loops on real sockets."""

import itertools
import signal
import threading
from collections import Counter
from contextlib import contextmanager, suppress

import numpy as np
import psutil
import pytest
import zmq

import rigs
import wire_rig
from dira_emulator import Simulator, emulate, load_scenario
from dira_emulator.nodes.inlet import StepFilter
from dira_protocol import InputError
from dira_protocol.wire import messages
from dira_runtime import Controller
from wire_rig import PATIENCE, until

EVERYTHING = """
input_min = [0.45, 0, 1, 2]
input_max = [0.6, 1.05, 3, 4]
on_loss = "hold"
hold_steps = 2
delay = 1
"""
PLANS = EVERYTHING.replace("hold_steps = 2", "plan_steps = 4").replace('"hold"', '"plan"')


def simulate(scenario, model, steps, seed):
    simulator, controller = Simulator(load_scenario(scenario), 1, seed), Controller.load(model)
    states, outcomes = [], []
    for _ in range(steps):
        states.append(simulator.state[0])
        decision = controller.step(states[-1])
        outcomes.append(simulator.step(decision.schedule[None], decision.plan[None]))
    return np.array(states), outcomes


@pytest.mark.parametrize(
    ("plant", "far", "options"),
    [
        ("", "", {"processes": 3}),
        (EVERYTHING, "reach = [0.3, 1, 0.6]", {"learning": True}),
        (PLANS, "", {"processes": 1}),
        (PLANS, "reach = [0.3, 1, 0.6]", {"link": "udp", "learning": True}),
    ],
    ids=["plain", "limits-hold-delay-reach", "plans", "plans-over-udp"],
)
def test_the_emulation_follows_the_simulator(tmp_path, plant, far, options):
    files = wire_rig.write(tmp_path, plant, far, gain=0.5)
    result = emulate(*files, steps=300, seed=4, **options)
    states, outcomes = simulate(*files, 300, 4)
    np.testing.assert_allclose(result.states, states, rtol=1e-12)
    assert result.mean_cost == pytest.approx(np.mean([o.cost for o in outcomes]))
    assert result.ratio == pytest.approx(1 + np.mean([o.regret for o in outcomes]))
    delivered = np.concatenate([o.delivered for o in outcomes])
    assert (result.steps, result.missed, result.delivered) == (300, 0, delivered.sum())
    if "learning" in options:
        assert result.acks == delivered.sum()
        assert list(result.ack_rates.values()) == pytest.approx(delivered.mean(axis=0), abs=0.02)
    else:
        assert (result.acks, result.ack_rates) == (0, {"near": None, "far": None})
    assert not psutil.Process().children()


def test_the_command_reports_saves_the_states_and_records(rig):
    words = ("--steps", 50, "--seed", 2, "--states", "x.npy", "--record", "log")
    words += ("--processes", 1)
    report = rigs.dira_json("emulate", "rig.toml", "rig.onnx", *words, cwd=rig.folder)
    states, outcomes = simulate(rig.scenario, rig.model, 50, 2)
    np.testing.assert_allclose(np.load(rig.folder / "x.npy"), states, rtol=1e-12)
    assert (report["steps"], report["acks"]) == (50, 0)
    assert report["mean_cost"] == pytest.approx(np.mean([o.cost for o in outcomes]))
    assert rigs.dira_json("replay", "log", cwd=rig.folder)["steps"] == 50


def test_a_diverging_run_ends_and_says_so(tmp_path):
    result = emulate(*wire_rig.write(tmp_path, gain=4), steps=5000, processes=1)
    assert result.diverged and result.steps < 5000 and result.mean_cost == np.inf
    assert result.status["alarms"]["runaway"] >= 1


def test_a_model_for_another_loop_is_refused(rig):
    rig.scenario.write_text(rig.scenario.read_text().replace('"heater"', '"boiler"'))
    with pytest.raises(
        InputError, match=r"rig\.onnx: does not fit .*'heater' in the model, but 'boi"
    ):
        emulate(rig.scenario, rig.model)
    assert not psutil.Process().children()


@pytest.mark.parametrize("end", ["SIGKILL", "SIGINT", "a child dies"])
def test_no_process_is_left_behind(rig, end):
    parent = rig.start("emulate", rig.scenario, rig.model, "--steps", 10**9, "--processes", 1)
    parent.said("joined")
    children = psutil.Process(parent.popen.pid).children()
    assert len(children) == 2
    if end == "a child dies":
        next(child for child in children if "actuator" in child.cmdline()).kill()
        assert parent.popen.wait(PATIENCE) == 1
        assert "actuator process 0 was killed by signal 9" in parent.log
    else:
        parent.popen.send_signal(getattr(signal, end))
        assert parent.popen.wait(PATIENCE) == {"SIGKILL": -9, "SIGINT": 130}[end]

    def gone(child):
        with suppress(psutil.NoSuchProcess):
            return child.status() == psutil.STATUS_ZOMBIE
        return True

    until(lambda: all(map(gone, children)))
    assert "Traceback" not in parent.log


@contextmanager
def tap(address):
    """A relay to `address` that counts the messages of each kind, in both directions."""
    counts, done = Counter(), threading.Event()

    def relay():
        poller, onward = zmq.Poller(), {}
        poller.register(front, zmq.POLLIN)
        while not done.is_set():
            for socket, _ in poller.poll(50):
                if socket is front:
                    who, frame = front.recv_multipart()
                    if who not in onward:
                        onward[who] = context.socket(zmq.DEALER)
                        onward[who].connect(address)
                        poller.register(onward[who], zmq.POLLIN)
                    onward[who].send(frame)
                else:
                    who, frame = next(k for k, v in onward.items() if v is socket), socket.recv()
                    front.send_multipart([who, frame])
                counts[frame[5]] += 1
        context.destroy(linger=0)

    context = zmq.Context()
    front = context.socket(zmq.ROUTER)
    port, thread = front.bind_to_random_port("tcp://127.0.0.1"), threading.Thread(target=relay)
    thread.start()
    try:
        yield f"tcp://127.0.0.1:{port}", counts
    finally:
        done.set()
        thread.join()


@pytest.mark.parametrize("learning", [False, True])
def test_acks_are_on_the_wire_in_learning_mode_only(rig, learning):
    rig.serve("--peer-timeout", PATIENCE, *["--learning"] * learning)
    with tap(rig.address) as (rig.address, counts):
        rig.loop("--steps", 100, "--peer-timeout", PATIENCE)
        assert rig.plant.result()["missed"] == 0
        assert rig.actuators.result()["received"] == 200
        until(lambda: counts[messages.BYE] == 2)
    _, outcomes = simulate(rig.scenario, rig.model, 100, 0)
    assert counts.pop(messages.ACK, 0) == learning * sum(o.delivered.any() for o in outcomes)
    assert [counts.pop(k) for k in (messages.STATE, messages.COMMAND, messages.SCHEDULE)] == [
        100
    ] * 3
    chores = {messages.HELLO, messages.WELCOME, messages.BEAT, messages.BYE, messages.SETPOINT}
    assert set(counts) == chores | {messages.CLOCK}


def test_processes_start_in_any_order(rig):
    runtime, to_plant = wire_rig.free_addresses(2)
    connect = ("--connect", runtime, "--timeout", PATIENCE)
    rig.start("actuator", rig.scenario, "--plant", to_plant, *connect, "--name", "heater")
    rig.start("actuator", rig.scenario, "--plant", to_plant, *connect, "--index", 0, 1)
    patience = ("--peer-timeout", PATIENCE)
    plant = rig.start("plant", rig.scenario, "--bind", to_plant, *connect, *patience, "--steps", 30)
    until(lambda: psutil.Process(plant.popen.pid).num_threads() > 2)  # it is dialling
    rig.serve("--bind", runtime, *patience)
    _, outcomes = simulate(rig.scenario, rig.model, 30, 0)
    assert plant.result()["mean_cost"] == pytest.approx(np.mean([o.cost for o in outcomes]))


def test_a_peer_that_never_comes_is_named(rig):
    rig.serve()
    (nowhere,) = wire_rig.free_addresses(1)
    common = (rig.scenario, "--connect", rig.address, "--timeout", 2)
    plant = rigs.dira("plant", *common, "--bind", wire_rig.ANY_PORT)
    assert plant.returncode == 1
    assert "actuators 'pump', 'valves', 'heater' did not join the plant within 2 s" in plant.stderr
    actuator = rigs.dira("actuator", *common, "--plant", nowhere)
    assert actuator.returncode == 1 and f"the plant at {nowhere} did not answer" in actuator.stderr


def test_in_any_order_of_arrival_a_command_passes_only_in_its_own_step_and_once():
    ticks = [(1, 0), (1, 1), (2, 0)]
    commands = [messages.Message(messages.COMMAND, 0, *key, b"") for key in (*ticks, (1, 1))]
    for order in itertools.permutations([None, None, None, *commands]):
        step_filter, clock, now, passed = StepFilter(1), iter(ticks), None, []
        for command in order:
            if command is None:
                step_filter.tick(*(now := next(clock)))
            else:
                step_filter.offer(command)
            if released := step_filter.release():
                assert (released.run, released.step) == now
                passed.append(now)
            if command and (command.run, command.step) == now:
                assert now in passed
        assert len(set(passed)) == len(passed)


@pytest.mark.parametrize("period", [0.02, 0.3])
def test_real_time_keeps_the_period_and_follows_the_simulator_until_a_miss(rig, period):
    steps = round(1.2 / period)
    result = emulate(rig.scenario, rig.model, steps=steps, realtime=True, period=period)
    assert result.steps == steps and result.seconds >= (steps - 1) * period
    states, _ = simulate(rig.scenario, rig.model, steps, 0)
    assert result.missed or np.allclose(result.states, states, rtol=1e-12)
    assert result.missed < steps


def test_in_real_time_over_udp_a_receiver_first_learns_the_gateway_s_clock(rig):
    result = emulate(rig.scenario, rig.model, steps=100, realtime=True, link="udp")
    assert result.steps == 100 and result.missed >= 2 and result.delivered > 0
