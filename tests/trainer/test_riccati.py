from itertools import product

import numpy as np
import pytest
import scipy.linalg

from dira_trainer.control.law import control_law
from dira_trainer.control.riccati import solve_lossy_riccati

OWNER = np.array([0, 0, 1, 2])


def system(seed, radius=1.1):
    rng = np.random.default_rng(seed)
    A, B, root = rng.normal(size=(5, 5)), rng.normal(size=(5, 4)), rng.normal(size=(4, 4))
    return A * radius / np.abs(np.linalg.eigvals(A)).max(), B, np.eye(5), root @ root.T


def outcomes(q, owner=OWNER):
    """Every Δ, with its chance."""
    for delta in map(np.array, product([0, 1], repeat=len(q))):
        yield np.where(delta, q, 1 - q).prod(), np.diag(delta[owner])


def enumerated(H, q):
    """The matrix that takes g to minus the best control."""
    mean = sum(p * D for p, D in outcomes(q))
    return np.linalg.pinv(sum(p * D @ H @ D for p, D in outcomes(q))) @ mean


def assert_solves(K, A, B, W, R, q):
    gain = enumerated(R + B.T @ K @ B, q) @ B.T @ K @ A
    loops = [(p, A - B @ D @ gain, D @ gain) for p, D in outcomes(q)]
    cost = W + sum(p * (F.T @ K @ F + L.T @ R @ L) for p, F, L in loops)
    np.testing.assert_allclose(cost, K, atol=1e-8 * K.max())
    assert np.abs(np.linalg.eigvals(sum(p * np.kron(F, F) for p, F, _ in loops))).max() < 1


def one_input(poles, rate, **options):
    n = len(poles)
    problem = np.diag(poles), np.ones((n, 1)), np.eye(n), np.eye(1), np.array([0])
    return solve_lossy_riccati(*problem, np.array([rate]), **options)


@pytest.mark.parametrize("seed", range(5))
def test_full_delivery_is_the_ordinary_equation(seed):
    problem = system(seed, radius=1.8)
    K = solve_lossy_riccati(*problem, OWNER, np.ones(3)).K
    np.testing.assert_allclose(K, scipy.linalg.solve_discrete_are(*problem), rtol=1e-7)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("q", [[0.9, 0.5, 0.7], [0.8, 0.0, 1.0], [0.2, 0.15, 0.2]])
@pytest.mark.parametrize("weights", ["definite", "singular W", "zero R"])
def test_solution_holds_under_enumeration_of_the_losses(seed, q, weights):
    A, B, W, R = system(seed)
    W = np.diag([1.0, 0, 0, 0, 0]) if weights == "singular W" else W
    R = 0 * R if weights == "zero R" else R
    assert_solves(solve_lossy_riccati(A, B, W, R, OWNER, np.array(q)).K, A, B, W, R, np.array(q))


@pytest.mark.parametrize("poles", [[2.0], [1.3, 1.2], [1.5, -1.1, 0.5], [1.01, 0.99], [30.0, 0.1]])
@pytest.mark.parametrize("gap", [1e-3, 1e-6])
def test_critical_rate_for_one_input(poles, gap):
    critical = 1 - 1 / np.prod([p**2 for p in poles if abs(p) > 1])
    assert one_input(poles, critical + gap).status == "converged"
    below = one_input(poles, critical - gap)
    assert (below.status, below.K) == ("diverged", None)


def test_slow_convergence_reaches_the_closed_form():
    q = 0.75 + 1e-6  # K = 1 + 4K − 4qK²/(1 + K)
    expected = np.roots([4 * q - 3, -4, -1]).max()
    assert one_input([2.0], q).K[0, 0] == pytest.approx(expected, rel=1e-4)


def test_the_critical_rate_itself_has_no_solution():
    assert one_input([2.0], 0.75).K is None


