"""The keys of wireless sensors, and their readings in the simulator."""

import numpy as np
import pytest

from dira_emulator import Simulator, load_plant, load_scenario, make_scenario
from dira_emulator.examples import example_path

BOTH = {"loss": 0.2, "carries": "both"}


def rooms(*channels, **keys):
    names = {"state_names": ["hall", "attic", "cellar"], "actuator_names": ["left", "right"]}
    A, B = 0.9 * np.eye(3), [[1, 0], [0, 1], [1, 1]]
    return make_scenario(A, B, noise=1, W=1, R=1, channels=channels or [BOTH], **names | keys)


def test_a_channel_that_carries_readings_makes_the_sensors_wireless():
    layout = rooms(0.1, BOTH | {"carries": " Readings", "count": 2}, wired_sensors="Attic").layout
    assert layout.carries == ("commands", "readings", "readings")
    assert layout.sensors == layout.outputs == ("hall", "attic", "cellar")
    assert layout.wireless == (0, 2) and layout.consistent
    assert rooms(outputs_per_sensor=[2, 1]).layout.sensors == ("s0", "s1")
    assert rooms(outputs_per_sensor=3).plant.sensor_of.tolist() == [0, 0, 0]
    assert rooms(0.1, outputs_per_sensor=[2, 1]).layout == rooms(0.1).layout
    assert rooms(*rooms().channels).layout == rooms().layout


@pytest.mark.parametrize(
    ("channel", "keys", "message"),
    [
        ({"carries": "readings"}, {}, "channel.carries: no channel carries commands"),
        ({"carries": "reading"}, {}, r"channel\[0\].carries: .*did you mean 'readings'"),
        ({"carries": ["commands", "readings"]}, {}, r"channel\[0\].carries: .*'both'"),
        ({"carries": "readings", "reach": 0.5}, {}, r"channel\[0\].reach: is about actuators"),
        ({"reach": [1] * 5}, {}, r"channel\[0\].reach: .*one for each actuator"),
        ({}, {"outputs_per_sensor": [2, 2]}, "outputs_per_sensor: adds up to 4, but there are 3"),
        ({}, {"outputs_per_sensor": [3, 0]}, "outputs_per_sensor: must be a whole number"),
        ({}, {"outputs_per_sensor": 1.5}, "outputs_per_sensor: must be a whole number"),
        ({}, {"outputs_per_sensor": []}, "outputs_per_sensor: "),
        ({}, {"sensor_names": ["a", "b"]}, "sensor_names: has 2 names for 3 sensors"),
        ({}, {"sensor_names": ["a", "b", "left"]}, "sensor_names: 'left' is an actuator's"),
        ({}, {"wired_sensors": ["atic"]}, "wired_sensors: unknown sensor 'atic'; did you mean"),
        ({}, {"wired_sensors": [3]}, "wired_sensors: must be a whole number from 0 to 2"),
        ({}, {"wired_sensors": [True, False, True]}, "wired_sensors: must be a whole number"),
        ({}, {"wired_sensors": [0, "hall"]}, "wired_sensors: names 'hall' twice"),
        ({}, {"wired_sensors": [0, 1, 2]}, "wired_sensors: names every sensor"),
        ({"carries": "commands"}, {"wired_sensors": 0}, "wired_sensors: .*no channel carries"),
        ({}, {"packet": -1}, "cost.packet: is -1"),
        ({}, {"packet": [1, 2]}, "cost.packet: must be a finite number"),
    ],
)
def test_a_wrong_key_is_refused_by_name(channel, keys, message):
    with pytest.raises(ValueError, match=message):
        rooms(BOTH | channel, **keys)


def test_the_plant_alone_has_its_sensors(tmp_path):
    path = example_path("wireless-pendulums")
    layout, text = load_scenario(path).layout, path.read_text("utf-8")
    (tmp_path / "rig.toml").write_text(text.replace("carries", 'log = "absent.csv"\nCarries'))
    assert load_plant(tmp_path / "rig.toml").layout(layout.channels, layout.carries) == layout


def test_a_reading_comes_in_the_step_after_its_poll_on_a_channel_that_carries_it():
    kinds = ({"loss": 0}, {"loss": 0, "carries": "readings"}, BOTH | {"reach": [0.5, 0]})
    case = rooms(*kinds, outputs_per_sensor=[1, 2], wired_sensors=0)
    assert case.mean_delivery == pytest.approx(np.array([[1, 1], [0, 0], [0.4, 0]]))
    simulator = Simulator(case, 2000)

    class Seen:
        def step(self, outputs):
            return np.isfinite(outputs).mean(axis=0)

    assert simulator.consult(Seen()).tolist() == [1, 0, 0]
    for schedule, reached, came in [
        ([0, 3, -1], [1, 0], 1),
        ([3, 1, -1], [0, 0], 0),
        ([-1, -1, 3], [0, 0], 0.8),
        ([1, -1, 0], [0.4, 1], 0),
    ]:
        outcome = simulator.step(np.tile(schedule, (2000, 1)), np.zeros((2000, 2)))
        assert outcome.reached.mean(axis=0) == pytest.approx(reached, abs=0.03)
        assert simulator.consult(Seen()) == pytest.approx([1, came, came], abs=0.03)
