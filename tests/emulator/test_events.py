"""Emulated plants with outputs: events, variants, the report, and what counts as divergence."""

import json
from dataclasses import replace

import numpy as np
import pytest

import toy_model
import wire_rig
from dira_cli.main import main
from dira_emulator import Event, Simulator, load_scenario
from dira_emulator.true_plant import TruePlant
from dira_plant.divergence import DIVERGED_REGRET
from dira_protocol import InputError, OperatorClient
from dira_runtime import Controller
from wire_rig import PATIENCE, tanks

TANKS = """
[plant]
dt = 0.02
A = [[0.9, 0, 0.05], [0.02, 0.9, 0], [0, 0, 0.5]]
B = [[0.2, 0], [0, 0.2], [0, 0.1]]
C = [[1, 0, 0], [0, 1, 0]]
loads = [[0.1, 0], [0, 0.1], [0, 0]]
noise = 1e-4
measurement_noise = 1e-4
track = ["left tank", "right"]
state_names = ["left tank", "right", "pipe"]
operating_point = [10, 12, 1]
input_min = -1
input_max = 1
output_max = [10.8, 20]
on_loss = "hold"
hold_steps = 3
delay = 1
[cost]
W = 1
R = 1
[[channel]]
count = 2
loss = 0.2
[[variant]]
name = "worn"
B = [[0.16, 0], [0, 0.2], [0, 0.1]]
"""
SCRIPT = [
    *("10 loads -0.5,0.3", "30 reference left tank=11", "40 sensor right=missing"),
    *("45 sensor left tank=stuck, right=ok", "50 sensor left tank=ok"),
]


def write_tanks(rig):
    rig.scenario.write_text(TANKS)
    scenario = load_scenario(rig.scenario)
    rig.model.write_bytes(toy_model.build(scenario, quality=0.7))
    return scenario


def test_a_scripted_run_of_a_variant_follows_the_simulator(rig, capsys):
    scenario, files = write_tanks(rig), [rig.folder / f"{name}.npy" for name in "xy"]
    words = [rig.scenario, rig.model, "--steps", 100, "--seed", 3, "--variant", "worn"]
    words += ["--states", files[0], "--outputs", files[1], *(f"--at={at}" for at in SCRIPT)]
    assert main(["emulate", *map(str, words), "--processes=1", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)

    simulator = Simulator(replace(scenario, plant=scenario.plant.varied["worn"]), 1, 3)
    controller, states, outputs, outcomes = Controller.load(rig.model), [], [], []
    for k in range(100):
        reference = [11 if k >= 30 else 10, 12]
        simulator.disturb([-0.5, 0.3] if k >= 10 else 0, reference)
        states.append(simulator.state[0])
        outputs.append(y := simulator.outputs[0])
        if 40 <= k < 45:
            y[1] = np.nan
        if 45 <= k < 50:
            y[0] = outputs[45][0]
        steered = np.minimum(reference, [10.8, 20])  # a server stops at the alarm limits
        decision = controller.step(y, reference=steered, sensors=~np.isnan(y))
        outcomes.append(simulator.step(decision.schedule[None], decision.control[None]))
    assert max(o.applied.max() for o in outcomes) == 1
    np.testing.assert_allclose(np.load(files[0]), states, rtol=1e-12)
    np.testing.assert_allclose(np.load(files[1]), outputs, rtol=1e-12)
    assert report["mean_cost"] == pytest.approx(np.mean([o.cost for o in outcomes]))
    errors = np.array(states)[-20:, :2] - [11, 12]
    delivered = np.concatenate([o.delivered for o in outcomes])
    for key, expected in {
        "steady_error": errors.mean(axis=0),
        "rms_error": np.sqrt((errors**2).mean(axis=0)),
        "delivery": delivered.mean(axis=0),
        "quality": [0.7, 0.7],
    }.items():
        assert list(report[key].values()) == pytest.approx(expected), key
    assert any("limit: 'left tank'" in alarm for alarm in report["alarms"])


def test_the_plant_follows_a_reference_that_an_operator_has_set(rig):
    write_tanks(rig)
    rig.serve("--peer-timeout", PATIENCE)
    OperatorClient(rig.address, timeout=PATIENCE).set_reference({"right": 12.5})
    rig.loop("--steps", 100, "--peer-timeout", PATIENCE, "--outputs", rig.folder / "y.npy")
    assert abs(rig.plant.result()["steady_error"]["right"]) < 0.05
    assert np.load(rig.folder / "y.npy")[-20:, 1].mean() == pytest.approx(12.5, abs=0.05)


def test_a_run_away_in_real_time_fails_long_before_it_overflows(tmp_path, capsys):
    files = map(str, wire_rig.write(tmp_path, gain=10))
    assert main(["emulate", *files, "--realtime", "--period=0.05", "--steps=45"]) == 1
    assert "The plant diverged." in capsys.readouterr().out


def regrets(plant, steps, control=lambda x: np.zeros(2)):
    """Until it diverges."""
    seen = []
    while len(seen) < steps and not plant.diverged:
        plant.begin()
        seen.append(plant.advance(control(plant.state)[None], np.ones((1, 2), dtype=bool))[1])
    return seen


def test_a_big_move_is_no_divergence_but_running_away_from_it_is():
    model = tanks(noise=1e-12, measurement_noise=1e-12, input_min=-np.inf, input_max=np.inf).plant
    plant = TruePlant(model, 0, None)
    plant.follow(model.operating_point, np.array([15.0, 12]))
    assert max(regrets(plant, 50)) > DIVERGED_REGRET and not plant.diverged
    assert len(regrets(plant, 50, lambda x: 5 * x[:2])) < 50


def test_a_plant_that_does_not_rest_where_its_model_does_has_not_diverged():
    model = tanks(noise=1e-12, measurement_noise=1e-12).plant

    class Offset:
        def step(self, x, u):
            return x + 0.1 * (model.operating_point + 1 - x)

    plant = TruePlant(model, 0, None, dynamics=Offset)
    assert max(regrets(plant, 50)) > DIVERGED_REGRET and not plant.diverged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"events": [Event(10, loads=[1, 0])]}, "step 10: would never happen"),
        ({"events": [Event(-1)]}, "step must be a whole number"),
        ({"events": [Event(1, loads=[1])]}, "each of the scenario's 2 loads"),
        ({"events": [Event(1, reference={"pipe": 1})]}, "unknown tracked output 'pipe'"),
        ({"events": [Event(1, reference={"left": np.nan})]}, "nan is not a finite number"),
        ({"events": [Event(1, sensors={"left": "stuk"})]}, "did you mean 'stuck'"),
        ({"variant": "worn"}, "unknown variant 'worn'"),
        ({"variant": "worn", "dynamics": object}, "give one of them"),
    ],
)
def test_a_wrong_script_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        TruePlant(tanks().plant, 0, 10, **options)


@pytest.mark.parametrize("text", ["5", "x loads 1", "5 loads a", "5 reference 3", "5 leak 1"])
def test_an_event_that_cannot_be_read_is_refused(text, capsys):
    assert main(["emulate", "rig.toml", "rig.onnx", "--at", text]) == 2
    assert "write a step and then one of these" in capsys.readouterr().err
