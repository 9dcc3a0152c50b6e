"""The programs in examples/, closing a loop around a real server."""

import os
import select
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

import toy_model
from dira_cli.main import _parser
from dira_emulator import load_scenario
from dira_protocol import Keys, PlantClient
from dira_protocol.transport.keys import generate, read_key
from wire_rig import PATIENCE, free_addresses, until

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(scope="module")
def c_actuator(tmp_path_factory):
    folder = tmp_path_factory.mktemp("c")
    probe = "cc -E -x c - -include zmq.h"
    if subprocess.run(probe, shell=True, input=b"", capture_output=True).returncode:
        pytest.skip("needs a C compiler and libzmq's header (Debian: gcc libzmq3-dev)")
    flags = ["-std=c11", "-O2", "-Wall", "-Wextra", "-Werror"]
    source, program = EXAMPLES / "actuator.c", folder / "actuator"
    subprocess.run(["cc", *flags, "-o", program, source, "-lzmq", "-lm"], check=True)
    return program


def launch(rig, *command, **options):
    process = rig.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, **options))
    rig.callback(process.kill)
    return process


def send_until_heard(plant, state, actuator):
    """On a busy machine a command may come too late, and is then rightly not applied."""
    until(lambda: plant.send(state) and select.select([actuator.stdout], [], [], 1)[0])


@pytest.fixture
def tank(rig):
    rig.model.write_bytes(toy_model.build(load_scenario(EXAMPLES / "tank.toml")))
    return rig


@pytest.mark.parametrize("language", ["python", "c"])
def test_the_examples_hold_the_tank_at_its_set_point_across_a_restart(tank, language, request):
    tank.serve("--learning", "--bind", *free_addresses(1))
    if language == "c":
        pump = launch(tank, request.getfixturevalue("c_actuator"), "pump", tank.address)
    else:
        pump = launch(tank, sys.executable, EXAMPLES / "actuator.py", tank.address)
    plant = launch(tank, sys.executable, EXAMPLES / "plant.py", tank.address, stdin=pump.stdout)

    def reaches(goal):
        levels = (float(plant.stdout.readline().split()[1]) for _ in range(20 * PATIENCE))
        return any(abs(level - goal) < 0.02 for level in levels)

    assert reaches(1.0)
    tank.server.kill()
    tank.start(*tank.server.words)
    tank.operator.set_setpoint({"level": 2.0})
    assert reaches(2.0)
    assert tank.operator.status()["acks"] > 0


@pytest.mark.parametrize("language", ["python", "c"])
def test_an_example_actuator_that_is_told_to_stop_leaves_the_trim(tank, language, request):
    slow = (EXAMPLES / "tank.toml").read_text().replace("\ndt = ", "\ndt = 100 # ")
    (tank.folder / "slow.toml").write_text(slow)  # so that no command expires by itself
    tank.model.write_bytes(toy_model.build(load_scenario(tank.folder / "slow.toml")))
    tank.serve("--peer-timeout", PATIENCE)
    if language == "c":
        pump = launch(tank, request.getfixturevalue("c_actuator"), "pump", tank.address)
    else:
        pump = launch(tank, sys.executable, EXAMPLES / "actuator.py", tank.address)
    assert float(pump.stdout.readline()) == 0.5
    with PlantClient(["level"], tank.address) as plant:
        plant.send([3.0])
        assert float(pump.stdout.readline()) < 0.5
        pump.terminate()
        assert (float(pump.stdout.read()), pump.wait()) == (0.5, 0)


def test_the_c_actuator_takes_keys_expires_commands_and_reports_a_refusal(tank, c_actuator):
    for name in ("server", "pump", "plant"):
        generate(tank.folder / name)
    (tank.folder / "allowed").write_text(
        'peer = [{key="pump.pub", role="actuator", actuators=["pump"]},'
        '{key="plant.pub", role="plant"}]'
    )
    tank.serve(
        "--key", "server.key", "--allow", "allowed", "--peer-timeout", PATIENCE, cwd=tank.folder
    )
    env = os.environ | {
        "DIRA_SECRET_KEY": read_key(tank.folder / "pump.key", "secret"),
        "DIRA_SERVER_KEY": read_key(tank.folder / "server.pub", "public"),
    }
    wrong = subprocess.run(
        [c_actuator, "fan", tank.address], env=env, capture_output=True, timeout=PATIENCE
    )
    assert wrong.returncode == 2 and b"not open to this peer" in wrong.stderr
    pump = launch(tank, c_actuator, "pump", tank.address, env=env, bufsize=0)
    assert float(pump.stdout.readline()) == 0.5
    keys = Keys.load(tank.folder / "plant.key", tank.folder / "server.pub")
    with PlantClient(["level"], tank.address, keys=keys) as plant:
        send_until_heard(plant, [-10.0], pump)
        assert [float(pump.stdout.readline()) for _ in range(2)] == [1.0, 0.5]


@pytest.mark.parametrize("language", ["python", "c"])
def test_an_example_follows_a_plan_but_none_that_the_runtime_held_up(tank, language, request):
    text = (EXAMPLES / "tank.toml").read_text().replace("\ndt = ", "\ndt = 0.1 # ")
    text = text.replace("[plant]", '[plant]\non_loss = "plan"\nplan_steps = 3')
    (tank.folder / "plans.toml").write_text(text)
    tank.model.write_bytes(toy_model.build(load_scenario(tank.folder / "plans.toml")))
    server = tank.serve("--peer-timeout", PATIENCE).popen
    program = [sys.executable, EXAMPLES / "actuator.py"]
    if language == "c":
        program = [request.getfixturevalue("c_actuator"), "pump"]
    pump = launch(tank, *program, tank.address, bufsize=0)
    assert float(pump.stdout.readline()) == 0.5
    with PlantClient(["level"], tank.address) as plant:
        applied, plan = [], [1.0, 0.75, 0.625, 0.5]
        while applied != plan:  # a starved process rightly passes entries over
            send_until_heard(plant, [-10.0], pump)
            applied = [*iter(lambda: float(pump.stdout.readline()), 0.5), 0.5]
            assert applied == [value for value in plan if value in applied]
        server.send_signal(signal.SIGSTOP)
        until(lambda: psutil.Process(server.pid).status() == psutil.STATUS_STOPPED)
        plant.send([10.0])
        plant.wait(0.6)
        server.send_signal(signal.SIGCONT)
        assert plant.schedule(PATIENCE) == (0,)
        plant.wait(0.1)
        send_until_heard(plant, [-10.0], pump)
        assert float(pump.stdout.readline()) in plan[:-1]


def test_the_systemd_unit_s_command_parses():
    unit = (EXAMPLES / "dira.service").read_text().replace("\\\n", "")
    _, *words = shlex.split(unit.partition("ExecStart=")[2].partition("\n")[0])
    args = _parser("serve").parse_args(words)
    assert args.key and args.allow and args.state
    assert "\nRestartPreventExitStatus=2\n" in unit
