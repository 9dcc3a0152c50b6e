"""What the terminal and the page both say of an identified model."""

import numpy as np

from dira_trainer.identification.result import Identified
from dira_trainer.identification.run import Run


def reading(run: Run) -> str:
    roles = {"inputs": run.input_names, "loads": run.load_names, "outputs": run.output_names}
    columns = "; ".join(f"{role} {', '.join(names)}" for role, names in roles.items() if names)
    return f"Read {len(run.outputs):,} steps of {run.dt:g} s, with {columns}."


def headline(model: Identified) -> str:
    steps = f"{model.delay} step{'s' * (model.delay > 1)} ({model.delay * model.dt:g} s)"
    delay, variants = f"a delay of {steps}" if model.delay else "no delay", len(model.variants)
    return f"Order {len(model.A)}, {delay}, and {variants} variant{'s' * (variants != 1)}."


def fits(run: Run, model: Identified) -> tuple[list[str], list[list[str]]]:
    evidence, noise = model.evidence, np.sqrt(np.diag(model.measurement_noise))
    columns = run.output_names, evidence.fit, evidence.forecast_fit, noise
    rows = [
        [name, f"{fit:.1f}%", f"{ahead:.1f}%", f"{sigma:.3g}"]
        for name, fit, ahead, sigma in zip(*columns, strict=True)
    ]
    return ["Output", "Held-out fit", "A step ahead", "Sensor noise"], rows


def method(model: Identified) -> str:
    horizon = model.evidence.horizon
    reset = f", and set right every {horizon} steps since it would drift" if horizon else ""
    return (
        f"The fit is of outputs simulated from the inputs alone{reset}, on a part of the log "
        "that was held out. 100% is perfect, and 0% is no better than the mean."
    )
