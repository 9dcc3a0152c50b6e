"""What identification finds: a model, and the evidence for it. All is in the user's units."""

from dataclasses import dataclass

from dira_plant.plant import Variant
from dira_protocol.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Evidence:
    """A fit is `100 (1 − rms error / the output's deviation over the run)`, so 100 is perfect.

    The fits and both traces come from a model that was not fitted to the `held_out` rows.
    """

    rows: Ints  # (T,) the run's rows that the traces cover, rising; of a long run, only some
    averaged: int  # the rows averaged into one reading and one forecast step: 1 unless oversampled
    held_out: Bools  # (T,)
    simulated: Floats  # (T, p) the outputs from the inputs and loads alone
    horizon: int | None  # steps after which the simulation is set right, if it would drift
    residuals: Floats  # (T, p) each reading less its forecast a step before; NaN where missing
    fit: Floats  # (p,) of `simulated`, on the held-out rows
    forecast_fit: Floats  # (p,) of the forecasts one step ahead, on the held-out rows
    # (1 + variants, steps, p, m + d) after a step of 1 in each input, then each load, at step 0.
    # The model's own come first, and the delay is in them.
    step_responses: Floats
    orders: dict[int, float]  # each order tried, and how much worse it scored than the best


@dataclass(frozen=True, eq=False)
class Identified:
    """`x' = Ax + B(u − trim) + E(d − load_point) + w` and `y = output_point + Cx + v`.

    u is the input of `delay` steps ago, and the loads d act at once. The operating point is x = 0.
    """

    dt: float
    A: Floats  # (n, n)
    B: Floats  # (n, m)
    C: Floats  # (p, n)
    E: Floats  # (n, d) for a load of 1 in its own units
    delay: int
    trim: Floats  # (m,)
    load_point: Floats  # (d,)
    output_point: Floats  # (p,)
    first_rest: tuple[Floats, Floats] | None  # the inputs and outputs, if the run began at rest
    noise: Floats  # (n, n) the covariance of w
    measurement_noise: Floats  # (p, p) the covariance of v
    variants: tuple[Variant, ...]  # their `loads` are like E, or None if d is 0
    evidence: Evidence
