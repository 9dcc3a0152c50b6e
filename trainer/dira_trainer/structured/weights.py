"""What is learned, as corrections to the untrained look-ahead. All zeros leave it as it is."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from dira_plant.draws import Seed
from dira_protocol.arrays import Floats
from dira_trainer.control.design import Design
from dira_trainer.control.sparsity import strongest
from dira_trainer.export.step import tensor
from dira_trainer.step.estimate.outputs.estimator import OutputEstimator
from dira_trainer.step.mpc.optimiser import Optimiser
from dira_trainer.step.plan.control_law import ControlLaw
from dira_trainer.step.plan.planner import Planner, PlanShape
from dira_trainer.step.policy import Derived, StructuredPolicy
from dira_trainer.step.quadratic import Quadratic
from dira_trainer.step.schedule.polls import PollStakes
from dira_trainer.step.schedule.q_network import FEATURES, LearnedFactor, QNetwork

Weights = dict[str, Tensor]

_HIDDEN = 8  # units: enough for four features, and few enough to add little to a step
_SHARED = ("q_first", "q_bias", "q_second", "q_balance")  # by all actuators
_FEW_ACTUATORS = 16  # with more, each one's own weights move less
_ACTUATOR_RANGE, _LINK_RANGE = 2.0, 4.0  # of the logarithm of a factor, for a weight of 1
_STAKE_FLOOR = 0.05  # of an actuator's mean stake: smaller stakes look alike to the network


@dataclass(frozen=True, eq=False)
class Prior:
    """The untrained look-ahead, and the scales that let learning start from it on any plant."""

    design: Design
    K: Floats
    rates: Floats  # (N,) those that K solves for
    stakes: Floats  # (N,) each actuator's mean stake in closed loop
    whitening: Floats  # `z @ whitening` has about unit covariance in closed loop
    exact: bool  # whether to use the exact saving, and not just each actuator's own
    forecasts: bool = False  # whether plans follow the closed loop, or repeat one input
    # With wireless sensors or a price on packets:
    shares: Floats | None = None  # (nodes,) of the steps in which a packet reaches each
    # Factors on the stakes of commands and of polls, or a row of both for each episode. At first a
    # poll counts half, since it takes a second packet to act on its reading.
    balance: Floats = field(default_factory=lambda: np.array([1.0, 0.5]))


class PolicyFamily:
    """The policies that start from one prior.

    Weights whose names begin with "gain" correct the control law, and those with "q" the Q-network.
    `scale` and `pull` lengthen and turn the slope, and `root` corrects H; files keep those names.
    Each is free of units and of the order of 1, so one learning rate serves every plant.
    """

    def __init__(self, prior: Prior, derived: Derived) -> None:
        self.prior, self.derived = prior, derived
        H, G = map(tensor, prior.design.look_ahead(prior.K))
        self._start = Quadratic(H, G, derived.blocks)
        self._sweeps = None if prior.exact else self._start.sweeps_needed()
        self._root = torch.linalg.cholesky(H)
        self._slope = torch.linalg.solve_triangular(self._root, G, upper=False)
        self._whitening, self._A = tensor(prior.whitening), tensor(prior.design.A)
        self._stakes = tensor(prior.stakes)
        self._kept: tuple[Tensor | float, ...] = 1.0, 1.0, 1.0
        if self._sweeps is not None:  # what is learned keeps to these entries too
            slope, scale = self._start.slope, tensor(prior.design.state_scale)[:, None]
            gains = scale * slope, self._start.cross, scale * self._A.T @ slope
            self._kept = tuple(map(strongest, gains))
            self._start = Quadratic(H, G, derived.blocks, self._kept)
        # The more actuators, the less of a window's regret is due to any one's own weights.
        self._caution = min(1.0, _FEW_ACTUATORS / len(prior.stakes))
        # Equal actuators must win ties the same way on every device.
        self._tie_break = 1 - 1e-7 * torch.linspace(0, 1, len(prior.stakes), dtype=torch.float64)
        self._mpc = None
        if rows := derived.target.rows:
            plant = derived.plant
            gain = torch.linalg.solve(H, G)[:, : len(plant.A)].numpy()
            excess = prior.design.forecast_ratio(prior.K)
            self._mpc = Optimiser(plant, rows, H.numpy(), gain, derived.missed, excess)
        self._polls, estimator = None, derived.estimator
        if derived.plant.wireless and isinstance(estimator, OutputEstimator):
            shares = derived.shares if prior.shares is None else prior.shares
            self._polls = PollStakes(derived.plant, estimator.model, shares)

    def initial(self, seed: Seed) -> Weights:
        (m, n), N = self._slope.shape, len(self._stakes)
        shapes: dict[str, tuple[int, ...]] = {"q_actuator": (N,), "q_second": (1, _HIDDEN)}
        shapes |= {"q_bias": (_HIDDEN, 1)}
        for part in ("gain", "q"):
            shapes |= {f"{part}_scale": (m, 1), f"{part}_pull": (m, n), f"{part}_root": (m, m)}
        if self.derived.reach is not None:
            shapes["q_link"] = tuple(self.derived.reach.shape)
        if self.derived.rivals:
            shapes |= {"q_balance": (2,), "q_sensor": (self.derived.rivals.options - N,)}
        if (later := self.derived.plant.plan_steps - 1) > 0:
            shapes |= {"gain_lasting": (later, m), "gain_later": (later, m)}
        weights = {name: torch.zeros(shape, dtype=torch.float64) for name, shape in shapes.items()}
        first = np.random.default_rng(seed).normal(0, 0.3, (_HIDDEN, FEATURES))
        return weights | {"q_first": tensor(first)}

    def policy(self, weights: Weights) -> StructuredPolicy:
        """The policy with these corrections. Either part's weights may be left out."""
        weights = {k: v if k in _SHARED else self._caution * v for k, v in weights.items()}
        form = self._form(weights, "gain") if "gain_pull" in weights else self._start
        plant, law, planner = self.derived.plant, ControlLaw(form, self._sweeps), None
        if plant.plan_steps > 1:
            learned = None
            if "gain_later" in weights:
                learned = PlanShape(weights["gain_lasting"], weights["gain_later"])
            planner = Planner(plant, form, self.prior.forecasts, learned)
        network = self._with_rivals(self._network(weights), weights)
        return StructuredPolicy(self.derived, network, law, planner, self._polls, self._mpc)

    def _with_rivals(self, network: QNetwork, weights: Weights) -> QNetwork:
        if not (rivals := self.derived.rivals):
            return network
        others = rivals.options - len(self._stakes)
        # Equal sensors have equal covariances, which single precision must not tell apart.
        polls = 1 - 1e-3 * torch.linspace(0, 1, others, dtype=torch.float64)
        balance, preference = tensor(self.prior.balance), network.preference
        if "q_sensor" in weights:
            balance = balance * (_ACTUATOR_RANGE * weights["q_balance"]).exp()
            polls = polls * (_ACTUATOR_RANGE * weights["q_sensor"]).exp()
        if preference is not None:
            preference = torch.nn.functional.pad(preference, (0, others), value=1.0)
        return replace(
            network,
            weight=balance[..., :1] * network.weight,
            preference=preference,
            rivals=rivals,
            poll_weight=balance[..., 1:] * polls,
        )

    def _network(self, weights: Weights) -> QNetwork:
        reach, coupled = self.derived.reach, self.prior.exact
        if "q_pull" not in weights:
            even = None if reach is None else torch.ones_like(reach)
            return QNetwork(self._start, coupled, self._tie_break, None, reach, even)
        form, level = self._form(weights, "q"), self._stakes.log()
        first, fixed = weights["q_first"].split(2, 1)  # type: ignore[no-untyped-call]
        features = torch.stack([level - level.mean(), 4 * tensor(self.prior.rates) - 2])
        learned = LearnedFactor(
            next_slope=self._A.T @ form.slope * self._kept[2],
            floor=_STAKE_FLOOR * self._stakes.expand(2, -1),
            first=first,
            # The stakes enter relative to the actuator's mean.
            offset=weights["q_bias"] + fixed @ features - first.sum(1, keepdim=True) * level,
            second=weights["q_second"],
        )
        preference = None if reach is None else (_LINK_RANGE * weights["q_link"]).exp()
        weight = self._tie_break * (_ACTUATOR_RANGE * weights["q_actuator"]).exp()
        return QNetwork(form, coupled, weight, learned, reach, preference)

    def _form(self, weights: Weights, part: str) -> Quadratic:
        """`H = FF'` and `G = FΓ`, with F and Γ corrected. The whole stake is `|Γz|²`."""
        blocks, (m, n) = self.derived.blocks, self._slope.shape
        change = weights[f"{part}_root"].tril(-1) / math.sqrt(m)
        if self._sweeps is not None:
            change = change * blocks.same  # or the sweeps might no longer do
        root = self._root @ (change + weights[f"{part}_root"].diagonal().exp().diag())
        size = (self._slope @ torch.linalg.inv(self._whitening).T).norm(dim=1, keepdim=True)
        turn = size * (weights[f"{part}_pull"] @ self._whitening.T) / math.sqrt(n)
        G = root @ (self._slope * weights[f"{part}_scale"].exp() + turn)
        H, plant = root @ root.T, self.derived.plant
        if plant.constrained and plant.queues:  # or the law would lag behind the QP's inputs
            G = torch.cat([G[:, : len(plant.A)], H], 1)
        return Quadratic(H, G, blocks, self._kept)
