from dataclasses import replace

import numpy as np
import pytest

import rigs
from dira_protocol import InputError
from dira_trainer.training import checkpoint
from dira_trainer.training.checkpoint import Checkpoint, fingerprint

RUN = {"seed": 0, "settings": {"epochs": 3, "sizes": (1, 2)}}


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "run.checkpoint"
    Checkpoint(path, RUN).save({"epoch": 2**100}, {"file": np.arange(500, dtype=np.float32)})
    return path


def test_saving_loses_nothing(path):
    state, arrays = Checkpoint(path, RUN).load()
    assert state == {"epoch": 2**100}
    np.testing.assert_array_equal(arrays["file"], np.arange(500, dtype=np.float32), strict=True)
    path.unlink()
    assert Checkpoint(path, RUN).load() is None


def test_no_path_keeps_nothing():
    nowhere = Checkpoint(None, RUN)
    nowhere.save({"epoch": 1}, {})
    assert nowhere.load() is None


def test_another_runs_file_is_named_and_left_alone(path):
    before, other = path.read_bytes(), Checkpoint(path, RUN | {"settings": {"epochs": 4}})
    for action in (other.load, lambda: other.save({}, {})):
        with pytest.raises(InputError, match=r"another run \(its epochs is 3, not 4\); delete it"):
            action()
    assert path.read_bytes() == before


def test_damage_is_refused_or_harmless(path):
    whole, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    for at in rng.integers(len(whole), size=300):
        flipped = whole[:at] + bytes([whole[at] ^ 1 << rng.integers(8)]) + whole[at + 1 :]
        for data in (whole[:at], flipped):
            path.write_bytes(data)
            try:
                state, arrays = Checkpoint(path, RUN).load()
                assert (state["epoch"], arrays["file"].tolist()) == (2**100, list(range(500)))
            except InputError as error:
                assert "damaged" in str(error)
                refused += 1
    assert refused > 500


def test_a_newer_format_is_refused_by_name(path, monkeypatch):
    monkeypatch.setattr(checkpoint, "FORMAT", 0)
    with pytest.raises(InputError, match=r"too new \(checkpoint format 1"):
        Checkpoint(path, RUN).load()


def test_a_missing_folder_is_refused_before_any_work(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        Checkpoint(tmp_path / "nowhere" / "run", RUN)


def test_fingerprint_follows_every_value():
    def make(loss=0.1, **changes):
        return rigs.scenario(rigs.plant(2, 1, **changes), rigs.channel(loss))

    variants = [make(), make(0.2), make(delay=1), make(R=[[0.2]]), replace(make(), name="other")]
    assert fingerprint(make()) == fingerprint(make())
    assert len(set(map(fingerprint, variants))) == len(variants)
