"""Whether a swapped model holds the plant about as well as the one before it."""

TRIAL_STEPS = 2000
_LEAST_STEPS = 200  # the first steps are judged as a sum, so one unlucky step fails no model


class Trial:
    def __init__(self, allowance: float, resources: int) -> None:
        """`allowance` is for the mean deviation. `resources` counts what was in service before."""
        self.allowance, self.resources = allowance, resources
        self._steps, self._total = 0, 0.0

    @property
    def failed(self) -> bool:
        return self._total > self.allowance * max(self._steps, _LEAST_STEPS)

    @property
    def passed(self) -> bool:
        return self._steps >= TRIAL_STEPS and not self.failed

    def see(self, deviation: float) -> None:
        self._steps += 1
        self._total += deviation
