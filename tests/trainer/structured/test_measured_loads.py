"""A measured load in closed loop: when it acts, and what a faulty sensor of it can do."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import compiled
from cold_room import room
from dira_compiler.batch import CompiledPolicy
from dira_emulator import Simulator
from dira_protocol import InputError, model_file
from dira_runtime import Controller
from dira_trainer.simulation import baselines
from dira_trainer.simulation.model_policy import ModelPolicy

STEPS, SNAP, LATE = 400, 80, 260
K = np.arange(STEPS)
MILD, COLD = np.full(STEPS, 7.5), np.where(K < SNAP, 7.5, -2.5)
NOISE = np.random.default_rng(0).standard_normal(STEPS)


@cache
def in_c():
    return CompiledPolicy(room()[1], single=True)


def run(outdoor, read, policy=None, variant=None):
    """The air's error and the valve, in each step."""
    scenario, policy, rows = room()[0], policy or in_c(), []
    if variant:
        scenario = replace(scenario, plant=scenario.plant.varied[variant])
    simulator = Simulator(scenario, seed=3)
    policy.reset(1)
    for true, value in zip(outdoor, read, strict=True):
        simulator.disturb((true - 7.5) / 10)
        decided = policy.step(simulator.outputs, np.array([[21.0]]), np.array([[value]]))
        valve = simulator.step(*decided).applied[0, 0]
        rows.append((simulator.actuated.exact_outputs[0, 0] - 21, valve))
    return np.array(rows).T


def between(start, end, value, otherwise=COLD):
    return np.where((start <= K) & (end > K), value, otherwise)


def peak(error):
    return np.abs(error).max()


@pytest.mark.parametrize("variant", [None, "draughty"])
def test_a_measurement_halves_the_peak_of_a_cold_snap(variant):
    blind, told = (run(COLD, COLD, ModelPolicy(room(m)[1]), variant)[0] for m in (False, True))
    assert peak(told) < peak(blind) / 2
    assert abs(told[-100:].mean()) < 0.01  # half of the thermometer's noise


def test_the_baselines_are_told_too():
    told, blind = (run(COLD, d, baselines.greedy(room()[0]))[0] for d in (COLD, MILD))
    assert peak(told) < peak(blind) / 2


@compiled.needs_compiler
class TestInSinglePrecision:
    def test_it_decides_as_onnx_runtime_does_through_gaps_and_wild_values(self):
        read = between(150, 160, np.inf, between(90, 104, np.nan, COLD + 0.2 * NOISE))
        assert run(COLD, read) == pytest.approx(run(COLD, read, ModelPolicy(room()[1])), abs=1e-3)

    @pytest.mark.parametrize("gain", [0.6, 1.4])
    def test_a_wrong_scale_and_a_bias_leave_no_steady_error(self, gain):
        assert (
            abs(run(COLD, gain * COLD + 4)[0][-100:].mean()) < 0.01
        )  # half of the thermometer's noise

    @pytest.mark.parametrize(
        "read",
        [
            MILD + 20,
            between(0, 5, 85, MILD),
            between(SNAP, LATE, -127, MILD),
            between(0, LATE, np.nan, MILD - 20),
            between(SNAP, SNAP + 1, 1e300, MILD),
        ],
    )
    def test_a_first_value_or_a_wild_one_moves_nothing(self, read):
        assert run(MILD, read)[1] == pytest.approx(run(MILD, MILD * np.nan)[1], abs=1e-4)

    def test_nothing_moves_when_the_value_goes(self):
        assert run(COLD, between(LATE, STEPS, np.nan)) == pytest.approx(run(COLD, COLD), abs=1e-4)

    @pytest.mark.parametrize("back", [SNAP + 30, LATE])
    def test_a_value_that_comes_back_is_not_counted_twice(self, back):
        never, again = (run(COLD, between(SNAP - 5, end, np.nan))[1] for end in (STEPS, back))
        assert peak(again - never) < 0.03  # the snap takes 0.43 of the valve

    def test_a_slow_sensor_still_acts_at_once(self):
        assert peak(run(COLD, np.where(K % 10, np.nan, COLD))[0]) < 1.1 * peak(run(COLD, COLD)[0])

    def test_a_spike_that_is_believed_does_no_lasting_harm(self):
        spiked = run(COLD, between(SNAP - 40, SNAP - 39, 40))[0]
        assert peak((spiked - run(COLD, COLD)[0])[SNAP:]) < 0.02

    def test_noise_is_smoothed_and_a_snap_is_not(self):
        (error, noisy), (exact, quiet) = run(COLD, COLD + 0.5 * NOISE), run(COLD, COLD)
        raw = 0.5 * (quiet[SNAP] - quiet[SNAP - 1]) / 10
        assert np.std((noisy - quiet)[LATE:]) < raw / 3
        assert peak(error[SNAP:]) < 2 * peak(exact[SNAP:])


def test_the_controller_checks_the_loads_and_says_which_it_goes_by():
    controller = Controller(room()[1])
    for loads in ([3.0], [None], None, [-999]):
        controller.step([21], loads=loads)
    assert (controller.loads_in_force[0], controller.load_age[0]) == pytest.approx((3, 3))
    with pytest.raises(InputError, match=r"loads has shape \(2,\), but the model needs \(1,\)"):
        controller.step([21], loads=[1, 2])
    with pytest.raises(InputError, match="measures no load"):
        Controller(room(False)[1]).step([21], loads=[1])


def test_an_older_runtime_refuses_the_model_by_name(monkeypatch):
    monkeypatch.setattr(model_file, "FEATURES", model_file.FEATURES - {"measured_loads"})
    Controller(room(False)[1])
    with pytest.raises(InputError, match="it needs 'measured_loads'"):
        Controller(room()[1])
