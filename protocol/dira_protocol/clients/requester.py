"""Requests to the runtime, over a connection that lasts no longer than they do."""

import time
from typing import Any

from dira_protocol import model_file
from dira_protocol.clients.client import Client
from dira_protocol.errors import InputError, RunError
from dira_protocol.transport.keys import Keys
from dira_protocol.transport.link import Link
from dira_protocol.wire import messages
from dira_protocol.wire.handshake import Hello
from dira_protocol.wire.messages import CHUNK_BYTES, Malformed, Message

LOAD_SECONDS = 120.0  # the wait for the runtime to load and check a model


class Requester(Client):
    """One question at a time. A refusal raises `InputError`, and a lost runtime `RunError`."""

    def __init__(self, address: str, hello: Hello, keys: Keys | None, timeout: float) -> None:
        self._link, self._timeout = Link(address, hello, keys), timeout
        self._link.join(timeout)
        self._number = 0

    def request(self, verb: str, **fields: Any) -> dict[str, Any]:
        try:
            body = messages.pack_json({"do": verb, **fields})
        except ValueError:
            raise InputError(f"{verb}: every number must be finite") from None
        timeout = max(self._timeout, LOAD_SECONDS) if verb == "swap" else self._timeout
        return self._result(self._ask(messages.REQUEST, body, timeout))

    def swap(self, model: bytes, replaces: str | None = None) -> dict[str, Any]:
        self.request("upload", size=len(model))
        for at in range(0, len(model), CHUNK_BYTES):
            self._result(self._ask(messages.CHUNK, model[at : at + CHUNK_BYTES], self._timeout))
        return self.request("swap", replaces=replaces)

    def fetch(self) -> bytes:
        """The model in service. If it is swapped half-way, this starts again."""
        for _ in range(5):
            data = bytearray()
            while len(data) <= model_file.MAX_MODEL_BYTES:
                offset = len(data).to_bytes(8, "little")
                data += (chunk := self._ask(messages.FETCH, offset, self._timeout).body)
                if len(chunk) < CHUNK_BYTES:
                    break
            try:
                model_file.read_info(model := bytes(data), "the runtime's model")
            except InputError as error:
                cause = error
            else:
                return model
        raise RunError(str(cause))

    def _ask(self, kind: int, body: bytes, timeout: float) -> Message:
        link, deadline = self._link, time.monotonic() + timeout
        self._number += 1
        sent = link.send(messages.encode(kind, body, step=self._number))
        while sent and link.welcome and (left := deadline - time.monotonic()) > 0:
            answer = link.receive(left)
            if answer and answer.kind >= messages.REPLY and answer.step == self._number:
                return answer
            if answer and answer.kind == messages.WELCOME:
                break  # of a new runtime, which never heard the question
        raise RunError(f"{link.other} stopped answering; the request may not have been carried out")

    def _result(self, reply: Message) -> dict[str, Any]:
        try:
            fields = messages.unpack_json(reply.body)
        except Malformed:
            raise RunError(f"{self._link.other} sent a reply that cannot be read") from None
        if "error" in fields:
            raise InputError(f"the runtime refused: {fields['error']}")
        return fields
