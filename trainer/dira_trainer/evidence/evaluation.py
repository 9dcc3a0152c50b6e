"""An exported model beside the baselines, on the same draws."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

from dira_plant import Scenario, load_scenario
from dira_plant.dynamics import BlackBox, LinearDynamics
from dira_plant.nonlinear.sources import DynamicsFactory
from dira_plant.simulator import Policy
from dira_protocol import InputError, RunError, model_file
from dira_protocol.errors import check_whole
from dira_protocol.files import StrPath
from dira_runtime import Controller
from dira_trainer.evidence.differences import SIDES, differences
from dira_trainer.evidence.failure import study
from dira_trainer.evidence.failure.limits import has_alarm_limits
from dira_trainer.evidence.margins import Effort
from dira_trainer.evidence.margins import margins as find_margins
from dira_trainer.evidence.responses import step_responses
from dira_trainer.evidence.results import MODEL, PERFECT, RECOVERY_RUNS, Evaluation, Result
from dira_trainer.evidence.stress import StressTest
from dira_trainer.simulation import baselines, scoring
from dira_trainer.simulation.model_policy import ModelPolicy, quickest
from dira_trainer.simulation.moves import make_moves
from dira_trainer.simulation.runs import settling_steps
from dira_trainer.simulation.tracking_cost import hold_advice
from dira_trainer.stabilisability import check_model
from dira_trainer.workers import workers

if TYPE_CHECKING:
    from dira_trainer.export.model import Model

UNTRAINED = "untrained look-ahead"
THINNED = "thinned superframe"
MAX_SAMPLES = 10**8  # episodes × steps, each of which is kept for the tail cost
MAX_EPISODES = 1024
_LEAST_VARIANT_EPISODES = 8

logger = logging.getLogger(__name__)


def evaluate(
    scenario: Scenario | StrPath,
    model: "Model | StrPath",
    *,
    episodes: int = 32,
    steps: int = 1000,
    warm_up: int = 200,
    seed: int = 0,
    dynamics: DynamicsFactory | None = None,
    margins: bool = True,
    library: StrPath | None = None,
    failure_steps: int | None = None,
    reference: Mapping[str, float] | None = None,
    jobs: int = 1,
    cluster: str | None = None,
) -> Evaluation:
    """Run a model's file, and each baseline, on the same noise and fades.

    dynamics: `dynamics(plant, episodes, seed)` makes a plant to run in place of the linear model.
    margins: whether to search for the gain, delay, loss and outage that the model survives.
    library: the model's compiled code, to score in place of the file.
    failure_steps: to simulate on each plant for its time to failure; 0 skips that.
    reference: by name, where tracked outputs are held in those steps; by default the worst.
    jobs, cluster: the local processes for those steps, or the address of a Dask scheduler.

    Raises `ValueError` if the model was made for other states, actuators or channels.
    """
    check_whole(episodes=(episodes, 2), steps=(steps, 1), warm_up=(warm_up, 0), seed=(seed, 0))
    if episodes > MAX_EPISODES or episodes * steps > MAX_SAMPLES:
        raise InputError(
            f"{episodes} episodes of {steps} steps are too many: the limits are "
            f"{MAX_EPISODES} episodes and {MAX_SAMPLES:,} steps in all"
        )
    check_whole(failure_steps=(failure_steps or 0, 0), jobs=(jobs, 1))
    if (failure_steps or 0) > study.MAX_STEPS:
        raise InputError(f"the time to failure takes at most {study.MAX_STEPS:,} steps on a plant")
    data = model.data if hasattr(model, "data") else model_file.read(model)
    source = "the model" if hasattr(model, "data") else str(model)
    controller = Controller(data, source, library=library)
    case = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
    if difference := controller.info.layout.mismatch(case.layout, SIDES):
        raise InputError(
            f"{source} does not fit the scenario {case.name!r}: {difference}; "
            "train a model on this scenario"
        )
    held = study.tracked(case.plant, reference or {})
    changes = differences(controller, case)
    effort = Effort.of(case.plant, episodes, steps, own_plant=dynamics is not None)
    # Large moves take about three times as long as the settling does.
    length = steps + settling_steps(case.plant) * (1 + 3 * case.plant.constrained)
    budget = (
        study.usual_steps(case.plant, episodes * steps) if failure_steps is None else failure_steps
    )
    budget *= has_alarm_limits(case.plant)
    in_all = episodes * length * (library is None) + effort.steps * margins + budget
    build = partial(quickest, data, in_all, controller.single_precision)
    quick = build(library)
    policy = quick if library is None else ModelPolicy(data, library)
    trial = _Trial(episodes, steps, warm_up, seed, dynamics or LinearDynamics)
    unlearned = controller.info.training.get("chosen") == UNTRAINED and not changes
    times: list[study.TimeToFailure] = []
    with workers(jobs, cluster, again="try again"):  # so that a wrong address is found at once
        results, notes = _compare(case, policy, trial, unlearned)
        if budget:
            # Compiled code cannot be sent to a worker, which builds its own.
            make = build if cluster or jobs > 1 else lambda: quick
            times = study.times_to_failure(case, make, budget, seed, held)
    if times and dynamics:
        own = failure_steps or episodes * steps
        times.append(study.on_own_plant(case, quick, dynamics, times[0].rest, own, seed))
    variants = _try_variants(case, policy, trial)
    found, usual = None, results[MODEL].score.signals
    if margins and usual:
        logger.info("searching for the margins")
        test = StressTest(case, quick, usual.outputs.rms, trial.dynamics)
        found = find_margins(test, effort, seed)
    box = results[MODEL].score.black_box
    return Evaluation(
        scenario=case,
        info=controller.info,
        checksum=model_file.checksum(data),
        certificate=check_model(case, data),
        times_to_failure=tuple(times),
        results=results,
        variants=variants,
        margins=found,
        episodes=episodes,
        steps=steps,
        warm_up=warm_up,
        seed=seed,
        differences=tuple(changes),
        notes=(*changes, *_caveats(case, dynamics is not None, box), *notes),
        _respond=partial(step_responses, case, policy, seed=seed, dynamics=trial.dynamics),
        _render=_page,
    )


@dataclass(frozen=True)
class _Trial:
    episodes: int
    steps: int
    warm_up: int
    seed: int
    dynamics: DynamicsFactory

    def run(self, name: str, case: Scenario, policy: Policy, model: Result | None = None) -> Result:
        score = scoring.score(
            case,
            policy,
            episodes=self.episodes,
            steps=self.steps,
            warm_up=self.warm_up,
            seed=self.seed,
            dynamics=self.dynamics(case.plant, self.episodes, self.seed),
            signals=True,
        )
        lost = scoring.unrecovered(
            case, policy, episodes=RECOVERY_RUNS, seed=self.seed, dynamics=self.dynamics
        )
        other, moves = model.score if model else score, None
        if case.plant.constrained and (model is None or name == PERFECT):
            moves = make_moves(
                case, policy, episodes=self.episodes, seed=self.seed, dynamics=self.dynamics
            )
        versus = scoring.compare(score, other), scoring.standing(score, other)
        return Result(name, score, lost, *versus, moves)


def _untrained(case: Scenario, seed: int) -> Policy:
    from dira_trainer.structured import untrained  # torch is slow to import

    return untrained(case, seed)


def _compare(
    case: Scenario, model: Policy, trial: _Trial, unlearned: bool
) -> tuple[dict[str, Result], list[str]]:
    """Each method's result, and a note for each that was not run."""
    methods: dict[str, Callable[[], tuple[Scenario, Policy]]] = {
        MODEL: lambda: (case, model),
        PERFECT: lambda: baselines.perfect_network(case.plant),
        UNTRAINED: lambda: (case, _untrained(case, trial.seed)),
    }
    results: dict[str, Result] = {}

    def thinned() -> tuple[Scenario, Policy]:
        if not (share := results[MODEL].score.packets / len(case.channels)):
            raise RunError("the model sent no packet in the scored steps.")
        return case, baselines.superframe(case, min(share, 1.0))

    if case.plant.rations_slots:
        methods["superframe"] = lambda: (case, baselines.superframe(case))
    if case.plant.packet_cost:
        methods[THINNED] = thinned
    if not case.plant.wireless:
        methods |= {
            "greedy": lambda: (case, baselines.greedy(case)),
            "round robin": lambda: (case, baselines.round_robin(case)),
            "Random Agent": lambda: (case, baselines.random_agent(case, trial.seed)),
            "uniform random": lambda: (case, baselines.uniform_random(case, trial.seed)),
        }
    notes = []
    for k, (name, build) in enumerate(methods.items(), start=1):
        logger.info("running %d of %d: %s", k, len(methods), name)
        if name == UNTRAINED and unlearned:
            results[name] = replace(results[MODEL], name=name)
            notes.append(f"The model is itself an {name}, so that row repeats the model's.")
            continue
        try:
            loop, policy = build()
        except RunError as error:
            notes.append(f"The {name} could not be built: {error}")
            continue
        results[name] = trial.run(name, loop, policy, results.get(MODEL))
    return results, notes


