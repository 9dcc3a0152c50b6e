"""A benchmark's folder: SCENARIO/METHOD-SEED.json for each finished run, and its model beside."""

import json
import re
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from dira_protocol.errors import InputError, too_new
from dira_protocol.files import StrPath, check_writable, read_bounded, write_atomically
from dira_trainer.benchmark.jobs import METHODS, Job, Result

FORMAT = 1
_MAX_RESULT_BYTES = 2**24
_RESULT_NAME = re.compile(rf"({'|'.join(METHODS)})-\d+\.json")


class Folder:
    def __init__(self, path: StrPath) -> None:
        self.path = Path(path)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{path}: cannot be the folder of results: {error.strerror}") from None
        check_writable(self.path / "result")

    def results(self) -> list[Result]:
        """Every finished run, whichever command made it."""
        return [_read(p) for p in self.path.glob("*/*.json") if _RESULT_NAME.fullmatch(p.name)]

    def pending(self, jobs: Sequence[Job]) -> list[Job]:
        """The jobs without a result. Runs that are not alike may not share a row of the table."""
        finished = self.results()
        scenarios, settings = dict[str, str](), dict[tuple[str, str], object]()
        for run in (*finished, *(job.blank for job in jobs)):
            place = _folder_name(run.scenario)
            if scenarios.setdefault(place, run.fingerprint) != run.fingerprint:
                raise InputError(
                    f"{self.path / place}: is taken by another scenario, or another version of "
                    f"{run.scenario!r}; change the scenario's name, or choose a new folder"
                )
            if (first := settings.setdefault((place, run.method), run.settings)) != run.settings:
                raise InputError(
                    f"{self.path / place}: has {run.method} runs with the settings {first}, not "
                    f"{run.settings}; choose a new folder"
                )
        done = {self._file(run, "json") for run in finished}
        by_file = {self._file(job.blank, "json"): job for job in jobs}
        return [job for file, job in by_file.items() if file not in done]

    def checkpoint(self, run: Result) -> Path:
        path = self._file(run, "checkpoint")
        path.parent.mkdir(exist_ok=True)
        return path

    def keep(self, run: Result, model: bytes | None) -> None:
        """The result is written last, since it marks the run as finished."""
        checkpoint = self.checkpoint(run)
        if model is not None:
            write_atomically(self._file(run, "onnx"), model)
        text = json.dumps({"format": FORMAT, **asdict(run)}, allow_nan=False)
        write_atomically(self._file(run, "json"), text.encode())
        checkpoint.unlink(missing_ok=True)

    def _file(self, run: Result, suffix: str) -> Path:
        return self.path / _folder_name(run.scenario) / f"{run.method}-{run.seed}.{suffix}"


def _folder_name(scenario: str) -> str:
    """A scenario's name is free text, and must not lead out of the folder."""
    return re.sub(r"[^\w-]+", "_", scenario.lower())[:60] or "_"


def _read(path: Path) -> Result:
    data = read_bounded(path, _MAX_RESULT_BYTES)
    try:
        values = json.loads(data)
        if (version := values.pop("format")) <= FORMAT:
            return Result(**values)
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InputError(f"{path}: not a benchmark's result; delete it to redo that run") from None
    raise too_new(path, "result", version, FORMAT)
