"""K∞ from delivery rates that are weighted by what was at stake: `q_i = E[δ_i v_i] / E[v_i]`.

A scheduler that sees the state serves a link when it matters. Plain averages of δ are therefore
far too gloomy, and often admit no K∞ at all. The rates depend on K∞ in turn, so this iterates.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.linalg
import torch

from dira_plant import Scenario
from dira_protocol.arrays import Floats
from dira_trainer.control.design import Design
from dira_trainer.export.step import tensor
from dira_trainer.step.policy import Derived
from dira_trainer.step.quadratic import STRONG_COUPLING, Quadratic
from dira_trainer.step.schedule.q_network import stakes
from dira_trainer.structured.balance import balanced, trial
from dira_trainer.structured.candidates import BRIEF, assess
from dira_trainer.structured.rollout import Episodes, Window, batch_size
from dira_trainer.structured.settings import StructuredSettings
from dira_trainer.structured.weights import PolicyFamily, Prior

_ROUNDS, _STEPS = 6, 64  # two rounds find the rates, and four average their noise out
_TRIM = 0.995  # stakes are heavy-tailed, and are capped at this quantile
_RETREATS = 4  # halvings, after which the last rates are as near
_NEAR_CRITICAL = 10.0  # times the perfect network's cost, as K∞ forecasts it
_EASINGS = (0.03, 0.1, 0.3)  # shares of the way from the rates to 1
_CAUTIONS = (0.87, 0.75)  # shares of the rates; learning finds what lies between
_NEGLIGIBLE_COUPLING = 0.1  # a radius at which the two savings differ by about its square
_WITH_AN_ESTIMATOR = 50, 800  # steps, to make up for a batch that is a fifth as large
_WORTH_EXACT = 0.01  # of the cost


@torch.no_grad()
def find_prior(
    fitted: Scenario,
    derived: Derived,
    settings: StructuredSettings,
    seed: tuple[int, ...],
    report: Callable[[str], None] = lambda _: None,
) -> Prior:
    """Iterate from the ordinary Riccati solution."""
    design, N = Design.of(fitted.plant), fitted.plant.actuators
    prior = Prior(design, design.P, np.ones(N), np.ones(N), np.eye(len(design.A)), exact=True)
    radius = _form(prior, derived).radius
    exact = radius >= STRONG_COUPLING if settings.saving == "auto" else settings.saving == "exact"
    prior = replace(prior, exact=exact)
    count = batch_size(fitted, exact)
    episodes = Episodes(fitted, derived.blank_memory(count), seed)
    if fitted.plant.disturbed:  # the estimate of the loads has to settle first
        episodes.run(PolicyFamily(prior, derived).policy({}), _STEPS)
    for k in range(_ROUNDS):
        report(f"solving for K∞: round {k + 1} of {_ROUNDS}")
        window = episodes.run(PolicyFamily(prior, derived).policy({}), _STEPS)
        rates, mean_stakes, z = _measure(window, prior, derived, settings.stake_weighting)
        # Later rounds only average out the noise.
        rates = prior.rates + (rates - prior.rates) / max(1, k - 1)
        K, rates = _nearest_solution(prior, rates)
        prior = Prior(design, K, rates, mean_stakes, _whitening(z, design), exact)
        prior = replace(prior, shares=_shares(window, derived))

    def scored(option: Prior, count: int, draws: int) -> tuple[float, Prior]:
        report("comparing first designs")
        if derived.rivals:  # each design has stakes of its own size, and so its own balance
            return trial(option, derived, fitted, count, (*seed, draws))
        policy = PolicyFamily(option, derived).policy({})
        length = _WITH_AN_ESTIMATOR if fitted.plant.estimated else BRIEF
        result = assess("", policy, fitted, count, (*seed, draws), length)
        return float(result.merit.mean()), option

    def cheapest(options: list[Prior]) -> Prior:
        return min((scored(option, count, 2) for option in options), key=lambda pair: pair[0])[1]

    # Near its critical rates K∞ magnifies their noise. Then slightly higher ones may do better.
    near_critical = design.forecast_ratio(prior.K) >= _NEAR_CRITICAL
    others = [prior.rates + share * (1 - prior.rates) for share in _EASINGS if near_critical]
    # Lower ones give a firmer gain, which a variant may need.
    others += [share * prior.rates for share in _CAUTIONS if fitted.plant.variants]
    # An actuator that others stand in for is seldom served, though little is lost by that.
    others += [np.ones(N)] * exact
    if prior.shares is not None and fitted.plant.queues:
        # A held input lasts until the next packet, and one that overshoots costs a packet more.
        # Plans are about to be tried as forecasts in any case, and trials are dear.
        plain = prior.shares[:N]
        others = [np.sqrt(plain * prior.rates), plain] if fitted.plant.hold_steps else []
    plans, bounded = fitted.plant.plan_steps > 1, fitted.plant.constrained
    if others and not (plans and bounded):
        solved = ((design.solve(rates, prior.K), rates) for rates in others)
        options = [replace(prior, K=K, rates=rates) for K, rates in solved if K is not None]
        prior = cheapest([prior, *options])
    if plans:
        # So far plans have repeated one input. That stays unless a forecast does better, or there
        # are bounds that an old plan has to keep.
        prior = cheapest([prior] * (not bounded) + [*_forecasting(prior, derived, episodes)])
    # The exact saving makes a step several times slower, so it has to earn that.
    if (
        settings.saving == "auto"
        and not exact
        and not (derived.rivals and len(fitted.channels) == 1)  # then the two are equal
        and _form(prior, derived).radius >= _NEGLIGIBLE_COUPLING
    ):
        count, other = batch_size(fitted, exact=True), replace(prior, exact=True)
        if scored(other, count, 1)[0] < (1 - _WORTH_EXACT) * scored(prior, count, 1)[0]:
            prior = other
    if derived.rivals:
        report("weighing commands, polls and idle channels")
        prior = balanced(prior, derived, fitted, count, (*seed, 3))
    return prior


def _forecasting(prior: Prior, derived: Derived, episodes: Episodes) -> list[Prior]:
    """An unserved actuator then does nearly what is wanted, so only a variant needs more than P."""
    design = prior.design
    prior = replace(prior, K=design.P, forecasts=True)
    for _ in range(2):  # the first lets the loop forget the other policy
        window = episodes.run(PolicyFamily(prior, derived).policy({}), _STEPS)
    _, mean_stakes, z = _measure(window, prior, derived, weighted=True)
    prior = replace(prior, stakes=mean_stakes, whitening=_whitening(z, design))
    prior = replace(prior, shares=_shares(window, derived))
    firmer = map(design.firmer, _CAUTIONS if design.plant.variants else ())
    return [prior, *(replace(prior, K=K) for K in firmer if K is not None)]


def _shares(window: Window, derived: Derived) -> Floats | None:
    return window.reached.double().mean((0, 1)).numpy() if derived.rivals else None


def _form(prior: Prior, derived: Derived) -> Quadratic:
    H, G = prior.design.look_ahead(prior.K)
    return Quadratic(tensor(H), tensor(G), derived.blocks)


def _measure(
    window: Window, prior: Prior, derived: Derived, weighted: bool
) -> tuple[Floats, Floats, Floats]:
    """The rates, the mean stakes and the states. Limits count as losing part of a packet."""
    form, seen = _form(prior, derived), window.seen()
    z = seen.z.nan_to_num(0, 0, 0).clamp(-1e100, 1e100)
    served = window.reached.flatten(0, 1)[:, : derived.plant.actuators].double()
    stake, usable = stakes(form, z @ form.slope, derived.bounds(seen.held))
    v = stake.numpy()
    v = np.minimum(v, np.quantile(v, _TRIM, axis=0)) + 1e-12
    saved = (served if usable is None else served * usable).numpy()
    rates = np.average(saved, axis=0, weights=v if weighted else None)
    return rates.clip(0, 1), v.mean(axis=0), z.numpy()


def _nearest_solution(prior: Prior, rates: Floats) -> tuple[Floats, Floats]:
    """Measured rates often admit no K∞. Then retreat towards the last ones that did."""
    for _ in range(_RETREATS):
        if (K := prior.design.solve(rates, prior.K)) is not None:
            return K, rates
        rates = (rates + prior.rates) / 2
    return prior.K, prior.rates


def _whitening(z: Floats, design: Design) -> Floats:
    scale = design.state_scale
    z = (z / scale).clip(-1e3, 1e3)
    covariance = z.T @ z / len(z)
    covariance += np.diag(1e-3 * covariance.diagonal() + 1e-6)
    root = np.linalg.cholesky(covariance)
    return np.asarray(scipy.linalg.solve_triangular(root, np.diag(1 / scale), lower=True).T)
