"""Training with its trials cut short, for tests that are not about the scores it gives itself.

Every stage still runs, and the updates and the export's check stay whole. As a script, this is the
`dira` command with such training.
"""

import sys
from contextlib import contextmanager
from functools import partial
from unittest import mock

from dira_cli.main import main
from dira_trainer.structured import candidates, k_infinity, run

COMMAND = (sys.executable, __file__)
_TRIAL = 20, 60  # steps of warm-up, and steps that are scored


def curve():
    """The learning curve is only shown, so this alone changes no weight and no choice."""
    return mock.patch.object(run, "BRIEF", (0, 10))


def _assess(name, policy, scenario, episodes, seed, length=_TRIAL):
    """Only within the call, since live learning judges its models by the same lengths."""
    recovery = partial(candidates.unrecovered, steps=60)
    with mock.patch.multiple(
        candidates, THOROUGH=_TRIAL, _SETTLING=20, _WINDOW=10, unrecovered=recovery
    ):
        return candidates.assess(name, policy, scenario, episodes, seed, length)


@contextmanager
def training():
    with (
        curve(),
        mock.patch.object(run, "assess", _assess),
        mock.patch.multiple(k_infinity, assess=_assess, _WITH_AN_ESTIMATOR=(10, 60)),
    ):
        yield


if __name__ == "__main__":
    with training():
        raise SystemExit(main())
