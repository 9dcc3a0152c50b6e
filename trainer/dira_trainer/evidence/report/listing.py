"""The scenario as the report lists it: every value that the figures rest on."""

import numpy as np

from dira_plant import Channel, Plant, Scenario
from dira_protocol.arrays import Floats
from dira_protocol.layout import on_loss_in_words

CHANNEL_HEADER = (
    "channel",
    "mean delivery",
    "loss in each state",
    "transition",
    "reach",
    "carries",
)
_MOST_ENTRIES = 1024  # of a matrix that is printed whole


def settings(scenario: Scenario) -> list[tuple[str, str]]:
    plant, names = scenario.plant, scenario.plant.sensors.names
    rows = [
        ("Step", f"{plant.dt:g} s"),
        ("States", ", ".join(plant.state_names)),
        ("Measured", ", ".join(names) if plant.estimated else "the whole state, exactly"),
        ("Tracked", ", ".join(names[k] for k in plant.track) or "none"),
        ("Loads", str(plant.E.shape[1] or "none")),
        ("Actuators", ", ".join(plant.actuator_names)),
        ("Input with no packet", on_loss_in_words(plant.hold_steps, plant.plan_steps)),
        ("Delay in steps", str(plant.delay)),
        ("Variants", ", ".join(plant.varied) or "none"),
    ]
    if plant.disturbed:
        rows.insert(5, ("Time to absorb a load", f"{plant.settle_steps * plant.dt:g} s"))
    if plant.wireless:
        rows.insert(3, ("Wireless sensors", ", ".join(plant.wireless_names)))
    if plant.packet_cost:
        rows.append(("Cost of a packet", f"{plant.packet_cost:g}"))
    return rows


def channel_rows(scenario: Scenario) -> list[tuple[str, ...]]:
    return [
        (
            c.name,
            f"{c.delivery:.1%}",
            *_chain(c),
            "all" if c.reach is None else _inline(c.reach),
            c.carries,
        )
        for c in scenario.channels
    ]


def matrices(plant: Plant) -> dict[str, str]:
    """In discrete time, by the names that a scenario gives them."""
    keys = ("A", "B", "C", "loads", "noise", "measurement_noise", "W", "R", "operating_point")
    named = {key: getattr(plant, key) for key in keys}
    for variant in plant.variants:
        named |= {f"A of {variant.name}": variant.A, f"B of {variant.name}": variant.B}
    return {key: _printed(value) for key, value in named.items() if value is not None}


def _chain(channel: Channel) -> tuple[str, str]:
    if channel.replay is not None:
        return f"a log of {len(channel.replay):,} packets", "-"
    return _inline(channel.loss), _inline(channel.transition) if len(channel.loss) > 1 else "-"


def _inline(array: Floats) -> str:
    return "; ".join(" ".join(f"{v:.4g}" for v in row) for row in np.atleast_2d(array))


def _printed(matrix: Floats) -> str:
    if matrix.ndim == 2 and len(matrix) > 1 and np.array_equal(matrix, _diagonal_part(matrix)):
        return f"diag({_inline(np.diag(matrix))})"
    if matrix.size > _MOST_ENTRIES:
        return f"{' × '.join(map(str, matrix.shape))}, with a norm of {np.linalg.norm(matrix):.6g}"
    return "\n".join("".join(f"{v:z14.7g}" for v in row) for row in np.atleast_2d(matrix))


def _diagonal_part(matrix: Floats) -> Floats:
    return np.diag(np.diag(matrix))
