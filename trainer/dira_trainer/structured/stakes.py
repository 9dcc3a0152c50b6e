"""K∞ from delivery rates that are weighted by what was at stake: `q_i = E[δ_i v_i] / E[v_i]`.

A scheduler that sees the state serves a link when it matters. Plain averages of δ are therefore
far too gloomy, and often admit no K∞ at all. The rates depend on K∞ in turn, so this iterates.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg
import torch

from dira_emulator import Scenario
from dira_emulator.ideal import ideal
from dira_protocol.arrays import Floats
from dira_trainer.control_nodes import STRONG_COUPLING, Quadratic
from dira_trainer.scoring import score
from dira_trainer.step import Stepper, tensor
from dira_trainer.structured.design import Design, Prior
from dira_trainer.structured.policy import Observer
from dira_trainer.structured.qnetwork import stakes
from dira_trainer.structured.rollout import Episodes, Window, batch_size
from dira_trainer.structured.settings import StructuredSettings
from dira_trainer.structured.weights import Family
from dira_trainer.structured.world import World

_ROUNDS, _STEPS = 6, 64
_TRIM = 0.995  # stakes are heavy-tailed, and are capped at this quantile
_RETREATS = 4
_NEAR_CRITICAL = 10.0  # times the perfect network's cost, as K∞ forecasts it
_EASINGS = (0.03, 0.1, 0.3)  # shares of the way from the rates to 1
_NEGLIGIBLE_COUPLING = 0.1
_WORTH_EXACT = 0.01  # of the cost


@torch.no_grad()
def find_prior(
    fitted: Scenario, observer: Observer, settings: StructuredSettings, seed: tuple[int, ...]
) -> Prior:
    """Iterate from the ordinary Riccati solution."""
    design, N = Design.of(fitted.plant), fitted.plant.actuators
    prior = Prior(design, design.P, np.ones(N), np.ones(N), np.eye(len(design.A)), exact=True)
    radius = _form(prior, observer).radius
    exact = radius >= STRONG_COUPLING if settings.saving == "auto" else settings.saving == "exact"
    prior = replace(prior, exact=exact)
    world, count = World(fitted.plant, fitted.channels), batch_size(fitted, exact)
    episodes = Episodes(world, observer.blank_memory(count), seed)
    for k in range(_ROUNDS):
        window = episodes.run(Family(prior, observer).policy({}), _STEPS)
        rates, mean_stakes, z = _measure(window, prior, observer, settings.stake_weighting)
        # Later rounds only average out the noise.
        rates = prior.rates + (rates - prior.rates) / max(1, k - 1)
        K, rates = _nearest_solution(prior, rates)
        prior = Prior(design, K, rates, mean_stakes, _whitening(z, design), exact)
    prior = _eased(fitted, prior, observer, (*seed, 2))
    if settings.saving == "auto" and not exact and _exact_pays(fitted, prior, observer, (*seed, 1)):
        return replace(prior, exact=True)
    return prior


def _eased(fitted: Scenario, prior: Prior, observer: Observer, seed: tuple[int, ...]) -> Prior:
    """Near its critical rates K∞ magnifies their noise. Then slightly higher ones may do better."""
    n, design, options = len(fitted.plant.A), prior.design, [prior]
    forecast, perfect = (np.vdot(K[:n, :n], fitted.plant.noise) for K in (prior.K, design.P))
    if forecast < _NEAR_CRITICAL * perfect:
        return prior
    for share in _EASINGS:
        rates = prior.rates + share * (1 - prior.rates)
        if (K := design.solve(rates, prior.K)) is not None:
            options.append(replace(prior, K=K, rates=rates))
    count = batch_size(fitted, prior.exact)
    return min(options, key=lambda option: _ratio(fitted, option, observer, count, seed))


def _ratio(
    fitted: Scenario, prior: Prior, observer: Observer, episodes: int, seed: tuple[int, ...]
) -> float:
    policy = Stepper(Family(prior, observer).policy({}))
    return score(fitted, policy, episodes=episodes, steps=150, warm_up=50, seed=seed).ratio


def _exact_pays(fitted: Scenario, prior: Prior, observer: Observer, seed: tuple[int, ...]) -> bool:
    """The exact saving makes a step several times slower, so it has to earn that."""
    if _form(prior, observer).radius < _NEGLIGIBLE_COUPLING:
        return False
    count, both = batch_size(fitted, exact=True), (prior, replace(prior, exact=True))
    own, exact = (_ratio(fitted, option, observer, count, seed) for option in both)
    return exact < (1 - _WORTH_EXACT) * own


def _form(prior: Prior, observer: Observer) -> Quadratic:
    H, G = prior.design.look_ahead(prior.K)
    return Quadratic(tensor(H), tensor(G), observer.blocks)


def _measure(
    window: Window, prior: Prior, observer: Observer, weighted: bool
) -> tuple[Floats, Floats, Floats]:
    """The rates, the mean stakes and the states. Limits count as losing part of a packet."""
    form, seen = _form(prior, observer), window.seen()
    z, served = (
        seen.z.nan_to_num(0, 0, 0).clamp(-1e100, 1e100),
        window.reached.flatten(0, 1).double(),
    )
    stake, usable = stakes(form, z @ form.pull, observer.bounds(seen.held))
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
    best = ideal(design.plant)
    scale = np.concatenate([best.state_scale, np.sqrt(best.cost / np.diag(best.H))])[: z.shape[1]]
    z = (z / scale).clip(-1e3, 1e3)
    covariance = z.T @ z / len(z)
    covariance += np.diag(1e-3 * covariance.diagonal() + 1e-6)
    root = np.linalg.cholesky(covariance)
    whitening: Floats = scipy.linalg.solve_triangular(root, np.diag(1 / scale), lower=True).T
    return whitening
