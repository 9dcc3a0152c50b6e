"""What `Controller` refuses, and that a refusal changes nothing."""

import json

import numpy as np
import onnx
import pytest

import rigs
import toy_model
import wire_rig
from dira_protocol import model_file
from dira_runtime import Controller


@pytest.fixture(scope="module")
def data():
    plant = rigs.plant([[1.0, 0.1], [0.0, 0.9]], np.eye(2), operating_point=[3.0, 0.0])
    return toy_model.build(rigs.scenario(plant, rigs.channel(0.1), rigs.channel(0.2)))


def resealed(data, change):
    model = onnx.load_from_string(data)
    metadata = {entry.key: entry.value for entry in model.metadata_props}
    change(model, metadata)
    onnx.helper.set_model_props(model, metadata | {model_file.CHECKSUM_KEY: model_file.UNSEALED})
    return model_file.seal(model.SerializeToString())


@pytest.mark.parametrize(
    ("x", "keywords", "message"),
    [
        ([1.0], {}, r"shape \(1,\)"),
        ([[1.0, 2.0]], {}, r"shape \(1, 2\)"),
        ([1.0, np.nan], {}, "not finite at index 1"),
        ([np.inf, -np.inf], {}, "not finite at index 0"),
        (["1", "2"], {}, "real numbers"),
        ([1j, 0], {}, "real numbers"),
        ([1, 2], {"schedule": [0, 2]}, "from -1"),
        ([1, 2], {"schedule": [0.0, 1.0]}, "whole numbers"),
        ([1, 2], {"channels": [True]}, "2 flags"),
        ([1, 2], {"actuators": [2, 0]}, "2 flags"),
        ([1, 2], {"skipped": -1}, "skipped"),
        ([1, 2], {"setpoint": [3.0, 1.0], "skipped": 2}, "no equilibrium"),
    ],
)
def test_a_bad_step_is_refused_and_leaves_no_trace(data, x, keywords, message):
    disturbed, calm = Controller(data), Controller(data)
    for controller in (disturbed, calm):
        controller.step([4.0, 1.0])
    with pytest.raises(ValueError, match=message):
        disturbed.step(x, **keywords)
    assert disturbed.step([2, 1]).control.tolist() == calm.step([2, 1]).control.tolist()


def test_a_keyword_holds_for_one_step_and_decisions_are_not_overwritten(data):
    controller = Controller(data)
    idle = controller.step([4.0, 1.0], actuators=[False, False])
    assert (controller.step([4.0, 1.0]).schedule >= 0).all()
    assert idle.schedule.tolist() == [-1, -1]


def test_every_flipped_byte_and_every_cut_is_refused(data):
    for at in np.random.default_rng(0).choice(len(data), 300, replace=False):
        for damaged in (data[:at], data[:at] + bytes([data[at] ^ 16]) + data[at + 1 :]):
            with pytest.raises(ValueError, match=r"^m\.onnx: (damaged|not a)"):
                Controller(damaged, "m.onnx")


def test_a_foreign_or_too_new_file_is_refused_by_cause(data):
    foreign = onnx.load_from_string(data)
    del foreign.metadata_props[:]
    with pytest.raises(ValueError, match="not a DIRA model"):
        Controller(foreign.SerializeToString())
    with pytest.raises(ValueError, match=r"too new \(model format 2"):
        Controller(resealed(data, lambda _, keys: keys.update({model_file.FORMAT_KEY: "2"})))


def test_a_sealed_graph_with_other_tensors_is_refused(data):
    def rename(model, _):
        for node in model.graph.node:
            node.output[:] = [name.replace("schedule", "plan") for name in node.output]
            node.input[:] = [name.replace("schedule", "plan") for name in node.input]
        for output in model.graph.output:
            output.name = output.name.replace("schedule", "plan")

    with pytest.raises(ValueError, match="its graph has no 'schedule'"):
        Controller(resealed(data, rename))


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(ValueError, match=r"absent\.onnx: cannot read it"):
        Controller.load(tmp_path / "absent.onnx")


def described(change):
    """A model whose description was changed, as by a later release."""
    model = onnx.load_from_string(wire_rig.model())
    metadata = {entry.key: entry.value for entry in model.metadata_props}
    change(info := json.loads(metadata[model_file.INFO_KEY]))
    changed = {model_file.INFO_KEY: json.dumps(info), model_file.CHECKSUM_KEY: model_file.UNSEALED}
    onnx.helper.set_model_props(model, metadata | changed)
    return model_file.seal(model.SerializeToString())


def test_unknown_keys_of_a_description_are_passed_over():
    def add_keys(info):
        for table in (info, info["layout"], info["examples"][0]):
            table["colour"] = "blue"

    assert Controller(described(add_keys)).info == Controller(wire_rig.model()).info


def test_a_feature_that_cannot_be_served_is_refused_by_name():
    with pytest.raises(ValueError, match="it needs 'telepathy', which this release cannot serve"):
        Controller(described(lambda info: info.update(requires=["telepathy"])))
