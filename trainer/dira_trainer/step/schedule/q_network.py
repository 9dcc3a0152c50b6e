"""The iterative Q-network: the look-ahead's saving in closed form, times a learned factor.

`Q(x, h, i)` is the cost that giving the next channel to actuator i is expected to save, after the
choices h. The best channel is given first, and the state stays frozen meanwhile.
With `Rivals`, i may also be a sensor or nobody.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from dira_trainer.export.step import Request
from dira_trainer.step.inputs import Bounds
from dira_trainer.step.quadratic import Elimination, Quadratic
from dira_trainer.step.schedule.rivals import Rivals

# From the values (episodes, N) to the chosen actuator (episodes, 1).
Chooser = Callable[[Tensor], Tensor]

FEATURES = 4  # of one actuator: its stake now and next if unserved, its mean stake and its rate
_TINY = 1e-9  # keeps a share or a chance off zero, where it is divided by


def greedy(values: Tensor) -> Tensor:
    return values.argmax(1, keepdim=True)


@dataclass(frozen=True)
class LearnedFactor:
    """The learned factor: one small network, shared by all actuators, on each one's own features.

    Its output is bounded, so far from the states that it learned on it cannot overrule the stakes.
    """

    next_slope: Tensor  # (n, slots) the slope one step on, if no packet arrives
    floor: Tensor  # (2, N) added to the two stakes before their logarithm
    first: Tensor  # (hidden, 2)
    offset: Tensor  # (hidden, N) the first layer's answer to the features that never change
    second: Tensor  # (1, hidden)

    def __call__(self, form: Quadratic, z: Tensor, stake: Tensor) -> Tensor:
        """Its logarithm."""
        slope = z @ self.next_slope
        next_stake = form.blocks.sum_slots(slope * slope)
        stakes = torch.cat([stake.unsqueeze(1), next_stake.unsqueeze(1)], 1)
        hidden = (self.first @ (stakes + self.floor).log() + self.offset).tanh()
        return (self.second @ hidden).squeeze(1)


@dataclass(frozen=True)
class Bids:
    """The `Rivals` in one step, with a row for each episode."""

    polls: Tensor  # (S + 1,) each sensor's stake, and 0 for nobody
    prices: Tensor  # (M,) what each channel saves by staying idle
    probing: Tensor  # (M,) 1 for each channel that is to carry no command


@dataclass(frozen=True)
class QNetwork:
    form: Quadratic
    coupled: bool  # whether actuators stand in for each other, so that the exact saving is needed
    weight: Tensor  # (N,) a factor for each actuator
    learned: LearnedFactor | None = None
    reach: Tensor | None = None  # (M, N) as fitted
    preference: Tensor | None = None  # (M, N) a learned factor for each link, if there is a reach
    rivals: Rivals | None = None
    poll_weight: Tensor | None = None  # (S + 1,) with them, a factor for each sensor

    def choose(
        self,
        request: Request,
        z: Tensor,
        delivery: Tensor,
        bounds: Bounds | None,
        chooser: Chooser = greedy,
        later: Tensor | None = None,
        bids: Bids | None = None,
    ) -> Tensor:
        """(episodes, M) the actuator or rival for each channel, given its delivery chance.

        `later` (episodes, N) is what else a packet saves, by renewing a queue.
        """
        form, M = self.form, delivery.shape[1]
        slope = z @ form.slope
        stake, usable = stakes(form, slope, bounds)
        own = stake if usable is None else stake * usable
        own = own if later is None else own + later
        factor = self.weight
        if self.learned is not None:
            factor = (self.learned(form, z, stake) + factor.log()).exp()
        ranked, order = delivery.topk(M)
        if bids and self.poll_weight is not None:
            polls = self.poll_weight * bids.polls
            among: _OwnSaving | _Beside = _OwnSaving(torch.cat([factor * own, polls], 1))
            if self.coupled:
                among = _Beside(_ExactSaving(form, slope, usable, later), factor, polls)
            choices = self._among_rivals(request, among, bids, ranked, order, chooser)
        elif not self.coupled and self.reach is None:
            # The saving is (1 − q_i) p_j v_i, and p_j is the same for every actuator.
            values = request.mask(factor * own, -1.0)
            choices = []
            for loss in torch.split(1 - ranked, 1, 1):
                choices.append(chooser(values))
                values = values.scatter_reduce(1, choices[-1], loss, "prod")
        else:
            saving = _ExactSaving(form, slope, usable, later) if self.coupled else _OwnSaving(own)
            choices = []
            for p, channel in zip(torch.split(ranked, 1, 1), torch.split(order, 1, 1), strict=True):
                worth = factor
                if self.reach is not None and self.preference is not None:
                    p = p * self.reach[channel.squeeze(1)]
                    worth = factor * self.preference[channel.squeeze(1)]
                choices.append(chooser(request.mask(worth * saving.of(p), -1.0)))
                if len(choices) < M:
                    saving.assign(
                        choices[-1], p if self.reach is None else p.gather(1, choices[-1])
                    )
        in_rank = torch.cat(choices, 1)
        return in_rank.scatter(1, order, in_rank)

    def _among_rivals(
        self,
        request: Request,
        saving: "_OwnSaving | _Beside",
        bids: Bids,
        ranked: Tensor,
        order: Tensor,
        chooser: Chooser,
    ) -> list[Tensor]:
        assert self.rivals
        choices = []
        columns = (
            torch.split(each, 1, 1) for each in (ranked, order, bids.prices.gather(1, order))
        )
        for reach, p, channel, price in zip(
            self.rivals.reach(request, bids.probing, order), *columns, strict=True
        ):
            p = p * reach
            values = saving.of(p)
            if self.preference is not None:
                values = values * self.preference[channel.squeeze(1)]
            choices.append(chooser(self.rivals.offer(values, reach, price)))
            if len(choices) < order.shape[1]:
                saving.assign(choices[-1], p.gather(1, choices[-1]))
        return choices


def stakes(form: Quadratic, slope: Tensor, bounds: Bounds | None) -> tuple[Tensor, Tensor | None]:
    """Each actuator's stake `v_i = g_i' H_ii⁻¹ g_i`, and the share of it that its limits allow."""
    stake = form.blocks.sum_slots(slope * slope)
    if bounds is None:
        return stake, None
    clipped = form.slots(form.control(slope).clamp(*bounds))
    saved = form.blocks.sum_slots(clipped * (2 * slope - clipped))
    return stake, (saved / (stake + _TINY**2)).clamp(_TINY, 1.0)


class _OwnSaving:
    """`(1 − q_i) p v_i`: each actuator saves only its own stake."""

    def __init__(self, stake: Tensor) -> None:
        self._left = stake

    def of(self, p: Tensor) -> Tensor:
        return p * self._left

    def assign(self, actuator: Tensor, p: Tensor) -> None:
        self._left = self._left.scatter_reduce(1, actuator, 1 - p, "prod")


class _Beside:
    """The actuators' exact saving, times their factors, and then each other option's own."""

    def __init__(self, commands: "_ExactSaving", factor: Tensor, polls: Tensor) -> None:
        self._commands, self._factor, self._polls = commands, factor, _OwnSaving(polls)
        self._sizes = [factor.shape[-1], polls.shape[1]]

    def of(self, p: Tensor) -> Tensor:
        down, up = torch.split(p, self._sizes, 1)
        return torch.cat([self._factor * self._commands.of(down), self._polls.of(up)], 1)

    def assign(self, option: Tensor, p: Tensor) -> None:
        N = self._sizes[0]
        self._commands.assign(option.clamp(max=N - 1), torch.where(option < N, p, 0))
        self._polls.assign((option - N).clamp(min=0), torch.where(option < N, 0, p))


class _ExactSaving:
    """The rise in `g'(H + D)⁻¹g`. A limit counts as a loss that no channel can make up for.

    For an actuator with several inputs it takes what is left of its own block of H as diagonal,
    which is exact for the first channel.
    """

    def __init__(
        self, form: Quadratic, slope: Tensor, usable: Tensor | None, later: Tensor | None
    ) -> None:
        self._later = None if later is None else _OwnSaving(later)
        self._blocks, self._elimination = form.blocks, Elimination(form, slope)
        self._missed = torch.ones(len(slope), form.blocks.count, dtype=slope.dtype)  # 1 − q
        self._unusable = None if usable is None else 1 - usable

    def of(self, p: Tensor) -> Tensor:
        blocks, left = self._blocks, self._elimination
        later = self._later.of(p) if self._later else None
        if self._unusable is not None:
            p = p * (1 - self._unusable / self._missed).clamp(min=0)
        missed = self._missed * (1 - p)
        gained = p if p.shape[1] == 1 else blocks.to_slots(p)
        spread = gained * left.leverage + blocks.to_slots(missed)
        saving = blocks.sum_slots(gained * left.slope * left.slope / spread)
        return saving if later is None else saving + later

    def assign(self, actuator: Tensor, p: Tensor) -> None:
        if self._later:
            self._later.assign(actuator, p)
        missed = self._missed.gather(1, actuator)
        if self._unusable is not None:
            p = p * (1 - self._unusable.gather(1, actuator) / missed).clamp(min=0)
        missed = (missed * (1 - p)).clamp(min=_TINY)
        self._elimination.serve(actuator, p, missed)
        self._missed = self._missed.scatter(1, actuator, missed)
