"""What is refused in a model's bytes before ONNX Runtime sees them."""

import json
from dataclasses import asdict

import onnx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import wire_rig
from dira_protocol import InputError, model_file
from dira_runtime import Controller


def resealed(model, info=None):
    metadata = {entry.key: entry.value for entry in model.metadata_props}
    metadata |= {model_file.INFO_KEY: json.dumps(info)} if info else {}
    onnx.helper.set_model_props(model, metadata | {model_file.CHECKSUM_KEY: model_file.UNSEALED})
    return model_file.seal(model.SerializeToString())


def ways_to_a_tensor(kind, path=(), seen=()):
    """From onnx's own schema, so that none is forgotten. Each passes through two graphs at most."""
    if kind.name == "TensorProto":
        yield path
    elif seen.count(kind.name) < 2:
        for field in kind.fields:
            if field.message_type:
                yield from ways_to_a_tensor(
                    field.message_type, (*path, field.name), (*seen, kind.name)
                )


@pytest.mark.parametrize("mark", ["data_location", "external_data"])
def test_weights_from_another_file_are_refused_wherever_they_hide(mark):
    ways = list(ways_to_a_tensor(onnx.ModelProto.DESCRIPTOR))
    assert ("functions", "node", "attribute", "g", "sparse_initializer", "values") in ways
    for way in ways:
        place = model = onnx.ModelProto()
        for name in way:
            place = getattr(place, name)
            place = place.add() if hasattr(place, "add") else place
        if mark == "data_location":
            place.data_location = onnx.TensorProto.EXTERNAL
        else:
            place.external_data.add(key="location", value="weights.bin")
        with pytest.raises(InputError, match="takes weights from another file"):
            model_file.read_info(resealed(model), "model")


@settings(derandomize=True, deadline=None, database=None, max_examples=100)
@given(st.data())
def test_a_sealed_description_with_any_value_in_any_place_loads_or_is_refused(data):
    whole = wire_rig.tanks_model()
    info = asdict(model_file.read_info(whole, "model"))
    table = data.draw(st.sampled_from([info, info["layout"], info["examples"][0]]))
    table[data.draw(st.sampled_from(sorted(table)))] = data.draw(wire_rig.JSON_VALUES)
    try:
        controller = Controller(resealed(onnx.load_from_string(whole), info))
    except InputError as error:
        assert str(error)
    else:
        assert len(controller.info.measured_scale) == len(controller.step([10, 12]).control)


@pytest.mark.parametrize(
    "change",
    [
        lambda info: info["layout"].update(tracked=[]),
        lambda info: info["examples"][0].update(control=[2**64, 0]),
        lambda info: info.update(output_scale=[0, 1]),
    ],
)
def test_a_sealed_description_that_is_not_its_graph_s_is_refused(change):
    whole = wire_rig.tanks_model()
    change(info := asdict(model_file.read_info(whole, "model")))
    with pytest.raises(InputError):
        Controller(resealed(onnx.load_from_string(whole), info))
