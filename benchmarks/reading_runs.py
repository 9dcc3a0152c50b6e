"""The time and memory that `dira identify` takes for a long log: to read it, and in all.

    python benchmarks/reading_runs.py [--rows 1000000] [--whole]

Each log has a time, four inputs and four outputs. Each is read in a process of its own, at a tenth
of the rows and at all of them, beside `csv.reader` passing over the same file.
"""

import argparse
import csv
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

COLUMNS = ["--time=0", "--inputs=1,2,3,4", "--outputs=5,6,7,8"]
READ = """
import sys
from pathlib import Path
from dira_plant.reading.runs.grid import on_grid
from dira_plant.reading.runs.samples import Choice, read_samples
on_grid(read_samples(Path(sys.argv[1]), Choice("0", "1234", "5678").complete))
"""
FORMS = ("seconds", "ISO times", "day first, decimal commas, #N/A", "numpy.savetxt")


def write(path: Path, rows: int, form: str) -> None:
    import scipy.signal  # here, to keep the parent small

    rng = np.random.default_rng(0)
    u = rng.uniform(0, 100, (rows // 20 + 1, 4)).repeat(20, axis=0)[:rows]
    y = scipy.signal.lfilter([0, 0.05], [1, -0.95], u @ (np.eye(4) + 0.2), axis=0)
    values = np.column_stack([np.arange(rows), u, y + rng.normal(0, 0.2, y.shape)])
    if form == "numpy.savetxt":
        return np.savetxt(path, values, delimiter=",")
    with path.open("w") as file:
        file.write("time;u0;u1;u2;u3;y0;y1;y2;y3\n".replace(";", ";" if "commas" in form else ","))
        for k, *signals in values.tolist():
            cells = ",".join(["%.4f"] * 8) % tuple(signals)
            if form == "seconds":
                line = f"{k:.0f},{cells}"
            elif form == "ISO times":
                line = f"{time.strftime('%Y-%m-%dT%H:%M:%S.250+01:00', time.gmtime(k))},{cells}"
            else:
                cells = cells if k % 1000 else cells.rpartition(",")[0] + ",#N/A"
                cells = cells.replace(",", ";").replace(".", ",")
                line = f"{time.strftime('%d.%m.%Y %H:%M:%S', time.gmtime(k))};{cells}"
            file.write(line + "\n")


def measure(*words: object) -> tuple[float, float]:
    """CPU seconds and peak megabytes."""
    child = subprocess.Popen([sys.executable, *map(str, words)], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"failed: {words}")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--forms", type=int, nargs="+", default=range(len(FORMS)))
    parser.add_argument("--whole", action="store_true", help="time the command, with its report")
    parser.add_argument("--write", type=Path, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.write:  # apart, because a child's peak memory starts from its parent's
        return write(args.write, args.rows, FORMS[args.forms[0]])
    print(f"{'':32}{'rows':>10}{'file MB':>9}{'CPU s':>7}{'peak MB':>9}{'× csv.reader':>14}")
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log.csv")
        files = [f"-o={folder}/rig.toml", f"--report={folder}/page.html", "--force"]
        whole = ["-m", "dira_cli", "identify", log, *COLUMNS, *files]
        for form in args.forms:
            for rows in (args.rows // 10, args.rows):
                measure(__file__, f"--write={log}", f"--rows={rows}", f"--forms={form}")
                seconds, peak = measure(*(whole if args.whole else ["-c", READ, log]))
                with log.open() as file:
                    start = time.process_time()
                    sum(map(len, csv.reader(file)))
                ratio, size = seconds / (time.process_time() - start), log.stat().st_size / 1e6
                print(
                    f"{FORMS[form]:32}{rows:10,}{size:9.0f}{seconds:7.1f}{peak:9.0f}{ratio:14.1f}"
                )


if __name__ == "__main__":
    main()
