"""The alarms that name a signal, in closed loop on a fake clock."""

import math

import numpy as np
import pytest
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.parser import text_string_to_metric_families

import toy_model
from dira_cli import summaries
from dira_emulator import make_scenario
from dira_runtime.server.metrics import StatusCollector
from server_bench import Bench, ClosedLoop
from wire_rig import REST, model, raised, tanks, tanks_model

NOISE = np.random.default_rng(0).normal(size=(2000, 3)) * 0.1


def rig(**options):
    return ClosedLoop(tanks(), tanks_model(), **options)


def metrics(bench):
    registry = CollectorRegistry()
    registry.register(StatusCollector(bench.status))
    return {f.name: f for f in text_string_to_metric_families(generate_latest(registry).decode())}


def test_a_limit_from_the_scenario_stops_the_commands_and_a_resume_lets_the_loop_recover(caplog):
    keys = {"output_max": (11, 20)}
    loop = ClosedLoop(tanks(**keys), tanks_model(**keys), stop_on_alarm=True)
    loop.x[0] = 1.5
    assert loop.go(1)["stopped"] == "limit"
    assert "limit: 'left' is 11." in caplog.text and "above its limit of 11;" in caplog.text
    loop.x[0] = 3
    loop.go(1)
    assert "ALARM     limit: 'left'" in summaries.headline(loop.request("resume"))
    loop.request("mode", learning=True)
    assert loop.go(60)["stopped"] is None and loop.standing() == []


def test_limits_need_no_estimator_and_noise_on_one_raises_one_alarm():
    bench = Bench(limits={"flow": (-1.0, None)}).join_all()
    for x in REST + NOISE[:100]:
        bench.ask(x)
    assert (bench.standing(), raised(bench.status())) == ([("limit", "flow")], {"limit": 1})
    (sample,) = metrics(bench)["dira_alarm_standing"].samples
    assert sample.labels == {"kind": "limit", "signal": "flow"}
    bench.request("limits", outputs={"flow": [-9, 9], "heat": [None, 19]})
    bench.ask(REST)
    assert bench.standing() == [("limit", "heat")]
    assert bench.request("limits", outputs={"flow": None})["outputs"][1]["min"] == -1
    assert "must be below" in bench.request("limits", outputs={"flow": [1, 0]})["error"]


@pytest.mark.parametrize("reading", [10.003, math.nan])
def test_one_stuck_or_silent_sensor_is_named_until_it_is_taken_out_of_service(reading):
    loop = rig(stop_on_alarm=True)
    loop.go(100)
    assert loop.go(160, lambda y: [reading, y[1]])["stopped"] == "stuck"
    assert loop.standing() == [("stuck", "left")]
    loop.request("sensor", name="left", in_service=False)
    loop.request("resume")
    assert loop.go(250, lambda y: [reading, y[1]])["stopped"] is None


