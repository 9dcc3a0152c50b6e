"""Real processes in real time, one of them killed or frozen mid-run."""

import signal
from itertools import pairwise

import numpy as np
import pytest

import rigs
import wire_rig
from dira_plant.dynamics import LinearDynamics
from wire_rig import ANY_PORT, REST, until


def applied(path):
    """For each step, whether an input acted. Any that did must be the answer to that very state."""
    plant, x = wire_rig.scenario().plant, np.load(path) - REST
    gain, twin, acted = plant.perfect_network.gain, LinearDynamics(plant, 1, 0), []
    choices = np.array([[a, b, b, c] for a in (0, 1) for b in (0, 1) for c in (0, 1)])
    for now, then in pairwise(x):
        twin.place(np.array([True]), now)
        twin.advance(np.zeros((1, 4)), np.empty((1, 0)))  # the same noise, and no input
        effects = choices * -(gain @ now) @ plant.B.T
        errors = np.abs(twin.x[0] + effects - then).max(axis=1)
        assert errors.min() < 1e-9, f"step {len(acted)} took an input that was not its own"
        acted.append(errors.argmin() > 0)
    return np.array(acted)


@pytest.mark.parametrize("fault", ["killed", "frozen"])
@pytest.mark.parametrize("victim", ["server", "plant", "actuators"])
def test_the_loop_recovers_and_applies_nothing_from_before(rig, victim, fault):
    runtime, to_plant = wire_rig.free_addresses(2)
    rig.serve("--bind", runtime, "--learning")
    rig.loop("--bind", to_plant, "--realtime", "--states", rig.folder / "x.npy")
    before = rig.advance("acks")
    process = getattr(rig, victim)
    process.popen.send_signal(signal.SIGKILL if fault == "killed" else signal.SIGSTOP)
    if victim == "server":
        rig.plant.said("lost the runtime")
    else:
        until(lambda: rig.operator.status()["peers"][victim.removesuffix("s")] == 0)
    if victim == "actuators":
        packets = rig.advance(by=2)["packets"]
        assert rig.advance(by=5)["packets"] == packets
    if fault == "killed":
        setattr(rig, victim, rig.start(*process.words))
    else:
        process.popen.send_signal(signal.SIGCONT)
    rig.advance("acks", 1)
    after = rig.advance("acks", 60)
    if victim != "actuators":
        assert after["run"] != before["run"]
    report, acted = rig.plant.stop(), applied(rig.folder / "x.npy")
    assert report["steps"] == len(acted) + 1
    if victim == "plant":
        assert acted.any() and (fault == "killed" or report["slipped"] >= 30)
    else:
        gaps = np.diff(np.flatnonzero(acted))
        assert report["missed"] >= 5 and gaps.max() > 5


def test_in_lockstep_the_plant_waits_out_a_restart(rig):
    rig.serve("--bind", *wire_rig.free_addresses(1))
    rig.loop("--states", rig.folder / "x.npy")
    step = rig.advance()["step"]
    rig.server.kill()
    rig.start(*rig.server.words)
    assert rig.advance()["step"] > step
    rig.actuators.kill()
    until(lambda: not rig.operator.status()["peers"]["actuator"])
    rig.start(*rig.actuators.words)
    rig.advance()
    report = rig.plant.stop()
    assert report["missed"] < 10 and applied(rig.folder / "x.npy").mean() > 0.7


def test_a_second_plant_is_refused_and_the_first_goes_on(rig):
    rig.serve("--peer-timeout", 2)
    rig.loop("--realtime")
    run = rig.advance(by=1)["run"]
    second = rigs.dira("plant", rig.scenario, "--connect", rig.address, "--bind", ANY_PORT)
    assert second.returncode == 1 and "the plant is already connected" in second.stderr
    assert rig.advance(by=5)["run"] == run
