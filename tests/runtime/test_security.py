"""Keys and roles, on a real server."""

import os
import subprocess
import sys

import pytest

import rigs
import wire_rig
from dira_protocol import (
    ActuatorClient,
    InputError,
    Keys,
    LearnerClient,
    OperatorClient,
    PlantClient,
    RunError,
)
from dira_protocol.transport.keys import generate
from dira_protocol.transport.sockets import Listener, check_bind
from wire_rig import ANY_PORT, PATIENCE

STATES = ("level", "flow", "heat")
ALLOWED = """
peer = [
  {key = "plant.pub", role = "plant"},
  {key = "pump.pub", role = "actuator", actuators = ["pump"]},
  {key = "all.pub", role = "actuator", actuators = ["pump", "valves", "heater"]},
  {key = "learner.pub", role = "learner"},
  {key = "operator.pub", role = "operator"},
]
"""


@pytest.fixture(scope="module")
def locked(tmp_path_factory):
    with wire_rig.Rig(tmp_path_factory.mktemp("locked")) as rig:
        folder = rig.folder
        for name in ("server", "plant", "pump", "all", "learner", "operator", "stranger"):
            generate(folder / name)
        (folder / "allowed.toml").write_text(ALLOWED)
        rig.serve(
            "--key", "server.key", "--allow", "allowed.toml", "--peer-timeout", PATIENCE, cwd=folder
        )
        rig.keys = lambda name: Keys.load(folder / f"{name}.key", folder / "server.pub")
        rig.operator = OperatorClient(rig.address, keys=rig.keys("operator"), timeout=PATIENCE)
        yield rig


JOIN = {
    "plant": lambda *a, **k: PlantClient(STATES, *a, **k).close(),
    "pump": lambda *a, **k: ActuatorClient("pump", *a, **k).close(),
    "heater": lambda *a, **k: ActuatorClient("heater", *a, **k).close(),
    "learner": lambda *a, **k: LearnerClient(*a, **k).close(),
    "operator": lambda *a, **k: OperatorClient(*a, **k).status(),
}


@pytest.mark.parametrize("key", ["plant", "pump", "learner", "operator"])
def test_a_key_opens_its_own_role_and_no_other(locked, key):
    for role, join in JOIN.items():
        if role == key:
            join(locked.address, keys=locked.keys(key))
        else:
            with pytest.raises(InputError, match=r"that role is not open to this peer$"):
                join(locked.address, keys=locked.keys(key))


def test_an_unlisted_key_or_none_gets_nothing(locked):
    def knock(keys):
        with pytest.raises(RunError, match="did not answer"):
            OperatorClient(locked.address, keys=keys, timeout=0.5).status()
        return locked.operator.status()["refused"]["unlisted_key"]

    assert knock(None) == 0
    wire_rig.until(lambda: knock(locked.keys("stranger")))


def test_the_emulators_run_with_keys_on_both_links(locked):
    def peer(name):
        keys = ("--key", f"{name}.key", "--server-key", "server.pub")
        return (locked.scenario, "--connect", locked.address, "--timeout", PATIENCE, *keys)

    words = (
        "--bind",
        ANY_PORT,
        "--allow",
        "allowed.toml",
        "--steps",
        20,
        "--peer-timeout",
        PATIENCE,
    )
    plant = locked.start("plant", *peer("plant"), *words, cwd=locked.folder)
    to_plant = ("--plant", plant.said(r"actuators on (\S+)\n")[1], "--plant-key", "plant.pub")
    actuators = locked.start("actuator", *peer("all"), *to_plant, cwd=locked.folder)
    assert plant.result()["delivered"] == actuators.result()["delivered"] > 0


@pytest.mark.parametrize("host", ["*", "0.0.0.0", "[::]", "eth0", "192.0.2.1"])
def test_beyond_loopback_needs_keys_or_the_flag(host):
    with pytest.raises(InputError, match="--insecure"):
        check_bind(f"tcp://{host}:5750", guarded=False)
    check_bind(f"tcp://{host}:5750", guarded=True)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--bind", "tcp://*:*"], "--insecure"),
        (["--bind", "localhost:5750"], "not an address"),
        (["--key", "server.key"], "--key needs --allow"),
        (["--allow", "allowed.toml"], "--allow needs --key"),
        (["--explore", "0.1"], "needs --learning"),
    ],
)
def test_serve_refuses_an_unsafe_or_senseless_start(locked, words, cause):
    result = rigs.dira("serve", locked.model, "--bind", ANY_PORT, *words, cwd=locked.folder)
    assert result.returncode == 2 and cause in result.stderr


def test_an_ipc_path_is_not_taken_from_a_live_server_or_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # a socket's path must be short
    (tmp_path / "notes").write_text("mine")
    first = Listener("ipc://live")
    for address in ("ipc://live", "ipc://notes"):
        with pytest.raises(InputError, match="in use"):
            Listener(address)
    first.close()
    Listener("ipc://live").close()
    assert (tmp_path / "notes").read_text() == "mine"


AS_ANOTHER_USER = """
import encodings.idna, os, sys
from dira_protocol import InputError, OperatorClient
operator = OperatorClient(sys.argv[1], timeout=90)
operator.status()  # which imports all that it needs
os.setuid(65534)
print(operator.status()["mode"])
for act in (operator.stop, operator.manual, lambda: operator.swap(b"a model")):
    try:
        act()
    except InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux" or os.geteuid() != 0, reason="needs root on Linux")
def test_without_keys_another_user_of_the_host_may_only_look(rig):
    rig.serve()
    command = [sys.executable, "-c", AS_ANOTHER_USER, rig.address]
    mode, *refusals = subprocess.check_output(command, text=True).splitlines()
    assert mode == "deployment" and len(refusals) == 3
    assert all("only the server's own user" in refusal for refusal in refusals)
    assert rig.operator.status()["stopped"] is None and rig.operator.stop()["stopped"]