def test_lemma_1_of_the_paper_is_no_certificate():
    assert np.sqrt(1 - 0.5) * 1.3 < 1
    assert one_input([1.3, 1.2], 0.5).status == "diverged"


def test_no_delivery_leaves_the_open_loop():
    assert one_input([0.999], 0.0).K[0, 0] == pytest.approx(1 / (1 - 0.999**2))
    assert one_input([1.001], 0.0).status == "diverged"


def test_a_solution_that_does_not_stabilise_is_not_returned():
    one = np.eye(1)
    solution = solve_lossy_riccati(2 * one, one, 0 * one, one, np.array([0]), np.array([0.9]))
    assert solution.status == "undecided"


def test_a_finely_sampled_plant_is_slow_but_converges():
    A, B = np.eye(3) + 1e-4 * np.eye(3, k=1), np.array([[0], [0], [1e-4]])
    W, R = np.diag([1.0, 0, 0]), np.eye(1)
    K = solve_lossy_riccati(A, B, W, R, np.array([0]), np.ones(1)).K
    np.testing.assert_allclose(K, scipy.linalg.solve_discrete_are(A, B, W, R), rtol=1e-5)


@pytest.mark.parametrize("size", [1e-6, 1e9])
def test_the_start_changes_nothing(size):
    start = size * np.eye(2)
    expected = one_input([1.3, 1.2], 0.6).K
    np.testing.assert_allclose(one_input([1.3, 1.2], 0.6, start=start).K, expected, rtol=1e-7)
    assert one_input([1.3, 1.2], 0.58, start=start).status == "diverged"


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("rate", "status"), [(0.9, "converged"), (0.1, "diverged")])
def test_units_do_not_matter(seed, rate, status):
    A, B, W, R = system(seed, radius=1.5)
    rng, rates = np.random.default_rng(seed), np.full(3, rate)
    x, u = 10 ** rng.uniform(-7, 7, (5, 1)), 10 ** rng.uniform(-7, 7, (4, 1))
    plain = solve_lossy_riccati(A, B, W, R, OWNER, rates)
    scaled = solve_lossy_riccati(
        x * A / x.T, x * B / u.T, 1e-9 * W / x / x.T, 1e-9 * R / u / u.T, OWNER, rates
    )
    assert plain.status == scaled.status == status
    if status == "converged":
        np.testing.assert_allclose(1e9 * x * scaled.K * x.T, plain.K, rtol=1e-7)


def test_rates_must_be_chances():
    with pytest.raises(ValueError, match="from 0 to 1"):
        one_input([2.0], np.nan)


def test_control_law_is_the_best_under_enumeration_of_the_losses():
    _, B, _, R = system(0)
    rng, H = np.random.default_rng(1), R + B.T @ B
    g, q = rng.normal(size=(6, 5, 4)), rng.choice([0, 0, 0.3, 0.9, 1], size=(6, 5, 3))
    u = control_law(H, g, OWNER, q)
    for k in np.ndindex(6, 5):
        np.testing.assert_allclose(u[k], -enumerated(H, q[k]) @ g[k], atol=1e-12)
        np.testing.assert_allclose(u[k], control_law(H, g[k], OWNER, q[k]), atol=1e-12)
    assert not u[q[..., OWNER] == 0].any()


@pytest.mark.parametrize(
    ("rate", "status"), [(0.9, "converged"), (0.56, "converged"), (0.5, "diverged")]
)
def test_a_large_sparse_plant_matches_its_parts(rate, status):
    poles, identity = np.linspace(0.1, 1.5, 120), np.eye(120)  # the critical rate is 0.5556
    problem = np.diag(poles), identity, identity, identity
    solution = solve_lossy_riccati(*problem, np.arange(120), np.full(120, rate))
    assert solution.status == status
    if status == "converged":
        parts = [np.roots([1 - a * a * (1 - rate), -a * a, -1]).max() for a in poles]
        np.testing.assert_allclose(solution.K, np.diag(parts), rtol=1e-7)
