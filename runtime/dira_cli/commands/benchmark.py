"""Train and score scenarios by methods by seeds, beside the perfect network and the Random Agent.

With wireless sensors the superframe takes the Random Agent's place. Each finished run is kept in
FOLDER and never done again, so the same command resumes. The table and the figures cover every run
in FOLDER, whichever command made it.
"""

import math
from argparse import ArgumentParser, Namespace
from dataclasses import asdict

from joblib import cpu_count

from dira_cli import options
from dira_cli.report import Report, table
from dira_emulator import load_scenario
from dira_trainer.benchmark.folder import Folder
from dira_trainer.benchmark.jobs import LEARNERS
from dira_trainer.benchmark.runner import plan, run_jobs
from dira_trainer.benchmark.summary import Row, summarise

_HEADER = ("scenario", "method", "seeds", "median", "best", "worst", "failed", "CPU s")


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("scenarios", metavar="SCENARIO", nargs="+", help="scenario files")
    add("-o", "--output", metavar="FOLDER", required=True, help="for the results")
    add("--method", choices=LEARNERS, action="append", help="may be repeated (default: structured)")
    add("--seeds", metavar="K", type=options.count, default=1, help="seeds 0 to K-1 (default: 1)")
    options.add_settings(parser)
    options.add_workers(parser, "runs at a time (default: one a core)")
    add("--figures", action="store_true", help="draw the learning curves and the final costs")


def run(args: Namespace) -> Report:
    scenarios = [load_scenario(path) for path in args.scenarios]
    jobs = plan(scenarios, args.method or ["structured"], args.seeds, dict(args.set))
    folder = Folder(args.output)
    pending = folder.pending(jobs)
    try:
        run_jobs(pending, folder, args.jobs or cpu_count(), args.cluster)
    except KeyboardInterrupt:
        raise KeyboardInterrupt("interrupted; the same command resumes") from None

    rows, figures = summarise(folder.results()), []
    if args.figures:
        from dira_trainer.benchmark.figures import draw  # matplotlib is slow to import

        figures = [str(path) for path in draw(rows, folder)]
    runs = [run for row in rows for run in row.runs]
    notes = [f"{run.method}, seed {run.seed}: {run.failure}" for run in runs if run.failure]
    priced = ", with the packets' price," * any(s.plant.packet_cost for s in scenarios)
    parts = [
        table(_HEADER, map(_cells, rows)),
        f"Costs{priced} are over the perfect network's. A failed run counts as infinite.",
        "\n".join(notes + [f"Wrote {path}" for path in figures]),
    ]
    data = {
        "performed": len(pending),
        "summary": [
            {"scenario": row.scenario, "method": row.method, "seeds": len(row.runs)}
            | {"median": row.median, "failed": row.failed}
            for row in rows
        ],
        "runs": [asdict(run) for run in runs],
        "figures": figures,
    }
    return Report(data, "\n\n".join(filter(None, parts)))


def _cells(row: Row) -> list[object]:
    ratios = (row.median, min(row.ratios), max(row.ratios))
    costs = [f"{ratio:.4f}" if math.isfinite(ratio) else "inf" for ratio in ratios]
    seeds, cpu = (len(row.runs), f"{row.cpu_seconds:.0f}") if row.method in LEARNERS else ("", "")
    return [row.scenario, row.method, seeds, *costs, row.failed, cpu]
