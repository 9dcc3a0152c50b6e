from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import rigs
from dira_plant.actuated_plant import ActuatedPlant
from dira_plant.dynamics import LinearDynamics
from dira_trainer.stabilisability import check, fading, fewest, verdict
from dira_trainer.stabilisability.certificate import ClosedLoop, MeanSquareTest
from dira_trainer.stabilisability.compensator import Compensator
from dira_trainer.stabilisability.finding import judge
from dira_trainer.stabilisability.jump_system import JumpSystem, Units
from dira_trainer.stabilisability.proofs import disprove, unstable_parts
from dira_trainer.stabilisability.search import Search

DOUBLING = rigs.plant(2, 1)
SHARED_INPUT = rigs.plant(np.diag([1.3, 1.2]), [[1], [1]])


@pytest.fixture(autouse=True)
def small_budgets(monkeypatch):
    """A search that finds nothing uses its whole budget."""
    monkeypatch.setattr(verdict, "BUDGET", 2e10)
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


@pytest.mark.parametrize("delay", [0, 2])
@pytest.mark.parametrize("queue", [{}, {"hold_steps": 1}, {"hold_steps": 3}, {"plan_steps": 3}])
@pytest.mark.filterwarnings("ignore:divide by zero")  # with no noise, regret has no unit
def test_the_jump_system_follows_the_simulators_physics(delay, queue):
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(3, 3)) / 2, rng.normal(size=(3, 3))
    plant = rigs.plant(A, B, inputs_per_actuator=(2, 1), delay=delay, noise=[[0] * 3] * 3, **queue)
    system = JumpSystem.of(plant, plant.packet_life)
    actuated, z = ActuatedPlant(plant, LinearDynamics(plant, 1, 0)), np.zeros(len(system.F))
    for reached in rng.random((40, 2)) < 0.3:
        sent = rng.normal(size=(plant.plan_steps, 3))
        actuated.step(sent[None], reached[None])
        change = np.resize(sent, len(system.Q)) - system.Q @ z
        z = system.F @ z + system.G @ (reached[system.actuator] * change)
        assert system.H @ z == pytest.approx(actuated.state[0])


def second_moment_radius(plant, certificate):
    """By enumerating every channel state and every pattern of losses, in Kronecker form."""
    channels, compensator = certificate.channels, certificate.compensator
    chain = fading.joint_chain(channels, plant)
    loop = ClosedLoop(plant, compensator, chain)
    states = list(product(*(range(len(c.loss)) for c in channels)))
    moves = [
        [
            np.prod([c.transition[a, b] for c, a, b in zip(channels, s, t, strict=True)])
            for s in states
        ]
        for t in states
    ]
    size = len(loop.mean()) ** 2
    whole = np.eye(len(states) * size)
    for row, jumps in zip(compensator.schedule[:, compensator.used], loop.jumps, strict=True):
        blocks = np.zeros((len(states), size, size))
        for (k, s), arrived in product(enumerate(states), product((0, 1), repeat=len(channels))):
            chance, came = 1.0, np.eye(plant.nodes + 1)[-1]  # the last flag is a wire's
            for j, (state, i, arrives) in enumerate(zip(s, row, arrived, strict=True)):
                p = (1 - channels[j].loss[state]) * chain.reach[j, i] * (i >= 0)
                chance, came[i] = chance * (p if arrives else 1 - p), max(came[i], arrives)
            commands, readings = (jump.matrix(came[jump.nodes]) for jump in jumps)
            blocks[k] += chance * np.kron(readings @ commands, readings @ commands)
        whole = np.block([[p * b for p, b in zip(to, blocks, strict=True)] for to in moves]) @ whole
    return np.abs(np.linalg.eigvals(whole)).max()


def test_certificates_hold_by_brute_force_and_never_meet_a_proof():
    rng, certificates, proofs = np.random.default_rng(1), 0, 0
    for k in range(36):
        N, wireless = 1 + k % 2, k % 5 == 4
        A, B = 1.1 * rng.normal(size=(2, 2)), rng.normal(size=(2, N))
        sensors = {"C": [[1, 0]], "outputs_per_sensor": (1,), "wireless": (0,)} if wireless else {}
        plant = rigs.plant(A, B, delay=int(k % 3 == 1), hold_steps=int(k % 3 == 2), **sensors)
        channels = [
            rigs.channel([rng.random() / 4, 1], rng.dirichlet((2, 2), 2), rng.uniform(0.7, 1, N))
            for _ in range(1 + k // 18)
        ]
        channels = [replace(each, carries="both") if wireless else each for each in channels]
        found = Search(plant).run(channels, 5e9)
        proof = disprove(plant, unstable_parts(plant), channels)
        assert not (found and proof)
        if found:
            assert second_moment_radius(plant, found) <= found.contraction < 1
        certificates, proofs = certificates + bool(found), proofs + bool(proof)
    assert min(certificates, proofs) >= 5


def test_the_mean_square_test_refuses_a_gain_that_is_stable_only_in_the_mean():
    one = np.ones((1, 1, 1))
    deadbeat = Compensator(JumpSystem.of(DOUBLING, 1), np.zeros((1, 1), int), one[0], -2 * one, one)
    for loss, passes in ((0.24, True), (0.26, False)):
        test = MeanSquareTest(deadbeat, [rigs.channel(loss)])
        assert bool(test.certify(DOUBLING, Units.of(DOUBLING), 1000)) == passes


@pytest.mark.parametrize("seed", range(12))
def test_a_scalar_plant_has_the_verdict_of_its_closed_form(seed):
    """`r a² < 1`, where r is the spectral radius of `transition · diag(loss)`."""
    rng = np.random.default_rng(seed)
    transition, loss = rng.dirichlet((2, 2), 2), np.sort(rng.random(2))
    critical = np.abs(np.linalg.eigvals(transition * loss)).max() ** -0.5
    for share, expected in ((0.99, "stabilisable"), (1.01, "unstabilisable")):
        plant = rigs.plant(rng.choice([-1, 1]) * share * critical, rng.normal())
        assert judge(plant, [rigs.channel(loss, transition)], 1e10).verdict == expected