def _try_variants(case: Scenario, model: Policy, trial: _Trial) -> dict[str, Result]:
    """They share as many episodes as the plant itself has, but each gets a few."""
    results = {}
    for name, plant in case.plant.varied.items():
        logger.info("running the variant %r", name)
        share = max(trial.episodes // len(case.plant.variants), _LEAST_VARIANT_EPISODES)
        linear = replace(trial, episodes=min(share, trial.episodes), dynamics=LinearDynamics)
        results[name] = linear.run(name, replace(case, plant=plant), model)
    return results


def _caveats(case: Scenario, own_plant: bool, box: BlackBox | None) -> list[str]:
    notes = hold_advice(case)
    if case.plant.limited or case.plant.constrained:
        limits = "limits of any kind" if case.plant.constrained else "input limits"
        notes.append(f"Ratios are to a loop with no {limits}, so 1 may be out of reach.")
    if case.plant.packet_cost:
        notes.append(
            "Methods are compared with the price of their packets, which the perfect network does "
            f"not pay. The {THINNED} sends as many as the model."
        )
    linear = " The variants are linear plants." * bool(case.plant.variants)
    if box:
        notes.append(f"{box.note} Every baseline is designed on the model.{linear}")
    elif own_plant:
        notes.append(
            "These runs used your own plant. Its true equilibrium and best cost are unknown, so "
            "the ratios, the costs and the targets of untracked outputs rest on the linear model "
            "and are approximate, as is the design of every baseline. Errors of tracked outputs "
            f"are as measured.{linear}"
        )
    return notes


def _page(evaluation: Evaluation) -> str:
    from dira_trainer.evidence.report.page import render  # matplotlib is slow to import

    return render(evaluation)
