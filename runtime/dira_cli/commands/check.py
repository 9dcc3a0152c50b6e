"""Say whether the channels can stabilise the plant, and whether a model is proved to do so."""

import textwrap
from argparse import ArgumentParser, Namespace
from dataclasses import asdict, replace

from dira_cli.report import Report
from dira_emulator import load_scenario
from dira_protocol.files import check_writable
from dira_protocol.layout import READINGS
from dira_trainer.stabilisability import Check, check


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("scenario", metavar="SCENARIO", help="a scenario file")
    parser.add_argument("model", metavar="MODEL", nargs="?", help="a model file to certify")
    parser.add_argument(
        "--certificate", metavar="FILE", help="write the matrices of the proof, as .npz"
    )


def run(args: Namespace) -> Report:
    if args.certificate is not None:
        check_writable(args.certificate, inputs=(args.scenario, args.model))
    scenario = load_scenario(args.scenario)
    result = check(scenario, args.model)
    facts = [
        f"Simulation, {trial.scheduler}: "
        + (
            f"diverged in {trial.diverged} of {trial.episodes} short episodes."
            if trial.diverged
            else f"none of {trial.episodes} short episodes diverged, at {trial.ratio:.3g} times "
            "the perfect network's cost. That is no proof."
        )
        for trial in result.simulation
    ]
    if result.simulation and all(trial.diverged for trial in result.simulation):
        facts.append("A trained scheduler may still succeed where a simple one fails.")
    if result.limiting_actuator is not None:
        facts.append(f"Limiting actuator: {result.limiting_actuator}")
    commanding = sum(channel.carries != READINGS for channel in scenario.channels)
    alone = " for commands alone" * bool(scenario.plant.wireless)
    facts.append(
        f"Fewest channels{alone}, for stability at any cost: {_fewest(result, commanding)}"
    )
    facts.append(f"The paper's Lemma 1: {result.lemma_1:.3f} (a figure only; it decides nothing)")
    paragraphs = [[f"{scenario.name}: {result.verdict}", result.reason]]
    if result.plants:
        facts.insert(0, "For the nominal plant:")
    if result.plants and result.verdict != "stabilisable":
        paragraphs.append([f"{p.name}, alone: {p.verdict}. {p.reason}" for p in result.plants])
    paragraphs += [facts, list(result.assumptions)]
    if model := result.model:
        assumed = ["It assumes:", *(f"- {each}" for each in model.assumptions)]
        of_model = [[f"{args.model}: {model.verdict}", model.reason]]
        paragraphs[:0] = of_model + [assumed] * bool(model.assumptions)
    certificate = (model or result).certificate
    if args.certificate is not None and certificate:
        certificate.save(args.certificate)
        paragraphs.append([f"Wrote {args.certificate}"])
    elif args.certificate is not None:
        paragraphs.append([f"There is no certificate, so {args.certificate} was not written."])
    text = "\n\n".join("\n".join(textwrap.fill(line, 100) for line in p) for p in paragraphs)
    data = asdict(replace(result, model=None, certificate=None))
    data |= {"model": model and model.to_dict(), "certificate": certificate and args.certificate}
    return Report({"scenario": scenario.name} | data, text)


def _fewest(result: Check, channels: int) -> str:
    estimate, certified = result.fewest_channels, result.fewest_certified
    if estimate is None:
        return "no number of channels like these would do"
    text = f"about {estimate}"
    if certified == estimate:
        text = f"{estimate}, certified"
    elif certified is not None:
        text += f", and certified with {certified}"
    copies = "; more are copies of its best" if (certified or estimate) > channels else ""
    return f"{text} (the scenario has {channels}{copies})"
