from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import rigs
from dira_plant.actuated_plant import ActuatedPlant
from dira_plant.dynamics import LinearDynamics
from dira_trainer.stabilisability import check, fading, fewest, verdict
from dira_trainer.stabilisability.certificate import contraction
from dira_trainer.stabilisability.jump_system import Loop, scaled
from dira_trainer.stabilisability.proofs import disprove, unstable_parts
from dira_trainer.stabilisability.search import Search

DOUBLING = rigs.plant(2, 1)
SHARED_INPUT = rigs.plant(np.diag([1.3, 1.2]), [[1], [1]])


@pytest.fixture(autouse=True)
def small_budgets(monkeypatch):
    """A search that finds nothing uses its whole budget."""
    monkeypatch.setattr(verdict, "_BUDGET", 1e10)
    monkeypatch.setattr(fewest, "_TRIAL_BUDGET", 2e9)


def checked(plant, *channels):
    return check(rigs.scenario(plant, *channels))


def gilbert(loss, burst):
    enter = loss / (1 - loss) / burst
    return rigs.channel([0, 1], [[1 - enter, enter], [1 / burst, 1 - 1 / burst]])


@pytest.mark.parametrize(
    ("loss", "expected"),
    [
        (0, "stabilisable"),
        (0.2, "stabilisable"),
        (0.2499, "stabilisable"),
        (0.25, "unknown"),
        (0.2501, "unstabilisable"),
        (0.3, "unstabilisable"),
        (1, "unstabilisable"),
    ],
)
def test_a_doubling_state_has_a_critical_loss_of_a_quarter(loss, expected):
    assert checked(DOUBLING, rigs.channel(loss)).verdict == expected


def test_lemma_1_would_pass_a_plant_that_cannot_be_stabilised():
    result = checked(SHARED_INPUT, rigs.channel(0.5))
    assert result.lemma_1 == pytest.approx(1.3 * 0.5**0.5)
    assert result.verdict == "unstabilisable"


def test_two_modes_on_one_input_have_the_known_critical_loss():
    critical = 1 / (1.3 * 1.2) ** 2
    assert checked(SHARED_INPUT, rigs.channel(critical + 0.002)).verdict == "unstabilisable"
    assert checked(SHARED_INPUT, rigs.channel(critical - 0.01)).verdict == "stabilisable"


def test_fades_defeat_a_plant_at_a_mean_loss_that_is_harmless_without_them():
    assert checked(DOUBLING, rigs.channel(0.05)).verdict == "stabilisable"
    assert checked(DOUBLING, gilbert(0.05, burst=1.33)).verdict == "stabilisable"
    assert checked(DOUBLING, gilbert(0.05, burst=1.34)).verdict == "unstabilisable"


def test_a_state_that_the_chain_has_left_for_good_does_not_count():
    channel = rigs.channel([1, 0.1], [[0.9, 0.1], [0, 1]])
    assert checked(DOUBLING, channel).verdict == "stabilisable"


def test_the_fewest_channels_and_the_limiting_actuator():
    plant = rigs.plant(np.diag([0.5, 3, 1.1]), np.eye(3))
    few, many = (checked(plant, *[rigs.channel(0.4)] * count) for count in (1, 6))
    assert (few.verdict, many.verdict) == ("unstabilisable", "stabilisable")
    for result in (few, many):  # 0.4² × 9 > 1 > 0.4³ × 9
        assert result.fewest_channels == result.fewest_certified == 3
        assert result.limiting_actuator == "a1"


def test_an_actuator_out_of_reach_is_named_and_no_copy_of_the_channel_helps():
    result = checked(rigs.plant(np.diag([1.5, 1]), np.eye(2)), rigs.channel(0.01, reach=[1, 0]))
    assert (result.verdict, result.limiting_actuator) == ("unstabilisable", "a1")
    assert result.fewest_channels is None


def test_a_weak_path_from_an_actuator_in_reach_is_still_a_path():
    plant = rigs.plant([[1.5, 0], [1e-2, 1.1]], np.eye(2))
    assert checked(plant, rigs.channel(0.01, reach=[1, 0])).verdict == "stabilisable"


