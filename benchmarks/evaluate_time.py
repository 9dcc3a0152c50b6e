"""The CPU time of `dira evaluate` at its defaults, over that of another checkout.

python benchmarks/evaluate_time.py SCENARIO MODEL OTHER_CHECKOUT

The C compiler's time counts. The model must be one that both checkouts can open.
"""

import os
import resource
import subprocess
import sys
from pathlib import Path


def seconds(checkout: Path, scenario: str, model: str) -> float:
    path = os.pathsep.join(str(checkout / part) for part in ("protocol", "runtime", "trainer"))
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(
        [sys.executable, "-m", "dira_cli", "evaluate", scenario, model],
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        check=True,
    )
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


if __name__ == "__main__":
    scenario, model, other = sys.argv[1:]
    ours, theirs = (seconds(c, scenario, model) for c in (Path(__file__).parents[1], Path(other)))
    print(f"{ours:.1f} s over {theirs:.1f} s: {ours / theirs:.2f}")
