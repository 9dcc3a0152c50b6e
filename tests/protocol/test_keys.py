import pytest
import zmq

import rigs
import wire_rig
from dira_protocol import InputError, Keys
from dira_protocol.transport.keys import Grant, ServerKeys, generate

LAYOUT = wire_rig.scenario().layout


def test_keygen_writes_a_pair_that_only_its_owner_reads_and_never_overwrites(tmp_path):
    made = rigs.dira_json("keygen", "a", cwd=tmp_path)
    keys = Keys.load(tmp_path / "a.key", tmp_path / "a.pub")
    assert zmq.curve_public(keys.secret.encode()).decode() == keys.server == made["public_key"]
    assert (tmp_path / "a.key").stat().st_mode & 0o777 == 0o600
    assert keys.secret not in repr(keys) + str(made)
    again = rigs.dira("keygen", "a", cwd=tmp_path)
    assert again.returncode == 2 and "exists already" in again.stderr
    assert Keys.load(tmp_path / "a.key", tmp_path / "a.pub") == keys


def test_swapped_and_too_new_key_files_are_named(tmp_path):
    secret, public, _ = generate(tmp_path / "a")
    with pytest.raises(InputError, match=r"a\.pub: holds no secret key"):
        Keys.load(public, secret)
    secret.write_text(secret.read_text().replace("format = 1", "format = 2"))
    with pytest.raises(InputError, match=r"format 2.*upgrade"):
        Keys.load(secret, public)


def test_a_list_takes_keys_as_files_or_as_text(tmp_path):
    (secret, _, a), (_, _, b) = generate(tmp_path / "a"), generate(tmp_path / "b")
    (tmp_path / "list").write_text(
        f'[[peer]]\nkey = "a.pub"\nrole = "plant"\n'
        f'[[peer]]\nkey = "{b}"\nrole = "actuator"\nactuators = ["pump"]'
    )
    grants = ServerKeys.load(secret, tmp_path / "list", LAYOUT).grants
    assert grants == {a: Grant("plant"), b: Grant("actuator", frozenset({"pump"}))}


@pytest.mark.parametrize(
    ("peers", "cause"),
    [
        ("[]", "lists nobody"),
        ("[{key='a.pub', role='admin'}]", r"peer\[0\]\.role"),
        ("[{key='a.pub', role='actuator'}]", r"peer\[0\]\.actuators"),
        ("[{key='a.pub', role='plant', actuators=['pump']}]", "that role alone"),
        ("[{key='a.pub', role='actuator', actuators=['pomp']}]", "no actuator named 'pomp'"),
        ("[{key='a.pub', role='sensor'}]", r"peer\[0\]\.sensors"),
        ("[{key='a.pub', role='plant', sensors=['level']}]", "sensor or actuator alone"),
        ("[{key='a.pub', role='sensor', sensors=['level']}]", "no wireless sensor named 'level'"),
        ("[{key='a.pub', role='plant'}, {key='a.pub', role='learner'}]", "listed twice"),
        ("[{key='a.key', role='plant'}]", "holds no public key"),
        ("[{key='b.pub', role='plant'}]", "cannot read"),
        ("[{key=3, role='plant'}]", "give a public key"),
        ("[{key='a.pub', roles='plant'}]", "unknown key 'roles'"),
        ("[{", "not a TOML file"),
    ],
)
def test_a_bad_list_is_refused_with_the_cause(tmp_path, peers, cause):
    secret, _, _ = generate(tmp_path / "a")
    (tmp_path / "list").write_text(f"peer = {peers}")
    with pytest.raises(InputError, match=cause):
        ServerKeys.load(secret, tmp_path / "list", LAYOUT)