def test_the_schedule_follows_the_reach():
    channels = rigs.channel(0.1, reach=[0, 1]), rigs.channel(0.1, reach=[1, 0])
    result = checked(rigs.plant(2 * np.eye(2), np.eye(2)), *channels)
    assert {tuple(row) for row in result.schedule} == {(1, 0)}


def test_a_stable_plant_needs_no_channel_and_an_integrator_does():
    stable = checked(rigs.plant([[0.99, 50], [0, 0.9]], [[0], [1]]), rigs.channel(1))
    assert (stable.verdict, stable.fewest_channels) == ("stabilisable", 0)
    assert stable.limiting_actuator is None
    assert checked(rigs.plant(1, 1), rigs.channel(1)).verdict == "unstabilisable"


def test_rounding_does_not_turn_a_chain_of_integrators_into_a_proof():
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]
    plant = rigs.plant(Q @ (np.eye(5) + np.eye(5, k=1)) @ Q.T, Q[:, -1:])
    assert np.abs(np.linalg.eigvals(plant.A)).max() ** 2 * 0.9999 > 1
    assert disprove(plant, unstable_parts(plant), [rigs.channel(0.9999)]) is None


def test_a_delay_is_in_the_certificate_and_unknown_comes_with_simulation():
    late = rigs.plant(2, 1, delay=1)
    assert checked(late, rigs.channel(0.05)).verdict == "stabilisable"
    result = checked(late, rigs.channel(0.2))
    assert result.verdict == "unknown"
    assert [trial.diverged > 0 for trial in result.simulation] == [True, True]


def test_a_hold_is_certified():
    assert checked(rigs.plant(2, 1, hold_steps=10), rigs.channel(0.2)).verdict == "stabilisable"


def test_a_loop_too_large_to_test_is_unknown_and_says_why():
    plant = rigs.plant(1.1 * np.eye(4), np.eye(4), hold_steps=200)
    result = checked(plant, rigs.channel(0.01), rigs.channel(0.01))
    assert result.verdict == "unknown"
    assert "too many to test" in result.reason


def test_a_log_is_judged_with_its_fades_and_the_verdict_says_on_what_it_rests():
    log = np.tile(np.arange(100) >= 5, 20)
    result = checked(DOUBLING, replace(rigs.channel(0.05), replay=log))
    assert result.verdict == "unstabilisable"
    assert "no Markov chain" in result.assumptions[-1]


def test_units_change_nothing():
    A, B = np.array([[1.2, 0.3], [0.1, 1.1]]), np.array([[1, 0.2], [0, 1]])
    x, u = np.array([1e6, 1e-5]), np.array([1e-4, 1e3])
    weights = {"noise": np.diag(0.1 * x**2), "W": np.diag(x**-2), "R": np.diag(0.1 * u**-2)}
    other = rigs.plant(x[:, None] * A / x, x[:, None] * B / u, **weights)
    first, second = (checked(plant, gilbert(0.1, 1.5)) for plant in (rigs.plant(A, B), other))
    assert first.verdict == "stabilisable"
    assert replace(first, lemma_1=second.lemma_1) == second


def step_matrix(loop, delta, gain):
    """The closed loop, for one pattern of deliveries."""
    opened = loop.fixed.copy()
    opened[:, loop.source] += loop.lossy * delta[loop.owner]
    return opened @ np.vstack([np.eye(loop.size), -gain])


