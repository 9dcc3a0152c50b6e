"""Markov models of the channels, from ACKs alone.

Each channel gets the chain of one, two or three hidden states, with or without a reach for each
actuator, that the Bayesian information criterion prefers. Half a pseudo-count on every outcome
keeps each probability off 0 and 1.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import betaln, expit, logit, softmax

from dira_plant import Channel
from dira_protocol.arrays import Bools, Floats, Ints
from dira_trainer.channels.hidden_markov import ProductTree

PSEUDO_COUNT = 0.5
_EDGE = 14.0  # of every logit: further out, a chain would fall apart in rounding
# The symbols of a channel's record. A packet lost on its way to actuator i is `_LOST + i`.
_START, _UNKNOWN, _DELIVERED, _LOST = range(4)


def fit_channels(
    schedule: Ints, delivered: Bools, actuators: int, names: Sequence[str]
) -> tuple[Channel, ...]:
    """One channel for each name, with its states in order of rising loss.

    `schedule` and `delivered` are (sequences, steps, M). The schedule is −1 where a channel was
    idle or its ACK is unknown: the chain moves on unseen. Sequences are independent.
    """
    return tuple(
        _fit(_Record(schedule[..., j], delivered[..., j], actuators), name)
        for j, name in enumerate(names)
    )


def fit_log(delivered: Bools, name: str) -> Channel:
    """The channel for one link's packets, in the order in which they were sent."""
    acks = delivered[None, :, None]
    return fit_channels(np.zeros(acks.shape, dtype=np.int8), acks, 1, [name])[0]


def as_chain(channel: Channel) -> Channel:
    """Itself, or if it replays a log, the chain that fits that."""
    if channel.replay is None:
        return channel
    fitted = fit_log(channel.replay, channel.name)
    return replace(fitted, reach=channel.reach, carries=channel.carries)


class _Record:
    """What was seen of one channel."""

    def __init__(self, schedule: Ints, delivered: Bools, actuators: int) -> None:
        self.schedule = schedule.astype(np.int64)
        self.seen = self.schedule >= 0
        self.delivered = delivered.astype(bool) & self.seen
        self.sent = np.bincount(self.schedule[self.seen], minlength=actuators)
        self.arrived = np.bincount(self.schedule[self.delivered], minlength=actuators)
        self.packets = int(self.sent.sum())
        self.rate = (float(self.arrived.sum()) + PSEUDO_COUNT) / (self.packets + 2 * PSEUDO_COUNT)
        self.parameter_price = math.log(max(self.packets, 1)) / 2

    def shrinkage(self) -> float | None:
        """How many packets the mean rate is worth to an actuator; None if all fare alike.

        It maximises the beta-binomial likelihood of the actuators' counts.
        """
        strength = np.geomspace(0.5, 1e5, 40)
        a, b = self.rate * strength[:, None], (1 - self.rate) * strength[:, None]
        lost = self.sent - self.arrived
        apart = (betaln(self.arrived + a, lost + b) - betaln(a, b)).sum(axis=1)
        alike = self.arrived.sum() * math.log(self.rate) + lost.sum() * math.log1p(-self.rate)
        differ = apart.max() > alike + self.parameter_price + 1
        return float(strength[apart.argmax()]) if differ else None

    def rates(self, shrinkage: float | None) -> Floats:
        """(N,) the delivery rate to each actuator."""
        if shrinkage is None:
            return np.full(len(self.sent), self.rate)
        return (self.arrived + shrinkage * self.rate) / (self.sent + shrinkage)

    def has_memory(self) -> bool:
        """Whether the surprises of the last 1, 2, 8, ... steps foretell the next one at all."""
        surprise = np.where(self.seen, self.delivered - self.rate, 0.0)
        total = np.pad(surprise.cumsum(axis=1), ((0, 0), (1, 0)))
        now = np.arange(surprise.shape[1])
        for window in (1, 2, 8, 32, 256):
            past = (total[:, :-1] - total[:, (now - window).clip(0)]) * self.seen
            variance = self.rate * (1 - self.rate) * np.vdot(past, past)
            if (
                np.vdot(surprise, past) ** 2 > 9 * variance
                and 0 < self.arrived.sum() < self.packets
            ):
                return True
        return False


