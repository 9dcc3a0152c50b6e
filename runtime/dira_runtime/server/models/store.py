"""The model in service and the one before it. Loading and saving run beside the control loop."""

from concurrent.futures import Future, ThreadPoolExecutor

from dira_protocol import InputError
from dira_protocol.layout import Limits, paired_limits
from dira_runtime.server.models.loaded_model import LoadedModel
from dira_runtime.server.models.model_files import ModelFiles
from dira_runtime.server.operating_state import Swap


class ModelStore:
    def __init__(self, model: LoadedModel, files: ModelFiles | None) -> None:
        self.files = files
        self.swaps = self.rollbacks = 0
        # For each measured signal. A side that a model leaves open keeps its limit.
        self.alarm_limits: list[Limits] = [(None, None)] * len(model.layout.measured)
        # Of the file on the command line: at the start or the last swap, and at the last load.
        self._named = self._named_at_load = model.checksum
        self._loader = ThreadPoolExecutor(1)
        self._arrange(model)

    def restore(self, swap: Swap | None) -> None:
        """Go on with the models that an earlier server had."""
        if self.files:
            found = self.files.restore(swap, self.current)
            self._arrange(found[-1])  # for its alarm limits
            self._arrange(*found)

    def record(self, trial: tuple[float, int] | None) -> Swap | None:
        """What `restore` needs. None if the file on the command line says it all."""
        previous = self.previous.checksum if self.previous else None
        if previous is None and self.current.checksum == self._named:
            return None
        return Swap(self._named, self.current.checksum, previous, trial)

    def load(self, chunks: list[bytes]) -> Future[LoadedModel]:
        """Start to check a model. Its future raises `InputError` if it cannot take over."""
        return self._loader.submit(self._load, chunks)

    def swap(self, model: LoadedModel) -> None:
        self._replace(model, self.current)
        self._named = self._named_at_load
        self.swaps += 1

    def roll_back(self) -> None:
        if self.previous is None:
            raise InputError("there is no earlier model to go back to")
        self._replace(self.previous, None)
        self.rollbacks += 1

    def close(self) -> None:
        self._loader.shutdown(wait=False, cancel_futures=True)
        if self.files:
            self.files.close()

    def _replace(self, current: LoadedModel, previous: LoadedModel | None) -> None:
        outgoing = [self.current, self.previous]
        self._arrange(current, previous)
        self._loader.submit(outgoing.clear)  # freeing a graph takes milliseconds too
        if self.files:
            self.files.save(current, previous)

    def _arrange(self, current: LoadedModel, previous: LoadedModel | None = None) -> None:
        self.current, self.previous = current, previous
        info = current.controller.info
        sides = paired_limits(info.output_min, info.output_max, len(self.alarm_limits))
        self.alarm_limits = [
            (old[0] if low is None else low, old[1] if high is None else high)
            for old, (low, high) in zip(self.alarm_limits, sides, strict=True)
        ]

    def _load(self, chunks: list[bytes]) -> LoadedModel:
        model = self.current.successor(b"".join(chunks), "the new model")
        self._named_at_load = (self.files and self.files.named_checksum()) or self._named
        return model
