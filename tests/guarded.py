"""Guarded policies and files with no training, and a Q-network that starves an actuator."""

from dataclasses import replace
from unittest import mock

import numpy as np

from dira_emulator import make_scenario
from dira_trainer.export import model
from dira_trainer.stabilisability.guard import Guard
from dira_trainer.step.guard.policy import GuardedPolicy


def starving(policy, actuator=0):
    """The same policy with a Q-network that gives this actuator a value below all others."""
    weight = policy.network.weight.clone()
    weight[actuator] = 0
    return replace(policy, network=replace(policy.network, weight=weight, learned=None))


def guarded_file(policy, scenario, guard=None, stated=None):
    """`stated` is the guard that its description has, if that is not the one in its graph."""
    guard = guard or Guard.design(scenario, 0)
    with mock.patch.object(model, "_check", lambda *_: []):
        step, metadata = GuardedPolicy(policy, guard), (stated or guard).pack()
        return model.export(step, scenario, "structured", {}, metadata=metadata).data


def pendulums(channels=1, carries="commands", **keys):
    """Two inverted pendulums with angle sensors, plans and a variant, on channels that fade."""
    A, B = np.kron(np.eye(2), [[0, 1], [20, 0]]), np.kron(np.eye(2), [[0], [10]])
    given = {
        "time": "continuous",
        "dt": 0.02,
        "C": np.eye(4)[::2],
        "noise": [1e-9, 4e-4] * 2,
        "measurement_noise": 1e-6,
        "on_loss": "plan",
        "plan_steps": 4,
        "variants": [{"name": "long", "A": np.where(A == 20, 17, A), "B": 0.85 * B}],
    }
    fades = {"transition": [[0.95, 0.05], [0.5, 0.5]], "loss": [0.01, 0.8], "carries": carries}
    given = {key: value for key, value in (given | keys).items() if value is not None}
    return make_scenario(A, B, W=[100, 1] * 2, R=1, channels=[fades] * channels, **given)
