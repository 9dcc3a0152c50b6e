from itertools import product

import numpy as np
import scipy.linalg

import rigs
from dira_trainer.simulation.random_agent import random_agent_rates, random_agent_weights


def test_subsystems_count_whole_even_where_b_has_zeros():
    A = scipy.linalg.block_diag([[0, 1.5], [1.5, 0]], [[0.5, 0], [0, 0.1]])
    B = scipy.linalg.block_diag([[0], [1]], [[0], [1]])
    np.testing.assert_allclose(random_agent_weights(rigs.plant(A, B)), [0.75, 0.25])


def test_without_subsystems_the_touched_states_count():
    plant = rigs.plant(np.diag([1.5, 0.5, 0.1]), [[1, 0], [1, 1], [0, 1]])
    np.testing.assert_allclose(random_agent_weights(plant), [0.75, 0.25])


def test_rates_match_enumeration_of_the_schedules():
    weights, delivery = np.array([0.5, 0.3, 0.2]), np.array([0.9, 0.6])
    expected = [
        sum(
            weights[list(a)].prod() * (1 - (1 - delivery * (np.array(a) == i)).prod())
            for a in product(range(3), repeat=2)
        )
        for i in range(3)
    ]
    np.testing.assert_allclose(random_agent_rates(weights, delivery), expected)
