"""How a scenario differs from the one that a model was trained on."""

import numpy as np

from dira_plant import Channel, Plant, Scenario
from dira_plant.plant import open_sided
from dira_protocol.model_file import ModelInfo
from dira_runtime import Controller
from dira_runtime.input_limits import with_input_limits

_TOLERANCE = 1e-5  # above single precision, and far below any error that matters to a loop
_OTHER_DELIVERY = 0.05  # several times the error of the rate that training measures
SIDES = ("the model", "the scenario")


def differences(controller: Controller, scenario: Scenario) -> list[str]:
    """A sentence for each. The layouts must otherwise match."""
    info, plant = controller.info, scenario.plant
    found = [_matrices(info, plant) if info.plant else _scales(info, plant)]
    found += with_input_limits(controller).departures(scenario.layout, SIDES)
    for key in ("output_min", "output_max"):
        if _given(getattr(info, key)) != _given(list(open_sided(getattr(plant, key)))):
            found.append(f"{key} differs, and a server takes its alarm limits from the model")
    for key in ("keep_min", "keep_max"):
        if _given(getattr(info, key)) != _given(list(open_sided(getattr(plant, key)))):
            found.append(f"{key} differs, and the model keeps to its own")
    sentences = [f"The model was trained on another plant: {text}." for text in found if text]
    return sentences + _channels(info, scenario)


def _channels(info: ModelInfo, scenario: Scenario) -> list[str]:
    sentences = []
    for table, channel in zip(info.training.get("channels", []), scenario.channels, strict=False):
        then, now = (
            c.delivery * (1.0 if c.reach is None else c.reach.mean())
            for c in (Channel.from_table(channel.name, table), channel)
        )
        if abs(then - now) > _OTHER_DELIVERY:
            sentences.append(f"{channel.name!r} delivered {then:.0%} there, and {now:.0%} here")
    listed = "; ".join(sentences[:4]) + "; and more" * (len(sentences) > 4)
    return [f"The model was trained on other channels: {listed}."] if sentences else []


def _matrices(info: ModelInfo, plant: Plant) -> str | None:
    ours, theirs = plant.signature, info.plant
    changed = [key for key in ours | theirs if not _alike(ours.get(key, []), theirs.get(key, []))]
    return f"{', '.join(changed)} differ{'s' * (len(changed) == 1)}" if changed else None


def _alike(ours: list[float], theirs: list[float]) -> bool:
    """The first of a signature's sums is the matrix's size, which bounds the others."""
    if len(ours) != len(theirs):
        return False
    return not ours or np.allclose(ours, theirs, rtol=0, atol=_TOLERANCE * ours[0])


def _scales(info: ModelInfo, plant: Plant) -> str | None:
    """A model with no signature still shows what the perfect network did on its plant."""
    best = plant.perfect_network
    names = ["the perfect network's cost", *(f"the spread of {s!r}" for s in plant.state_names)]
    then = np.array([info.perfect_network_cost, *info.state_scale])
    now = np.array([best.cost, *best.state_scale])
    changed = np.flatnonzero(~np.isclose(then, now, rtol=10 * _TOLERANCE, atol=0))
    if not len(changed):
        return None
    k = changed[0]
    return f"{names[k]} was {then[k]:.5g} there, and is {now[k]:.5g} here"


def _given(limits: list[float | None]) -> dict[int, str]:
    return {k: f"{limit:.6g}" for k, limit in enumerate(limits) if limit is not None}
