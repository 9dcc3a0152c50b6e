"""An exported model beside the baselines, on the same draws."""

import logging
from collections.abc import Callable

from dira_plant import Plant, Scenario, load_scenario
from dira_plant.draws import Seed
from dira_plant.dynamics import Dynamics
from dira_plant.simulator import Policy
from dira_protocol import InputError, RunError, model_file
from dira_protocol.errors import check_whole
from dira_protocol.files import StrPath
from dira_runtime import Controller
from dira_trainer.evidence import baselines, scoring
from dira_trainer.evidence.model_policy import ModelPolicy
from dira_trainer.evidence.results import MODEL, PERFECT, RECOVERY_RUNS, Evaluation, Result
from dira_trainer.export.model import Model
from dira_trainer.structured import untrained

MAX_SAMPLES = 10**8  # episodes × steps, each of which is kept for the tail cost
MAX_EPISODES = 1024


logger = logging.getLogger(__name__)


def evaluate(
    scenario: Scenario | StrPath,
    model: Model | StrPath,
    *,
    episodes: int = 32,
    steps: int = 1000,
    warm_up: int = 200,
    seed: int = 0,
    dynamics: Callable[[Plant, int, Seed], Dynamics] | None = None,
) -> Evaluation:
    """Run a model through `Controller`, and each baseline, on the same noise and fades.

    `dynamics(plant, episodes, seed)` makes a plant to run in place of the linear model.
    Raises `ValueError` if the model was made for other states, actuators or channels.
    """
    check_whole(episodes=(episodes, 2), steps=(steps, 1), warm_up=(warm_up, 0), seed=(seed, 0))
    if episodes > MAX_EPISODES or episodes * steps > MAX_SAMPLES:
        raise InputError(
            f"{episodes} episodes of {steps} steps are too many: the limits are "
            f"{MAX_EPISODES} episodes and {MAX_SAMPLES:,} steps in all"
        )
    data = model.data if hasattr(model, "data") else model_file.read(model)
    source = "the model" if hasattr(model, "data") else str(model)
    info = Controller(data, source).info
    case = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
    if difference := info.layout.mismatch(case.layout, ("the model", "the scenario")):
        raise InputError(
            f"{source} does not fit the scenario {case.name!r}: {difference}; "
            "train a model on this scenario"
        )
    notes = [
        f"The model was made for {key} = {ours:g}, and the scenario has {theirs:g}."
        for key in ("period", "hold_steps", "delay")
        if (ours := getattr(info.layout, key)) != (theirs := getattr(case.layout, key))
    ]
    if case.plant.limited:
        notes.append("Every method keeps to the input limits. A ratio of 1 is a loop without them.")
    if dynamics:
        notes.append(
            "The ratio is approximate on your own plant: it is taken about the linear model's "
            "equilibrium. The runs from far off rest on the linear model."
        )
    methods: dict[str, Callable[[], tuple[Scenario, Policy]]] = {
        MODEL: lambda: (case, ModelPolicy(data, source)),
        PERFECT: lambda: baselines.perfect_network(case.plant),
        "untrained look-ahead": lambda: (case, untrained(case, seed)),
        "greedy": lambda: (case, baselines.greedy(case)),
        "round robin": lambda: (case, baselines.round_robin(case)),
        "Random Agent": lambda: (case, baselines.random_agent(case, seed)),
        "uniform random": lambda: (case, baselines.uniform_random(case, seed)),
    }
    results: dict[str, Result] = {}
    for k, (name, build) in enumerate(methods.items(), start=1):
        logger.info("running %d of %d: %s", k, len(methods), name)
        try:
            loop, policy = build()
        except RunError as error:
            notes.append(f"The {name} could not be built: {error}")
            continue
        own = dynamics(case.plant, episodes, seed) if dynamics else None
        score = scoring.score(
            loop, policy, episodes=episodes, steps=steps, warm_up=warm_up, seed=seed, dynamics=own
        )
        lost = scoring.unrecovered(loop, policy, episodes=RECOVERY_RUNS, seed=seed)
        reference = results[MODEL].score if results else score
        results[name] = Result(name, score, lost, scoring.compare(score, reference))
    return Evaluation(case, info, results, episodes, steps, warm_up, seed, tuple(notes), _page)


def _page(evaluation: Evaluation) -> str:
    from dira_trainer.evidence.report.page import render  # matplotlib is slow to import

    return render(evaluation)