@pytest.mark.parametrize(
    ("heat", "settings", "stuck"),
    [
        (lambda k: 20, {}, False),
        (lambda k: 20 + 0.7**k, {}, False),
        (lambda k: 20 + 0.1 * (k // 180 % 2), {}, False),
        (lambda k: 20 + 0.1 * math.sin(min(k, 200)), {}, True),
        (lambda k: 20 + 0.1 * math.sin(min(k, 200)), {"stuck_steps_of": {"heat": 0}}, False),
        (lambda k: 21, {}, True),
    ],
    ids=["constant", "converged", "coarse", "halted", "exempt", "stuck off target from the start"],
)
def test_a_signal_that_is_rightly_constant_is_not_stuck(heat, settings, stuck):
    bench = Bench(**settings).join_all()
    for k, x in enumerate(REST + NOISE[:700]):
        bench.ask([*x[:2], heat(k)])
    assert raised(bench.status()) == ({"stuck": 1} if stuck else {})


@pytest.mark.parametrize(
    ("step", "off", "alarms"), [(1, 0.4, False), (1, 1.4, True), (1e-3, 0.4, True)]
)
def test_coarse_sensors_may_rest_within_a_step_of_their_targets(step, off, alarms):
    bench = Bench().join_all()
    for k in range(250):
        bench.ask(REST + step * (off + (k < 80) * (k % 2)))
    assert bool(raised(bench.status())) == alarms
    bench.request("setpoint", states={"level": 8})
    for _ in range(50):  # a new target has its own time to be answered
        bench.ask(REST + step * off)
    assert alarms or not raised(bench.status())


def test_loads_moves_and_a_weak_pump_raise_no_alarm_but_a_shaking_level_is_a_misfit():
    loop = rig()
    loop.B, loop.load[0] = 0.8 * loop.B, 1
    loop.go(300)
    loop.request("reference", outputs={"right": 13})
    assert raised(loop.go(400)) == {}
    shake = iter(NOISE)
    loop.go(260, lambda y: y + next(shake)[:2] * [0, 2])
    assert ("misfit", "right") in loop.standing()
    assert loop.go(300)["alarm"] is None


@pytest.mark.parametrize("falls_at", [0, 300])
def test_one_of_six_pendulums_that_hangs_upside_down_is_named(falls_at):
    names = [f"{part}{k}" for k in range(6) for part in ("angle", "rate")]
    A, B = np.kron(np.eye(6), [[1, 0.02], [0.3, 1]]), np.kron(np.eye(6), [[0], [0.02]])
    case = make_scenario(A, B, noise=1e-4, W=1, R=0.1, channels=[0], state_names=names)
    bench = Bench(toy_model.build(case)).join_all()
    usual = np.random.default_rng(0).normal(0, case.plant.perfect_network.state_scale, (900, 12))
    for k, x in enumerate(usual):
        x[6] += math.pi * (k >= falls_at)
        bench.ask(x)
    assert bench.standing() == [("off_target", "angle3")]


def test_a_reference_out_of_reach_is_reported_and_stops_nothing(caplog):
    loop = rig(stop_on_alarm=True)
    loop.request("reference", outputs={"right": 30})
    status = loop.go(150)
    assert ("right" in status["unreachable"], status["stopped"]) == (True, None)
    assert "'right' cannot reach 30" in caplog.text
    assert "'right' cannot reach its reference" in summaries.headline(status)
    status["channels"][0]["quality"] = 0.01
    assert "seems to deliver next to nothing" in summaries.headline(status)
    assert metrics(loop)["dira_reference_unreachable"].samples[1].value == 1
    loop.request("reference", outputs={"right": 12.5})
    status = loop.go(150)
    assert status["unreachable"] == [] and status["estimate"]["right"] == pytest.approx(12.5, 0.01)


def test_the_runaway_limit_tightens_again_after_a_move_and_an_unknown_deviation_is_null():
    bench = Bench().join_all()
    bench.request("setpoint", states={"level": 1005})
    for k, x in enumerate(REST + NOISE[:650]):
        bench.ask(x + np.array([1000 * (1 - 0.8**k), 0, 0]))
        assert k != 150 or bench.status()["deviation"] is None
    assert raised(bench.status()) == {} and 0.3 < bench.status()["deviation"] < 3
    bench.ask(REST + np.array([1100, 0, 0]))
    assert bench.standing() == [("runaway", "level")]


def test_a_slow_approach_to_a_far_set_point_is_no_alarm_and_fails_no_trial():
    bench = Bench().join_all()
    bench.swap(model(gain=0.5))
    bench.request("setpoint", states={"level": 105})
    for k, x in enumerate(REST + NOISE[:1200]):
        bench.ask(x + np.array([min(100, k / 10), 0, 0]))
    assert raised(bench.status()) == {} and bench.status()["model"]["rollbacks"] == 0


def test_only_a_summary_has_quantiles_as_promtool_demands():
    loop = rig()
    loop.go(3)
    families = metrics(loop).values()
    assert [f.type for f in families if any("quantile" in s.labels for s in f.samples)] == [
        "summary"
    ]


def test_a_far_start_is_no_runaway_even_if_its_first_reading_is_missing():
    loop = rig()
    loop.x[0] = 8
    loop.go(2, lambda y: [math.nan, y[1]])
    assert raised(loop.go(60)) == {}


def test_a_plant_that_swings_as_it_runs_away_is_one_alarm_with_its_present_value():
    bench = Bench(limits={"level": (None, 6)}).join_all()
    for k in range(250):
        bench.ask(REST + np.array([min(k, 150) ** 2 * math.sin(k / 3), 0, 0]))
    bench.ask([4321, -1, 20])
    assert [bench.status()["alarms"][kind] for kind in ("runaway", "limit")] == [1, 1]
    texts = {alarm["kind"]: alarm["text"] for alarm in bench.status()["standing_alarms"]}
    assert "'level' is 4321," in texts["runaway"] and "'level' is 4321," in texts["limit"]


def test_an_operator_s_reference_or_set_point_past_an_alarm_limit_is_refused():
    keys = {"output_max": (11, 20)}
    bench = Bench(tanks_model(**keys), limits={"right": (11.5, None)}).join_all()
    for moves, cause in [
        ({"left": 30}, "'left' at 30 is above its alarm limit of 11"),
        ({"left": 10.5, "right": 11}, "'right' at 11 is below its alarm limit of 11.5"),
    ]:
        assert bench.request("reference", outputs=moves)["error"] == cause
    assert bench.status()["reference"] == {"left": 10, "right": 12}
    bench = Bench(limits={"level": (0, 8)}).join_all()
    assert "alarm limit of 8" in bench.request("setpoint", states={"level": 9})["error"]


@pytest.mark.parametrize("from_plant", [True, False])
def test_a_reference_that_lies_past_a_limit_is_approached_only_that_far(from_plant, caplog):
    loop = rig()
    loop.request("reference", outputs={"left": 12})
    loop.request("limits", outputs={"left": [None, 11]})
    status = loop.go(150, reference=lambda k: [30, 12] if from_plant else None)
    assert loop.y[0] == pytest.approx(11, abs=0.06) and status["unreachable"] == ["left"]
    assert "which is past its limit of 11" in caplog.text


def two_carts(C):
    """The first may drift away, and the second is tracked."""
    names = {"state_names": ["free", "tied"], "output_names": ["a", "b", "spare"]}
    keys = {"C": C, "measurement_noise": 1e-4, "track": [1], "loads": [[0], [1]]} | names
    A = np.diag([1.01, 0.9])
    return make_scenario(A, np.eye(2), noise=1e-4, W=1, R=1, channels=[0, 0], **keys)


@pytest.mark.parametrize(
    ("spare", "needed", "lost"),
    [([0, 1], "a", "the unstable mode of 'free'"), ([1, 0], "b", "the tracked output 'b'")],
)
def test_a_sensor_that_alone_shows_something_stays_in_and_its_silence_names_that(
    spare, needed, lost
):
    case = two_carts([[1, 0], [0, 1], spare])
    loop = ClosedLoop(case, toy_model.build(case, stored=True), runaway=1e9, off_target=0)
    assert lost in loop.request("sensor", name=needed, in_service=False)["error"]
    other = "b" if needed == "a" else "a"
    assert "error" not in loop.request("sensor", name=other, in_service=False)
    assert "must stay in service" in loop.request("sensor", name="spare", in_service=False)["error"]
    status = loop.go(130, lambda y: np.where(np.arange(3) == "ab".index(needed), math.nan, y))
    (alarm,) = status["standing_alarms"]
    assert alarm["signal"] == needed and "no reading" in alarm["text"] and lost in alarm["text"]
