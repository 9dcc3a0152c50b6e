"""Alarm limits and settings as they are typed and shown."""

import shlex

import pytest

from dira_cli import alarm_options
from dira_cli.limits import read_limits, show_limits
from dira_cli.main import _parser, main
from dira_protocol import InputError
from server_bench import Bench
from wire_rig import tanks_model


def bench(*words):
    return Bench(**alarm_options.settings(_parser("serve").parse_args(["serve", "m", *words])))


def test_limits_are_accepted_as_they_are_printed():
    rows = [("tank 1=a:b", -1 / 3, None), ("flow", None, 1e-9)]
    assert read_limits(shlex.split(show_limits(rows))) == {row[0]: row[1:] for row in rows}


def test_the_options_of_serve_reach_the_monitor():
    made = bench("--limit=flow=:2", "--stuck-steps=25", "--stuck-steps=heat=0").join_all()
    for k in range(60):
        made.ask([5 + k / 1000, 3, 25])
    assert made.standing() == [("limit", "flow"), ("stuck", "flow")]


@pytest.mark.parametrize(
    ("word", "cause"),
    [
        ("--limit=flow=2", "write limits as in"),
        ("--limit=flow=nan:", "write limits as in"),
        ("--limit=flow=2:1", "must be below"),
        ("--limit=flo=1:2", "no measured signal is named 'flo'"),
        ("--stuck-steps=flo=1", "no measured signal is named 'flo'"),
        ("--misfit=0.5", "above 1, or 0"),
    ],
)
def test_a_senseless_option_is_refused(word, cause):
    with pytest.raises(InputError, match=cause):
        bench(word)


def test_inspect_shows_outputs_and_limits(tmp_path, capsys):
    (path := tmp_path / "tanks.onnx").write_bytes(tanks_model(output_max=(11, 20)))
    assert main(["inspect", str(path), "--seconds=0.01"]) == 0
    shown = " ".join(capsys.readouterr().out.split())
    assert "outputs 2: left, right tracked 2: left, right input limits pump=-5.0:5.0" in shown
    assert "alarm limits left=:11.0 right=:20.0" in shown
