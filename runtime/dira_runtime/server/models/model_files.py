"""Swapped models on disk, and which of them a restart goes on with."""

import logging
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from dira_protocol import InputError, model_file
from dira_protocol.files import write_atomically
from dira_runtime.server.models.loaded_model import LoadedModel
from dira_runtime.server.operating_state import Swap

PATIENCE_SECONDS = 2.0  # for a write; well within the time that an operator waits for a reply

log = logging.getLogger(__name__)


def path_of_previous(save_to: Path) -> Path:
    return save_to.with_name(f"{save_to.name}.previous")


class ModelFiles:
    """A thread writes them. They are known by their checksums, so a crash mixes none up."""

    def __init__(self, named: Path, save_to: Path) -> None:
        """`named` is the model's file on the command line."""
        self.save_to = save_to
        self._named, self._previous = named, path_of_previous(save_to)
        self._holds: dict[Path, str] = {}  # checksums, as last read or written
        self._failure: str | None = None
        self._saver = ThreadPoolExecutor(1)
        self._saving, self._since = self._saver.submit(lambda: None), time.monotonic()

    @property
    def busy(self) -> bool:
        """Whether a save is worth waiting for."""
        return not self._saving.done() and time.monotonic() - self._since < PATIENCE_SECONDS

    @property
    def error(self) -> str | None:
        hangs = not (self.busy or self._saving.done())
        return f"{self.save_to}: the disk does not answer" if hangs else self._failure

    def has_saved(self, model: LoadedModel) -> bool:
        return self._holds.get(self.save_to) == model.checksum

    def named_checksum(self) -> str | None:
        """Of that file as it is now, unless it is a pipe or no model."""
        with suppress(InputError, KeyError, OSError):
            if self._named.is_file():
                fields = model_file.read_metadata(model_file.read(self._named), "the model")
                return fields[model_file.CHECKSUM_KEY]
        return None

    def save(self, current: LoadedModel, previous: LoadedModel | None) -> None:
        self._since = time.monotonic()
        self._saving = self._saver.submit(self._write, current, previous)

    def restore(self, swap: Swap | None, named: LoadedModel) -> list[LoadedModel]:
        """The model to serve, and then the one that a rollback would bring back, if any."""
        in_place = self.save_to.resolve() == self._named.resolve()
        if swap is None:
            why = "no swap is on record"
        elif named.checksum != swap.current and (in_place or named.checksum != swap.named):
            why = f"it has been replaced since model {swap.current:.12} was put in service"
        else:
            return self._go_on(swap, named)
        if not in_place and self.save_to.exists():
            why += f"; {self.save_to} is not served"
        log.info("serving model %.12s from %s: %s", named.checksum, self._named, why)
        return [named]

    def close(self) -> None:
        self._saver.shutdown()

    def _go_on(self, swap: Swap, named: LoadedModel) -> list[LoadedModel]:
        wanted = [swap.current, *filter(None, [swap.previous])]
        found = [model for checksum in wanted if (model := self._find(checksum, named))]
        if len(found) < len(wanted) and named not in found:
            found.append(named)
        why = "it was in service before the restart"
        if found[0].checksum != swap.current:
            why = self._failure = f"{self.save_to}: the swapped model {swap.current:.12} is lost"
        level = logging.ERROR if self._failure else logging.INFO
        source = self._named if found[0] is named else "the saved file"
        log.log(level, "serving model %.12s from %s: %s", found[0].checksum, source, why)
        return found

    def _find(self, checksum: str, named: LoadedModel) -> LoadedModel | None:
        if checksum == named.checksum:
            return named  # which may have a library
        causes = []
        for path in (self.save_to, self._previous):
            try:
                data = model_file.read(path)
                model_file.read_info(data, str(path))
                self._holds[path] = model_file.checksum(data)
                if self._holds[path] == checksum:
                    return named.successor(data, str(path))
                causes.append(f"{path}: holds another")
            except InputError as error:
                causes.append(str(error))
        log.warning("cannot load model %.12s: %s", checksum, "; ".join(causes))
        return None

    def _write(self, current: LoadedModel, previous: LoadedModel | None) -> None:
        """The previous one goes first, since its only copy may be the one that is replaced."""
        for path, model in ((self._previous, previous), (self.save_to, current)):
            if model is None:
                continue
            try:
                write_atomically(path, model.data)
            except OSError as error:
                self._failure = f"{path}: {error.strerror}"
                log.warning("the model is in service but not saved: %s", self._failure)
                return
            self._holds[path] = model.checksum
        self._failure = None
        log.info("saved model %.12s to %s", current.checksum, self.save_to)
