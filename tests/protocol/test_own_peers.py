"""The programs in examples/, closing a loop around a real server."""

import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import toy_model
from dira_cli.main import _parser
from dira_emulator import load_scenario
from dira_protocol import Keys, PlantClient
from dira_protocol.transport.keys import generate, read_key
from wire_rig import PATIENCE, free_addresses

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
    pump = launch(tank, c_actuator, "pump", tank.address, env=env)
    assert float(pump.stdout.readline()) == 0.5
    keys = Keys.load(tank.folder / "plant.key", tank.folder / "server.pub")
    with PlantClient(["level"], tank.address, keys=keys) as plant:
        plant.send([-10.0])
        assert [float(pump.stdout.readline()) for _ in range(2)] == [1.0, 0.5]


def test_the_systemd_unit_s_command_parses():
    unit = (EXAMPLES / "dira.service").read_text().replace("\\\n", "")
    _, *words = shlex.split(unit.partition("ExecStart=")[2].partition("\n")[0])
    args = _parser("serve").parse_args(words)
    assert args.save == args.model and args.key and args.allow and args.state
    assert "\nRestartPreventExitStatus=2\n" in unit
