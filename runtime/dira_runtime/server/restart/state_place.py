"""Where the state file and a swapped model go if nobody says."""

import hashlib
import os
import re
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

from dira_runtime.server.restart.inputs_file import open_in_place, path_beside


def claim_state_path(model: Path, address: str, stack: ExitStack) -> Path:
    """Beside the model, or among the user's own state if nothing can be written there.

    A second server of the same model gets a file that is named after its address, from then on.
    `stack` holds the claim.
    """
    folder, name = model.parent, _stem(model) + model.suffix
    if not _has_room(model):
        place = hashlib.sha256(os.fsencode(folder.resolve())).hexdigest()[:16]
        home = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")  # noqa: PTH111
        folder = Path(home, "dira", place)
        with suppress(OSError):  # then each change comes with the news that it was not saved
            folder.mkdir(0o700, parents=True)
    first, own = (
        folder / f"{name}{part}.state" for part in ("", "." + re.sub(r"\W+", "-", address)[-100:])
    )
    if not os.path.lexists(path_beside(own)) and not _taken(first, stack):
        return first
    _taken(own, stack)
    return own


def save_path(model: Path, state: Path, chosen: bool) -> Path:
    """Beside the model, unless another server saves there or nothing can be written there.

    `chosen` says that the user named the state file.
    """
    first = state == model.with_name(f"{_stem(model)}{model.suffix}.state")
    if first or (chosen and _has_room(model)):
        return model.with_name(f"{_stem(model)}.live.onnx")
    return state.with_suffix(".live.onnx")


def _stem(model: Path) -> str:
    return model.stem.removesuffix(".live")


def _has_room(model: Path) -> bool:
    return model.is_file() and os.access(model.parent, os.W_OK)


def _taken(path: Path, stack: ExitStack) -> bool:
    """Whether a live server has it. Otherwise this one now does."""
    if sys.platform != "win32":
        import fcntl

        try:
            stack.callback(os.close, descriptor := open_in_place(path_beside(path)))
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)
    return False