@dataclass(frozen=True, eq=False)
class _Chain:
    transition: Floats  # (S, S)
    delivery: Floats  # (S,)
    reach: Floats  # (N,), or empty for none
    evidence: float = -math.inf  # the log-likelihood, less the price of the parameters


def _fit(record: _Record, name: str) -> Channel:
    shrinkage = record.shrinkage()
    if record.has_memory():
        # Fades can make actuators seem to differ, and the reverse, so both are tried.
        options = (None,) if shrinkage is None else (None, shrinkage)
        best = max((_Likelihood(record, s).best() for s in options), key=lambda c: c.evidence)
    else:
        reach = np.empty(0) if shrinkage is None else record.rates(shrinkage)
        best = _Chain(np.ones((1, 1)), np.array([1.0 if len(reach) else record.rate]), reach)
    order, top = np.argsort(-best.delivery), best.reach.max() if len(best.reach) else 1.0
    return Channel(
        name,
        best.transition[np.ix_(order, order)],
        1 - best.delivery[order] * top,
        best.reach / top if len(best.reach) else None,
    )


class _Likelihood:
    """A record's likelihood as a function of a chain's logits, and the search for its peak."""

    def __init__(self, record: _Record, shrinkage: float | None) -> None:
        self._record, self._shrinkage = record, shrinkage
        lost = _LOST if shrinkage is None else _LOST + record.schedule
        symbols = np.where(record.seen, np.where(record.delivered, _DELIVERED, lost), _UNKNOWN)
        symbols = np.pad(symbols, ((0, 0), (1, 0)), constant_values=_START)
        alphabet = _LOST + (1 if shrinkage is None else len(record.sent))
        self._tree = ProductTree(symbols.ravel(), alphabet)

    def best(self) -> _Chain:
        """Add states for as long as they pay for their parameters."""
        rates = self._record.rates(self._shrinkage)
        top = float(rates.max() + 1) / 2
        start = _Chain(np.ones((1, 1)), np.array([self._record.rate]), np.empty(0))
        if self._shrinkage is not None:
            start = _Chain(np.ones((1, 1)), np.array([top]), rates / top)
        one = self._climb(start, 20)
        two = self._climb(max(_two_states(one), key=self._height), 100)
        if two.evidence <= one.evidence:
            return one
        # A third state is followed up only if a short climb has paid a part of its price.
        trials = (self._climb(max(_three_states(two, s), key=self._height), 8) for s in range(2))
        three = max(trials, key=lambda chain: chain.evidence)
        if three.evidence > two.evidence - 5 * self._record.parameter_price:
            three = self._climb(three, 100)
        return three if three.evidence > two.evidence else two

    def _height(self, chain: _Chain) -> float:
        return self._log_posterior(_logits(chain), len(chain.delivery))[0]

    def _climb(self, start: _Chain, iterations: int) -> _Chain:
        record, S, origin = self._record, len(start.delivery), _logits(start)
        # Steps of about one standard error in each logit make the peak nearly round.
        visits = record.packets * _stationary(start.transition)
        information = [
            (visits[:, None] * start.transition * (1 - start.transition)).ravel(),
            visits * start.delivery * (1 - start.delivery),
            (record.sent[: len(start.reach)] + (self._shrinkage or 0))
            * (start.reach * (1 - start.reach)),
        ]
        unit = 1 / np.sqrt(1 + np.concatenate(information))

        def descent(step: Floats) -> tuple[float, Floats]:
            value, gradient = self._log_posterior(origin + unit * step, S)
            return -value, -unit * gradient

        result = minimize(
            descent,
            np.zeros_like(origin),
            jac=True,
            method="L-BFGS-B",
            bounds=list(zip((-_EDGE - origin) / unit, (_EDGE - origin) / unit, strict=True)),
            options={"maxiter": iterations, "gtol": 0.02, "ftol": 1e-10},
        )
        price = S * S * record.parameter_price
        if self._shrinkage is not None:  # Laplace's approximation to the integral over the reach
            price += record.parameter_price + np.log1p(record.sent / self._shrinkage).sum() / 2
        chain = _from_logits(origin + unit * result.x, S)
        likelihood = -result.fun - _log_prior(chain)
        return _Chain(chain.transition, chain.delivery, chain.reach, likelihood - price)

    def _log_posterior(self, logits: Floats, S: int) -> tuple[float, Floats]:
        chain = _from_logits(logits, S)
        T, d, r = chain.transition, chain.delivery, chain.reach if len(chain.reach) else np.ones(1)
        share = _stationary(T)
        # A symbol's matrix is the chance of seeing it in state s and then moving to t. A delivery's
        # reach is a plain factor, which is added below.
        emission = np.column_stack([np.zeros(S), np.ones(S), d, 1 - np.outer(d, r)])
        matrices = T[..., None] * emission[:, None]
        matrices[..., _START] = share
        value, G = self._tree.log_sum(matrices)
        by_T, by_emission = np.einsum("stk,sk->st", G, emission), np.einsum("stk,st->sk", G, T)
        by_d = by_emission[:, _DELIVERED] - by_emission[:, _LOST:] @ r
        by_r, by_share = -d @ by_emission[:, _LOST:], G[..., _START].sum(axis=0)
        if self._shrinkage is not None:
            # Each actuator also counts `shrinkage` packets that arrived at the mean rate.
            mean, rate, arrived = self._record.rate, (share @ d) * r, self._record.arrived
            misfit = mean * np.log(rate / mean) + (1 - mean) * np.log((1 - rate) / (1 - mean))
            value += arrived @ np.log(r) + self._shrinkage * misfit.sum()
            by_rate = self._shrinkage * (mean / rate - (1 - mean) / (1 - rate))
            by_r += arrived / r + by_rate * (share @ d)
            by_d += (by_rate @ r) * share
            by_share += (by_rate @ r) * d
        by_T += np.outer(share, np.linalg.solve(np.eye(S) - T + share, by_share))
        moves = by_T * T + PSEUDO_COUNT
        gradient = [
            (moves - T * moves.sum(axis=1, keepdims=True)).ravel(),
            by_d * d * (1 - d) + PSEUDO_COUNT * (1 - 2 * d),
            (by_r * r * (1 - r))[: len(chain.reach)],
        ]
        return value + _log_prior(chain), np.concatenate(gradient)


