"""A missing ACK is not always a lost packet: the way back can fail too, and the state shows it."""

import numpy as np
import torch
from scipy.optimize import minimize_scalar

from dira_plant import Plant
from dira_protocol.arrays import Bools, Floats, Ints
from dira_protocol.model_file import read_info
from dira_runtime import Controller
from dira_trainer.export.step import tensor
from dira_trainer.live.history import History
from dira_trainer.step.estimate.interface import Measurement
from dira_trainer.step.estimate.whole_state.arrivals import ArrivalTest
from dira_trainer.step.inputs import SURE, Blocks
from dira_trainer.step.sent import Sent

_CONVINCING = 20.0  # nats by which the state must contradict a group's missing ACKs
_ENOUGH_SILENCE = 200  # packets with no ACK at all, which no fade explains
_SOUND = 0.6  # a dead channel's mean quality stays below this, however weak the evidence
_LEAST_SHARE = 0.05  # fewer than this may be outliers in the noise, and would change little


def arrivals(history: History, plant: Plant, rng: np.random.Generator) -> Bools:
    """(sequences, steps, M) which packets arrived, from a folded history.

    Packets without an ACK are grouped by channel, or by actuator if that explains more. The state
    gives the share of each group that arrived all the same. Where that is convincing, each of the
    group's packets is drawn from its posterior, which keeps the delivery rate unbiased.
    """
    silent = history.known & ~history.delivered
    odds = np.take_along_axis(_arrival_odds(history, plant), history.schedule.clip(0), -1)[silent]
    groupings = (silent.nonzero()[-1], history.schedule[silent])
    share, _ = max((_shares(odds, groups) for groups in groupings), key=lambda fit: fit[1])
    arrived = history.delivered.copy()
    arrived[silent] = rng.random(len(odds)) * (share * odds + 1 - share) < share * odds
    return arrived


def unheard(history: History, model: bytes) -> Bools:
    """(steps, M) the packets whose missing ACKs say nothing, for a plant with an estimator.

    Noisy outputs do not show single arrivals. But if a channel or an actuator never sends an ACK,
    while the model's own test finds the channels sound, it is the way back that has failed. A poll
    with no answer is a loss in any case.
    """
    channel = np.broadcast_to(np.arange(history.known.shape[1]), history.known.shape)
    commands = history.known & (history.schedule < len(read_info(model, "model").layout.actuators))
    groups = [commands & (of == k) for of in (channel, history.schedule) for k in np.unique(of)]
    mute = [g for g in groups if g.sum() >= _ENOUGH_SILENCE and not history.delivered[g].any()]
    quality = _quality(history, Controller(model)) if mute else np.zeros(channel.shape)
    sound = [group for group in mute if quality[group].mean() > _SOUND]
    return np.asarray(np.any([np.zeros_like(history.known), *sound], axis=0))


def _quality(history: History, controller: Controller) -> Floats:
    quality, last = np.zeros(history.known.shape), -1
    for k in np.flatnonzero(history.present).tolist():
        y, schedule = history.state[k], history.schedule[k]
        controller.step(
            y,
            sensors=~np.isnan(y),
            reference=history.reference[k],
            schedule=schedule,
            channels=schedule >= 0,  # or an idle one could poll
            skipped=k - last - 1,
        )
        quality[k], last = controller.quality, k
    return quality


def _shares(odds: Floats, groups: Ints) -> tuple[Floats, float]:
    """For each packet, the share of its group that arrived; and the evidence for those shares."""
    share, evidence = np.zeros(len(odds)), 0.0
    for group in np.unique(groups):
        fit = minimize_scalar(_misfit, bounds=(0, 1), args=(odds[groups == group],))
        if -fit.fun > _CONVINCING and fit.x > _LEAST_SHARE:
            share[groups == group], evidence = fit.x, evidence - float(fit.fun)
    return share, evidence


def _misfit(share: float, odds: Floats) -> float:
    return -float(np.log1p(share * (odds - 1)).sum())


@torch.inference_mode()
def _arrival_odds(history: History, plant: Plant) -> Floats:
    """(sequences, steps, N) the state's odds that a packet reached an actuator that sent no ACK.

    They are 1 where it has nothing to add: near a gap, or where several channels served one.
    """
    count, steps, _ = history.schedule.shape
    chance = np.zeros((count, steps, plant.actuators))
    for which, value in ((history.schedule >= 0, 0.5), (history.delivered, SURE)):
        chance[(*which.nonzero()[:2], history.schedule[which])] = value
    test, lag = ArrivalTest(plant, Blocks(plant)), plant.delay + 1
    memory, earlier = test.blank_memory(count), Sent.nothing(plant, count)
    odds, unbroken = np.ones(chance.shape), np.zeros(count)
    for k in range(steps):
        unbroken = (unbroken + 1) * history.present[:, k]
        state, sound = tensor(history.state[:, k]), unbroken > plant.delay + plant.packet_life
        measured, acted = Measurement(state, consecutive=tensor(sound[:, None])), earlier[-1]
        loss_odds, memory = test.weigh(measured, acted, acted.chance, memory)
        if k >= lag:
            odds[:, k - lag] = 1 / loss_odds.numpy()
        earlier = Sent.recorded(plant, history.plan[:, k], chance[:, k]).after(earlier)
    sent, packets = history.schedule >= 0, np.zeros(chance.shape)
    np.add.at(packets, (*sent.nonzero()[:2], history.schedule[sent]), 1)
    return np.where((packets == 1) & np.isfinite(odds), odds, 1.0)
