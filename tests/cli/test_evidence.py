"""dira check, dira fit and dira evaluate."""

import json
import subprocess
import sys
import tomllib

import numpy as np
import pytest

import rigs
import toy_model
from dira_cli.main import main
from dira_emulator import load_scenario
from dira_trainer.channels.bursts import burst_lengths, expected_bursts
from dira_trainer.channels.probing import probe
from dira_trainer.evidence import evaluation
from dira_trainer.simulation import baselines

PLANT = "[plant]\ndt = 0.1\nA = [[2]]\nB = [[1]]\nnoise = 0.1\n[cost]\nW = 1\nR = 0.1\n"
FADING = rigs.channel([0.02, 0.7], [[0.95, 0.05], [0.2, 0.8]])


def scenario_file(folder, channels="[[channel]]\nloss = 0.1"):
    (folder / "rig.toml").write_text(PLANT + channels, encoding="utf-8")
    return folder / "rig.toml"


def log_file(folder, **links):
    rows = [",".join(str(int(flag)) for flag in row) for row in zip(*links.values(), strict=True)]
    (folder / "log.csv").write_text("\n".join([",".join(links), *rows]), encoding="utf-8")
    return folder / "log.csv"


def packets(channel, count):
    case = rigs.scenario(rigs.plant(0.5, 1), channel)
    return probe(case, 0, 25 * count)[1][..., 0]


@pytest.fixture
def dira(capsys):
    def run(*words):
        assert main(list(map(str, words))) == 0
        output = capsys.readouterr().out
        return json.loads(output) if "--json" in words else output

    return run


def test_check_and_fit_need_none_of_the_training_libraries(tmp_path):
    code = (
        "import sys; sys.modules.update(dict.fromkeys(['torch', 'onnx', 'matplotlib', 'jinja2']));"
        "from dira_cli.main import main;"
        "sys.exit(main(['check', sys.argv[1]]) or main(['fit', sys.argv[2]]))"
    )
    files = scenario_file(tmp_path), log_file(tmp_path, a=[1, 0, 1, 1])
    result = subprocess.run([sys.executable, "-c", code, *files], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "rig: stabilisable" in result.stdout


def test_check_gives_its_verdict_with_the_advice(dira, tmp_path):
    file = scenario_file(tmp_path, "[[channel]]\nloss = 0.3")
    assert dira("check", file, "--json")["verdict"] == "unstabilisable"
    text = " ".join(dira("check", file).split())
    for words in (
        "0.3 × 2² = 1.2",
        "actuator: ",
        "2, certified",
        "Lemma 1",
        "ignores input limits",
    ):
        assert words in text


def test_fitted_tables_paste_into_a_scenario(dira, tmp_path):
    fading, plain = packets(FADING, 5000)[0], packets(rigs.channel(0.2), 5000)[1]
    links = {'a\\b # ]] "é': fading, "n" * 300: plain, "clean": np.ones(5000)}
    text = dira("fit", log_file(tmp_path, **links))
    first, second, clean = load_scenario(scenario_file(tmp_path, text)).channels
    assert first.name == 'a\\b # ]] "é'
    assert first.transition == pytest.approx(FADING.transition, abs=0.05)
    assert second.loss == pytest.approx([0.2], abs=0.02)
    assert 0 < clean.loss[0] < 1e-3
    assert np.sum(tomllib.loads(text)["channel"][0]["transition"], axis=1) == pytest.approx(
        1, 1e-12
    )


def test_fit_says_how_well_the_bursts_match(dira, tmp_path):
    fading = packets(FADING, 5000)[0]
    pattern = np.resize([1] * 14 + [0] * 6, 5000)  # bursts of one length, which no small chain has
    links = {"fading": fading, "pattern": pattern, "twin": fading}
    result = dira("fit", log_file(tmp_path, **links), "--json")
    good, bad, _ = result["channels"]
    assert (good["bursts"]["gap"] < 0.05, good["notes"]) == (True, [])
    assert sum(b["log"] for b in good["bursts"]["bins"]) == len(burst_lengths(fading))
    assert (bad["bursts"]["log_mean"], bad["bursts"]["longest"]) == (6, 6)
    assert "misses a pattern" in bad["notes"][0]
    assert [note.split()[:3] for note in result["notes"]] == [["fading", "and", "twin"]]


def test_fit_shows_what_it_took(dira, tmp_path):
    rows = [f"{node},{k % 10},{k % 7},1" for k in range(30) for node in "ab" if k != 12]
    (log := tmp_path / "log.csv").write_text("\n".join(["node,seq,rtt_ms,crc", *rows]))
    words = ("fit", log, "--by", "node", "--wrap", 10, "--deadline", "5ms")
    result = dira(*words, "--json")
    assert (result["by"], result["passed_over"]) == (["node"], ["crc"])
    keys = ("name", "column", "kind", "rows", "late", "lost", "packets")
    assert [result["channels"][1][key] for key in keys] == ["b", "seq", "sequence", 29, 4, 5, 30]
    text = dira(*words)
    assert "# Read 29 rows of column 'seq' where 'node' is 'a', as sequence numbers." in text
    assert [c.name for c in load_scenario(scenario_file(tmp_path, text)).channels] == ["a", "b"]


def test_fit_names_the_flag_that_picks_each_reading(tmp_path, capsys):
    (tmp_path / "log.csv").write_text("seq,crc ok\n5,1\n6,0\n9,1\n")
    assert main(["fit", str(tmp_path / "log.csv")]) == 2
    message = capsys.readouterr().err
    assert "--column seq" in message
    assert "--column 'crc ok'" in message


def test_expected_bursts_match_simulated_ones():
    lengths = np.concatenate([burst_lengths(row) for row in packets(FADING, 4000)])
    for least in (1, 2, 5):
        expected = 25 * expected_bursts(FADING, 4000, least)
        assert (lengths >= least).sum() == pytest.approx(expected, abs=4 * expected**0.5)


def test_evaluate_prints_the_comparison_and_writes_the_page(dira, tmp_path, monkeypatch):
    monkeypatch.setattr(evaluation, "_untrained", baselines.random_agent)  # it is slow to build
    file, model, page = scenario_file(tmp_path), tmp_path / "m.onnx", tmp_path / "r.html"
    model.write_bytes(toy_model.build(load_scenario(file)))
    words = ("evaluate", file, model, "--episodes", 4, "--steps", 50, "--warm-up", 0)
    figures = dira(*words, "--json", "--report", page)
    assert (figures["diverged"], figures["unrecovered"]) == (0, 0)
    assert figures["ratio"] > 1 > figures["standard_error"] > 0
    assert "round robin" in dira(*words, "--no-margins")
    assert figures["margins"]["loss"]["survived"] < 1 - 0.75 / 0.9  # the rest is proved hopeless
    for words in ("Cost comparison", "an outage of all channels", figures["checksum"]):
        assert words in page.read_text(encoding="utf-8")


@pytest.mark.parametrize("report", ["nowhere/r.html", "m.onnx"])
def test_evaluate_refuses_a_bad_report_path_before_any_work(report, tmp_path, capsys):
    words = ["evaluate", "no.toml", str(tmp_path / "m.onnx"), "--report", str(tmp_path / report)]
    assert main(words) == 2
    assert report in capsys.readouterr().err
