"""Requests from operators and learners: status, settings, and models in both directions."""

import logging
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from typing import Any

from dira_protocol import InputError, model_file
from dira_protocol.transport.peers import Peer
from dira_protocol.wire import messages
from dira_protocol.wire.handshake import LEARNER
from dira_protocol.wire.messages import CHUNK_BYTES, Malformed, Message, typed
from dira_runtime.server.control import vetting
from dira_runtime.server.control.control_loop import ControlLoop
from dira_runtime.server.models.loaded_model import LoadedModel

_LEARNER_VERBS = ("status", "upload", "swap")
_CHUNKS_PER_ROUND = 4  # of housekeeping: about 10 MB a second, which holds up no step

log = logging.getLogger(__name__)


@dataclass
class _Upload:
    """A model on its way in. There is one at a time, which bounds the memory."""

    peer: Peer
    missing: int  # bytes
    chunks: list[bytes] = field(default_factory=list)
    loading: Future[LoadedModel] | None = None
    request: int = 0  # the number of the swap request that awaits the verdict
    replaces: str | None = None


class RequestHandler:
    def __init__(
        self,
        loop: ControlLoop,
        status: Callable[[], dict[str, Any]],
        may_change: Callable[[bytes], bool] | None,
    ) -> None:
        """`may_change` says so of a connection. Without it, a peer's role is enough."""
        self._may_change = may_change
        self._loop, self._table, self._status = loop, loop.table, status
        self._upload: _Upload | None = None
        self._fetches: dict[Peer, Message] = {}  # that await their turn
        self._chunks_left = _CHUNKS_PER_ROUND
        self.unconfirmed: list[tuple[Peer, int, int]] = []  # a request's number, and its change's

    def handle(self, peer: Peer, message: Message) -> None:
        """Every question gets one answer. A malformed one also raises `Malformed`."""
        try:
            if message.kind == messages.FETCH:
                self._fetch(peer, message)
            elif message.kind == messages.CHUNK:
                self._take_chunk(peer, message.body)
                self._reply(peer, message.step, {})
            elif self._request(peer, message.step, messages.unpack_json(message.body)):
                self._reply(peer, message.step, self._status())
        except InputError as error:
            self._reply(peer, message.step, {"error": str(error)[:1000]})
            if message.kind == messages.CHUNK:  # no rate limit holds these back
                raise Malformed("stale") from None
        except Malformed as error:
            cause = "not open to this role" if error.cause == "role" else error.cause
            self._reply(peer, message.step, {"error": f"the request is {cause}"})
            raise

    def confirm(self) -> None:
        """Answer each change that is now on disk, or is known not to be."""
        state_file, files = self._loop.state_file, self._loop.models.files
        if files and files.busy:
            return
        while state_file and self.unconfirmed and state_file.settled(self.unconfirmed[0][2]):
            peer, number, _ = self.unconfirmed.pop(0)
            self._reply(peer, number, self._status())

    def continue_fetches(self) -> None:
        self._chunks_left = _CHUNKS_PER_ROUND
        self._send_chunks()

    def finish_swap(self) -> None:
        """Swap in a model whose check has ended. This runs between two steps."""
        upload = self._upload
        if upload is None or (upload.loading and not upload.loading.done()):
            return
        if self._table.peers.get(upload.peer.connection) is not upload.peer:
            self._upload = None  # nobody would learn of the swap
        elif upload.loading:
            self._upload = None
            try:
                model = upload.loading.result()
                self._check_offer(upload, model)
                self._loop.swap(model)
            except InputError as error:
                log.warning("refused a model: %r", str(error))
                self._reply(upload.peer, upload.request, {"error": str(error)[:1000]})
            else:
                self._confirm_when_saved(upload.peer, upload.request)

    def _request(self, peer: Peer, number: int, fields: dict[str, Any]) -> bool:
        """Carry it out, and return whether the reply is due now."""
        loop, verb, get = self._loop, typed(fields.get("do"), str), fields.get
        if peer.hello.role == LEARNER and verb not in _LEARNER_VERBS:
            raise Malformed("role")
        if verb != "status" and self._may_change and not self._may_change(peer.connection):
            self._table.refused["role"] += 1
            raise InputError(
                "only the server's own user may operate it or offer a model; "
                "run this as that user, or start the server with --key and --allow"
            )
        state, limits, model = loop.state, loop.monitor.limit_check.limits, loop.models.current
        match verb:
            case "status":
                return True
            case "upload":
                self._begin_upload(peer, typed(get("size"), int))
                return True
            case "swap":
                self._begin_swap(peer, number, get("replaces"))
                return False
            case "mode":
                self._set_mode(typed(get("learning"), bool), typed(get("explore", 0), float))
            case "channel":
                name, in_service = typed(get("name"), str), typed(get("in_service"), bool)
                loop.change(state.with_channel(name, in_service))
            case "sensor":
                name, in_service = typed(get("name"), str), typed(get("in_service"), bool)
                changed = state.with_sensor(name, in_service)
                if not in_service:
                    vetting.check_sensor_out(state, name, model)
                loop.change(changed)
            case "setpoint":
                changed = state.with_setpoint(typed(get("states"), dict))
                for each in filter(None, (model, loop.models.previous)):  # a rollback may follow
                    vetting.check_setpoint(changed, limits, each)
                loop.change(changed)
            case "reference":
                if loop.reference_from and loop.reference_from is self._table.plant:
                    raise InputError("the plant sends a reference with its states, and so sets it")
                changed = state.with_reference(moves := typed(get("outputs"), dict))
                vetting.check_reference(changed, moves, limits, model)
                loop.change(changed)
            case "loads":  # as frequent as a sensor, and so not logged
                loop.decider.loads.from_operator(model.layout, typed(get("loads"), dict))
                return True
            case "limits":
                loop.change(state.with_limits(typed(get("outputs"), dict)))
            case "on_alarm":
                loop.set_stop_on_alarm(typed(get("stop"), bool))
            case "stop":
                loop.stop("operator")
            case "manual":
                loop.manual(typed(get("inputs", {}), dict))
            case "resume":
                loop.resume()
            case "rollback":
                loop.roll_back("the operator asked")
            case _:
                raise Malformed("unknown")
        log.info("the operator asked for %.200r", fields)
        if loop.state is state:
            return True
        self._confirm_when_saved(peer, number)
        return False

    def _confirm_when_saved(self, peer: Peer, number: int) -> None:
        if state_file := self._loop.state_file:
            self.unconfirmed.append((peer, number, state_file.change))
        else:
            self._reply(peer, number, self._status())

    def _set_mode(self, learning: bool, explore: float) -> None:
        if not 0 <= explore <= 1 or (explore and not learning):
            raise InputError("explore must be from 0 to 1, and needs learning mode")
        self._loop.settings = replace(self._loop.settings, learning=learning, explore=explore)

    def _begin_upload(self, peer: Peer, size: int) -> None:
        self._check_mode(peer)
        self.finish_swap()
        if self._upload and (self._upload.peer is not peer or self._upload.loading):
            raise InputError("another model is on its way in; try again in a moment")
        if not 0 < size <= model_file.MAX_MODEL_BYTES:
            raise InputError(f"a model has 1 byte to {model_file.MAX_MODEL_BYTES // 2**20} MiB")
        self._upload = _Upload(peer, size)

    def _take_chunk(self, peer: Peer, chunk: bytes) -> None:
        upload = self._own_upload(peer)
        if len(chunk) != min(CHUNK_BYTES, upload.missing) or not chunk:
            raise Malformed
        upload.chunks.append(chunk)
        upload.missing -= len(chunk)

    def _begin_swap(self, peer: Peer, number: int, replaces: Any) -> None:
        upload = self._own_upload(peer)
        if upload.missing:
            raise InputError(f"the last {upload.missing} bytes of the model have not come")
        upload.replaces = None if replaces is None else typed(replaces, str)
        upload.request, upload.loading = number, self._loop.models.load(upload.chunks)

    def _own_upload(self, peer: Peer) -> _Upload:
        if not self._upload or self._upload.peer is not peer or self._upload.loading:
            raise InputError("no upload is open on this connection")
        return self._upload

    def _check_mode(self, peer: Peer) -> None:
        if peer.hello.role == LEARNER and not self._loop.settings.learning:
            raise InputError("a learner's models are taken in learning mode only")

    def _check_offer(self, upload: _Upload, model: LoadedModel) -> None:
        self._check_mode(upload.peer)
        current = self._loop.models.current.checksum
        if upload.replaces not in (None, current, current[: model_file.SHORT_CHECKSUM]):
            raise InputError(f"the model in service has changed meanwhile, to {current:.12}")
        if model.checksum == current:
            raise InputError("that model is in service already")
        if model.checksum == self._loop.failed and upload.peer.hello.role == LEARNER:
            raise InputError("that model has failed its trial")

    def _fetch(self, peer: Peer, message: Message) -> None:
        if len(message.body) != 8:
            raise Malformed
        if peer in self._fetches:
            raise Malformed("flood")  # it did not wait for its answer
        self._fetches[peer] = message
        self._send_chunks()

    def _send_chunks(self) -> None:
        while self._fetches and self._chunks_left:
            self._chunks_left -= 1
            message = self._fetches.pop(peer := next(iter(self._fetches)))
            at = int.from_bytes(message.body, "little")
            chunk = self._loop.models.current.data[at : at + CHUNK_BYTES]
            self._table.send(peer, messages.encode(messages.CHUNK, chunk, step=message.step))

    def _reply(self, peer: Peer, number: int, fields: dict[str, Any]) -> None:
        body = messages.pack_json(fields)
        self._table.send(peer, messages.encode(messages.REPLY, body, step=number))
