"""Refit the channels, train on, and offer the model if it beats the one in service."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dira_plant import Channel, Plant, Scenario
from dira_protocol import LearnerClient, RunError
from dira_protocol.arrays import Bools
from dira_protocol.layout import READINGS
from dira_protocol.model_file import CHECKSUM_KEY, IDLE, read_metadata
from dira_trainer.channels.fit import fit_channels
from dira_trainer.export.model import Model
from dira_trainer.live.acks import arrivals, unheard
from dira_trainer.live.cost import measured_ratio
from dira_trainer.live.history import History
from dira_trainer.simulation.model_policy import quickest
from dira_trainer.stabilisability.guard import is_guarded
from dira_trainer.structured import StructuredSettings, stored
from dira_trainer.structured.candidates import THOROUGH, assess
from dira_trainer.structured.run import Run
from dira_trainer.training.threads import one_thread

logger = logging.getLogger(__name__)

_ENOUGH_PACKETS = 200  # a channel with fewer keeps the table that the incumbent has for it
_EPISODES = 64  # for a standard error of about 1% of the excess
_STEPS = _EPISODES * sum(THOROUGH)  # that a model is scored on
_MARGIN = 3.0  # standard errors: the test is made again and again, and a swap is not free
_LEAST_GAIN = 0.01  # of the excess over the perfect network
_QUIET_SECONDS = 10.0


@dataclass(frozen=True)
class Round:
    """Simulated ratios are on the fitted channels, and infinite if a run diverged."""

    steps: int  # of experience that it rests on
    delivery: dict[str, float]  # each channel's fitted rate
    contradicted: int  # missing ACKs whose packets arrived, by the state
    measured: float  # on the real plant, from the newest steps
    incumbent: float
    candidate: float
    outcome: str  # "swapped", "kept", or why there was no swap
    model: Model | None  # the one that was swapped in


def rounds(
    client: LearnerClient,
    plant: Plant,
    *,
    every: int,
    window: int,
    seed: int,
    settings: StructuredSettings,
) -> Iterator[Round]:
    """One round after each `every` new steps, on the last `window` of them, without end."""
    history, number = None, 0
    while True:
        history = _gather(client, history, every, window)
        try:
            incumbent = Model(client.model())
        except RunError as error:  # the runtime may come back
            logger.warning("%s", error)
            continue
        logger.info("refitting the channels and training")
        with one_thread():
            result = improve(history, plant, incumbent, seed + number, settings, every)
        if result.model is not None:
            result = _offer(client, result, result.model, incumbent)
        number += 1
        yield result


def improve(
    history: History,
    plant: Plant,
    incumbent: Model,
    seed: int,
    settings: StructuredSettings,
    newest: int | None = None,
) -> Round:
    """One round, with no sockets. It has a model only if that beat the incumbent.

    The cost is measured over the `newest` steps, by default all.
    """
    if not plant.estimated:
        folded = history.folded()
        arrived = arrivals(folded, plant, np.random.default_rng(seed))
    else:
        unconfirmed = unheard(history, incumbent.data)
        folded = replace(history, known=history.known & ~unconfirmed).folded()
        arrived = replace(history, delivered=history.delivered | unconfirmed).folded().delivered
    # The incumbent has been in service for the newest steps only.
    older = len(history.present) - len(history.last(newest or len(history.present)).present)
    is_new = np.arange(folded.present.size).reshape(folded.present.shape) >= older
    measured = measured_ratio(replace(folded, present=folded.present & is_new), arrived, plant)
    fitted = Scenario(incumbent.info.name, plant, _refit(folded, arrived, plant, incumbent))
    draws = (seed, 0, 1)  # apart from all that training uses
    old = assess("incumbent", quickest(incumbent.data, _STEPS), fitted, _EPISODES, draws)
    result = Round(
        steps=int(history.present.sum()),
        delivery={channel.name: channel.delivery for channel in fitted.channels},
        contradicted=int((arrived & ~folded.delivered).sum()),
        measured=measured,
        incumbent=old.ratio,
        candidate=np.inf,
        outcome="kept",
        model=None,
    )
    if is_guarded(incumbent.data):  # a swap must not take the guard away
        settings = replace(settings, guard=True)
    try:
        model = Run(fitted, seed, settings, start=stored.unpack(incumbent.data)).model()
    except RunError as error:
        return replace(result, outcome=str(error))
    new = assess("candidate", quickest(model.data, _STEPS), fitted, _EPISODES, draws)
    gains = new.ratio - 1 < (1 - _LEAST_GAIN) * (old.ratio - 1)
    wins = gains and new.beats(old, _MARGIN)
    return replace(result, candidate=new.ratio, model=model if wins else None)


def _gather(client: LearnerClient, history: History | None, every: int, window: int) -> History:
    logger.info("collecting %d steps", every)
    fresh, said = 0, False
    while history is None or fresh < every:
        if (batch := client.receive(_QUIET_SECONDS)) is None:
            if not said:
                logger.info("no experience: is a plant running, and the runtime in learning mode?")
            said = True
            continue
        fresh += len(batch)
        history = History.of(batch) if history is None else history.then(History.of(batch))
        history = history.last(window)
    return history


def _offer(client: LearnerClient, result: Round, model: Model, incumbent: Model) -> Round:
    beaten = read_metadata(incumbent.data, "the model in service")[CHECKSUM_KEY]
    try:
        verdict = client.offer(model.data, replaces=beaten)
    except RunError as error:
        return replace(result, outcome=str(error), model=None)
    if verdict.accepted:
        return replace(result, outcome="swapped")
    return replace(result, outcome=f"refused: {verdict.cause}", model=None)


def _refit(folded: History, arrived: Bools, plant: Plant, incumbent: Model) -> tuple[Channel, ...]:
    """Each node has its own reach in the fit, so a dead sensor is not held against a channel."""
    layout, schedule = incumbent.info.layout, np.where(folded.known, folded.schedule, IDLE)
    names = layout.channels
    channels = list(fit_channels(schedule, arrived, len(layout.nodes), names))
    for j, carries in enumerate(layout.carries):
        reach = None if carries == READINGS else channels[j].reach
        reach = None if reach is None else reach[: plant.actuators]
        channels[j] = replace(channels[j], reach=reach, carries=carries)
    for j, table in enumerate(incumbent.info.training.get("channels", [])):
        if folded.known[..., j].sum() < _ENOUGH_PACKETS:
            channels[j] = Channel.from_table(names[j], table)
    return tuple(channels)
