"""Learning on regret: the gain by pathwise gradients, the Q-network by likelihood ratios.

Each update runs a window of steps in twin episodes, which share their start, noise and fades and
differ only in how they explore. So the difference in their regrets is due to their choices alone.
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from dira_trainer.export.step import Request, tensor
from dira_trainer.step.policy import InformationState, StructuredPolicy
from dira_trainer.structured.rollout import Episodes, Window
from dira_trainer.structured.weights import PolicyFamily, Prior, Weights
from dira_trainer.training.checkpoint import Arrays

_RATES = {"gain": 0.01, "q": 0.02}  # Adam's, which fall to 0 over the last two thirds of training
_TEMPERATURE = 0.25  # of exploration, on the logarithm of Q
TWINS = 2  # the fewest that give a baseline
_WORK_AT_ONCE = 2**22  # keeps an update under 1 GiB at 256 actuators
_SHORTEST, _LONGEST = 16, 48  # steps in a window: longer ones add more noise than signal


def horizon(prior: Prior) -> int:
    """A window's steps: three times as long as a lost packet goes on raising the stakes."""
    design, plant = prior.design, prior.design.plant
    H, G = design.look_ahead(prior.K)
    gain, root = np.linalg.solve(H, G), np.linalg.cholesky(H)
    loop = design.A - design.B * prior.rates[plant.owner] @ gain
    echo, sizes = np.linalg.solve(root, design.B.T).T, []
    for _ in range(_LONGEST):
        sizes.append(np.sum((root.T @ gain @ echo) ** 2))
        echo = loop @ echo
    fades_in = 1 + int(np.searchsorted(np.cumsum(sizes), 0.95 * np.sum(sizes)))
    return int(np.clip(3 * (fades_in + plant.delay), _SHORTEST, _LONGEST))


class Learner:
    def __init__(self, family: PolicyFamily, weights: Weights, work: int) -> None:
        """`work` is that of one step, by `rollout.step_work`."""
        self._work = work
        self._family, self.horizon = family, horizon(family.prior)
        self._weights = {name: value.clone().requires_grad_() for name, value in weights.items()}
        self._parts = {p: [v for k, v in self._weights.items() if k.startswith(p)] for p in _RATES}
        # K∞ − P prices a state in regret still to come.
        self._to_come = tensor(family.prior.K - family.prior.design.P)

    @cached_property
    def _adam(self) -> torch.optim.Adam:
        """Making it loads torch's compiler, which a run with no updates can do without."""
        groups = [{"params": values} for values in self._parts.values()]
        return torch.optim.Adam(groups, betas=(0.8, 0.99))

    @property
    def weights(self) -> Weights:
        return {name: value.detach().clone() for name, value in self._weights.items()}

    def update(self, episodes: Episodes, rng: np.random.Generator, done: float) -> None:
        """One step of Adam on one window of twins. `done` is the share of training that is over."""
        policy, explorer = self._family.policy(self._weights), _Explorer(rng)
        window = episodes.run(policy, self.horizon, explorer)
        z = window.true_state
        pathwise = window.regret.sum(0) + (z[-1] @ self._to_come * z[-1]).sum(1)
        self._adam.zero_grad()
        torch.autograd.backward(pathwise.sum())
        advantage, M = self._advantage(window), len(explorer.choices) // self.horizon
        choices = torch.cat(explorer.choices, 1).reshape(-1, self.horizon, M).transpose(0, 1)
        # As many steps at once as memory allows.
        stride = max(1, _WORK_AT_ONCE // (choices.shape[1] * self._work))
        for steps in (slice(k, k + stride) for k in range(0, self.horizon, stride)):
            chance = _log_chance(policy, window.seen(steps), choices[steps].flatten(0, 1))
            torch.autograd.backward(advantage[steps].flatten() @ chance, retain_graph=True)
        for group, (part, values) in zip(self._adam.param_groups, self._parts.items(), strict=True):
            group["lr"] = _RATES[part] * min(1.0, 1.5 * (1 - done))
            # Regret is heavy-tailed, so each window gives a direction and no size.
            gradients = [value.grad for value in values if value.grad is not None]
            size = torch.cat([gradient.flatten() for gradient in gradients]).norm()
            for gradient in gradients:
                gradient.div_(size + 1e-30).nan_to_num_(0, 0, 0)
        self._adam.step()

    def _advantage(self, window: Window) -> Tensor:
        """(steps, episodes) each step's λ-return of regret, less that of its twins."""
        z, regret, trace = window.true_state.detach(), window.regret.detach(), 1 - 5 / self.horizon
        value = (z @ self._to_come * z).sum(2)
        ahead, returns = value[-1], torch.empty_like(value)
        for k in reversed(range(self.horizon)):
            returns[k] = ahead = regret[k] + (1 - trace) * value[k] + trace * ahead
        returns[1:] -= value[:-1]
        twins = returns.reshape(self.horizon, TWINS, -1)
        return (twins - twins.mean(1, keepdim=True)).flatten(1)

    def state(self) -> Arrays:
        arrays = {f"weight.{name}": value.numpy() for name, value in self.weights.items()}
        for name, value in self._weights.items():
            arrays |= {f"{k}.{name}": v.numpy() for k, v in self._adam.state[value].items()}
        return arrays

    def restore(self, arrays: Arrays) -> None:
        for key, array in arrays.items():
            kind, _, name = key.partition(".")
            if kind == "weight":
                self._weights[name].data = torch.tensor(array)
            else:
                self._adam.state[self._weights[name]][kind] = torch.tensor(array)


class _Explorer:
    """Draws each choice with a chance that grows as a power of its value, and keeps the choices."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self.choices: list[Tensor] = []

    def __call__(self, values: Tensor) -> Tensor:
        cumulative = _logits(values).softmax(1).cumsum(1)
        draw = torch.from_numpy(self._rng.random((len(values), 1)))
        self.choices.append(torch.searchsorted(cumulative, draw).clamp(max=values.shape[1] - 1))
        return self.choices[-1]


def _logits(values: Tensor) -> Tensor:
    """What a channel may not do has a value below 0."""
    return torch.where(values < 0, -1e4, (values.clamp(min=0) + 1e-30).log() / _TEMPERATURE)


def _log_chance(policy: StructuredPolicy, seen: InformationState, choices: Tensor) -> Tensor:
    """(rows,) the log-probability of the choices (rows, M), which are in the order made."""
    terms: list[Tensor] = []

    def replay(values: Tensor) -> Tensor:
        choice = choices[:, len(terms), None]
        terms.append(_logits(values).log_softmax(1).gather(1, choice))
        return choice

    policy.schedule(Request(seen.z), seen, replay)
    return torch.cat(terms, 1).sum(1)
