"""A policy of the default method with no training at all, for tests of its derived parts."""

from unittest import mock

import numpy as np

from dira_trainer.control.design import Design
from dira_trainer.export import model
from dira_trainer.export.step import tensor
from dira_trainer.step.policy import Derived
from dira_trainer.structured.weights import PolicyFamily, Prior


def untrained(scenario):
    """The look-ahead on the ordinary Riccati solution, told the true channels."""
    design, ones = Design.of(scenario.plant), np.ones(scenario.plant.actuators)
    prior = Prior(design, design.P, ones, ones, np.eye(len(design.A)), exact=False, forecasts=True)
    return PolicyFamily(prior, Derived(scenario.plant, scenario.channels, True)).policy({})


def scrambled(scenario, exact):
    """Every learned weight away from zero, so that each one reaches the file."""
    rng, design = np.random.default_rng(1), Design.of(scenario.plant)
    ones = np.ones(scenario.plant.actuators)
    prior = Prior(design, design.P, ones, ones, np.eye(len(design.A)), exact)
    family = PolicyFamily(prior, Derived(scenario.plant, scenario.channels, tracking=True))
    weights = {k: v + tensor(rng.normal(0, 0.05, v.shape)) for k, v in family.initial(0).items()}
    return family.policy(weights)


def untrained_model(scenario):
    return file_of(untrained(scenario), scenario)


def file_of(policy, scenario):
    """Its file's bytes, without the comparison that takes most of an export's time."""
    with mock.patch.object(model, "_check", lambda *_: []):
        return model.export(policy, scenario, "structured", {}).data
