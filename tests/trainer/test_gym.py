import subprocess
import sys

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from dira_emulator import make_scenario
from dira_emulator.examples import example_path
from dira_trainer.gym import ChannelEnv, ScheduleEnv

EVERY_FEATURE = {"on_loss": "hold", "hold_steps": 2, "delay": 2, "trim": 3, "operating_point": 7}


def scenario(channels=(0.1, 0.2), A=((1.1, 0.2), (0, 0.9)), **keys):
    return make_scenario(A, [[1, 0.5], [0, 1]], noise=0.1, W=1, R=0.1, channels=channels, **keys)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["dira/Schedule-v0", "dira/Channel-v0"])
def test_gymnasiums_checker_passes_without_a_warning(name):
    for given in (example_path("crazyflie"), scenario(**EVERY_FEATURE), scenario([0.1])):
        check_env(gymnasium.make(name, scenario=given).unwrapped)


@pytest.mark.parametrize("keys", [{}, EVERY_FEATURE])
def test_serving_everyone_without_loss_is_the_perfect_network(keys):
    env = ScheduleEnv(scenario([0.0, 0.0], **keys), max_steps=3000)
    env.reset(seed=0)
    _, rewards, terminated, truncated, infos = zip(
        *(env.step([1, 0]) for _ in range(3000)), strict=True
    )
    assert max(info["regret"] for info in infos) < 1e-20
    assert -np.mean(rewards) == pytest.approx(env.scenario.plant.perfect_network.cost, rel=0.1)
    assert not any(terminated) and truncated.index(True) == 2999


def test_the_observation_shows_an_input_for_as_long_as_it_would_be_held():
    env = ScheduleEnv(scenario([0.0], **EVERY_FEATURE))
    env.reset(seed=0)
    held = [env.step([actuator])[0][2] for actuator in (0, 1, 1)]
    assert held[0] == held[1] != 0 == held[2]


def test_channel_by_channel_is_the_same_loop():
    case = scenario(**EVERY_FEATURE)
    whole, single = ScheduleEnv(case, max_steps=20), ChannelEnv(case, max_steps=20)
    assert (whole.reset(seed=3)[0] == single.reset(seed=3)[0][:4]).all()
    for schedule in np.random.default_rng(0).integers(2, size=(20, 2)):
        halfway, *rest = single.step(schedule[0])
        assert halfway[4:].tolist() == [[0, 1, 0, 0], [1, 0, 0, 0]][schedule[0]]
        assert rest == [0, False, False, {}]
        expected, got = whole.step(schedule), single.step(schedule[1])
        assert got[0].tolist() == [*expected[0], 0, 0, 0, 0] and got[1:4] == expected[1:4]
    assert got[3]


def test_a_runaway_terminates_within_the_observation_space():
    env = ScheduleEnv(scenario([1.0], A=np.eye(2) * 3))
    env.reset(seed=0)
    while not (step := env.step([0]))[2]:
        assert not step[3]
    assert step[0] in env.observation_space
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step([0])


@pytest.mark.parametrize("action", [[0, 2], [0, -1], [0], [0.0, 1.0]])
def test_an_action_outside_the_space_is_refused(action):
    env = ScheduleEnv(scenario())
    env.reset()
    with pytest.raises(ValueError, match="from 0 to 1"):
        env.step(action)


def test_the_environments_need_no_torch():
    code = "import sys, dira_trainer.gym; print({'torch', 'onnx'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("name", ["dira/Schedule-v0", "dira/Channel-v0"])
def test_no_render_mode_is_the_only_one(name):
    assert gymnasium.make(name, scenario=scenario(), render_mode=None).render_mode is None
    with pytest.raises(ValueError, match="render_mode"):
        ChannelEnv(scenario(), render_mode="human")


@pytest.mark.parametrize("keys", [{"C": [[1, 0]]}, {"track": [0]}, {"loads": [[1], [0]]}])
def test_a_plant_with_outputs_is_refused_by_the_key(keys):
    with pytest.raises(ValueError, match=f"plant.{next(iter(keys))}: "):
        ChannelEnv(scenario(**keys))


@pytest.mark.parametrize("key", ["input_rate", "keep_max", "packet"])
def test_limits_and_prices_are_refused_by_the_key(key):
    with pytest.raises(ValueError, match=f"{key}: "):
        ScheduleEnv(scenario(**{key: 1e3}))