@pytest.mark.parametrize("delay", [0, 2])
@pytest.mark.parametrize("hold_steps", [0, 1, 3])
@pytest.mark.filterwarnings("ignore:divide by zero")  # with no noise, regret has no unit
def test_the_linear_loop_follows_the_simulators_physics(delay, hold_steps):
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(3, 3)) / 2, rng.normal(size=(3, 3))
    plant = rigs.plant(A, B, inputs_per_actuator=(2, 1), delay=delay, hold_steps=hold_steps)
    units, quiet = scaled(plant), replace(plant, noise=np.zeros((3, 3)))
    loop, actuated = Loop(plant, units), ActuatedPlant(quiet, LinearDynamics(quiet, 1, 0))
    reached, state = rng.random((40, 2)) < 0.3, np.zeros(loop.size)
    for k, sent in enumerate(rng.normal(size=(40, 3))):
        actuated.step(sent[None] * units.input_unit, reached[k : k + 1])
        both = np.concatenate([state, sent])
        state = loop.fixed @ both + loop.lossy @ (
            reached[k - delay, loop.owner] * both[loop.source]
        )
        assert state[:3] * units.state_unit == pytest.approx(actuated.state[0])


@pytest.mark.parametrize("B", [np.eye(2), [[1, 1], [0, 0]]])
def test_a_gain_never_reads_more_of_the_held_inputs_than_the_state_shows(B):
    plant = rigs.plant([[1.1, 0], [0, 0.5]], B, hold_steps=2)
    loop = Loop(plant, scaled(plant))
    on_slots = loop.realisable(np.arange(1.0, 17).reshape(2, 8))[:, 2:].reshape(2, 3, 2)
    assert (on_slots == on_slots[:, :1]).all()
    assert on_slots.any() == (np.linalg.matrix_rank(B) == 2)


def second_moment_radius(loop, channels, certificate, actuators):
    """By enumerating every channel state and every pattern of losses, in Kronecker form."""
    states = list(product(*(range(len(c.loss)) for c in channels)))
    moves = [
        [
            np.prod([c.transition[a, b] for c, a, b in zip(channels, s, t, strict=True)])
            for s in states
        ]
        for t in states
    ]
    whole = np.eye(len(states) * loop.size**2)
    for row, gain in zip(certificate.schedule, certificate.gains, strict=True):
        blocks = np.zeros((len(states), loop.size**2, loop.size**2))
        for (k, s), arrived in product(enumerate(states), product((0, 1), repeat=len(channels))):
            chance, delta = 1.0, np.zeros(actuators)
            for channel, state, i, arrives in zip(channels, s, row, arrived, strict=True):
                p = (1 - channel.loss[state]) * channel.reach[i] * (i >= 0)
                chance, delta[i] = chance * (p if arrives else 1 - p), max(delta[i], arrives)
            M = step_matrix(loop, delta, gain)
            blocks[k] += chance * np.kron(M, M)
        whole = np.block([[p * b for p, b in zip(to, blocks, strict=True)] for to in moves]) @ whole
    return np.abs(np.linalg.eigvals(whole)).max()


def test_certificates_hold_by_brute_force_and_never_meet_a_proof():
    rng, certificates, proofs = np.random.default_rng(1), 0, 0
    for k in range(36):
        N = 1 + k % 2
        A, B = 1.1 * rng.normal(size=(2, 2)), rng.normal(size=(2, N))
        plant = rigs.plant(A, B, delay=int(k % 3 == 1), hold_steps=int(k % 3 == 2))
        channels = [
            rigs.channel([rng.random() / 4, 1], rng.dirichlet((2, 2), 2), rng.uniform(0.7, 1, N))
            for _ in range(1 + k // 18)
        ]
        found = Search(plant).run(channels, 2e9)
        proof = disprove(plant, unstable_parts(plant), channels)
        assert not (found and proof)
        if found:
            radius = second_moment_radius(Loop(plant, scaled(plant)), channels, found, N)
            assert radius <= found.contraction < 1
        certificates, proofs = certificates + bool(found), proofs + bool(proof)
    assert min(certificates, proofs) >= 5


def test_the_mean_square_test_refuses_a_gain_that_is_stable_only_in_the_mean():
    loop, chain = Loop(DOUBLING, scaled(DOUBLING)), fading.joint_chain([rigs.channel(0.3)], 1)
    deadbeat, q = np.array([[2.0]]), np.array([[0.7]])
    assert contraction(loop, chain, [q], [deadbeat], np.ones((1, 1, 1))) == pytest.approx(1.2)