def _log_prior(chain: _Chain) -> float:
    d = chain.delivery
    return PSEUDO_COUNT * float(np.log(chain.transition).sum() + np.log(d * (1 - d)).sum())


def _logits(chain: _Chain) -> Floats:
    parts = [np.log(chain.transition).ravel(), logit(chain.delivery), logit(chain.reach)]
    return np.concatenate(parts).clip(-_EDGE, _EDGE)


def _from_logits(logits: Floats, S: int) -> _Chain:
    moves, delivery, reach = np.split(logits, [S * S, S * S + S])
    return _Chain(softmax(moves.reshape(S, S), axis=1), expit(delivery), expit(reach))


def _stationary(transition: Floats) -> Floats:
    """For a chain with no zero in it, where one solve is enough."""
    S = len(transition)
    return np.linalg.solve(np.eye(S) - transition.T + 1, np.ones(S)).clip(1e-300)


def _two_states(one: _Chain) -> Iterator[_Chain]:
    """Starts that keep the mean rate: shallow and deep fades, from alternating to long."""
    mean = float(one.delivery[0])
    for depth in (0.3, 0.85):
        good, bad = mean + depth * (1 - mean), mean * (1 - depth)
        share = np.array([mean, 1 - mean])
        for memory in (-0.8 * share.min() / share.max(), 0.5, 0.9, 0.99):
            transition = memory * np.eye(2) + (1 - memory) * share
            yield _Chain(transition, np.array([good, bad]), one.reach)


def _three_states(two: _Chain, split: int) -> Iterator[_Chain]:
    """Starts that split a state into a better and a worse one, which either last or alternate."""
    parent, other = [split, split, 1 - split], 1 - split
    leaves = expit(logit(two.transition[split, other]) + np.array([0.7, -0.7]))
    towards_other = np.sign(two.delivery[other] - two.delivery[split])
    delivery = expit(logit(two.delivery[parent]) + towards_other * np.array([0.7, -0.7, 0]))
    for stay in (0.98, 0.1):
        transition = two.transition[np.ix_(parent, parent)]
        transition[:2, :2] = (1 - leaves)[:, None] * np.array([[stay, 1 - stay], [1 - stay, stay]])
        transition[:2, 2] = leaves
        transition[2, :2] *= [0.7, 0.3]
        yield _Chain(transition, delivery, two.reach)
