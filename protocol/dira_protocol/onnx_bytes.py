"""The little of an ONNX file's protobuf that is read before ONNX Runtime sees any of it.

Bytes that are no such file raise `ValueError` or `IndexError`.
"""

from collections.abc import Iterator

_VARINT, _LENGTH_DELIMITED, _FIXED_BYTES = 0, 2, {1: 8, 5: 4}  # by wire type
_METADATA, _KEY, _VALUE = 14, 1, 2  # ModelProto.metadata_props, and an entry's fields
_EXTERNAL_DATA, _DATA_LOCATION = 13, 14  # of a TensorProto

# Every way from a model down to a tensor in onnx.proto: each message's fields, and what they hold.
_HOLDS = {
    "model": {7: "graph", 20: "training", 25: "function"},
    "training": {1: "graph", 2: "graph"},
    "function": {7: "node", 11: "attribute"},
    "graph": {1: "node", 5: "tensor", 15: "sparse"},
    "node": {5: "attribute"},
    "attribute": {5: "tensor", 6: "graph", 10: "tensor", 11: "graph", 22: "sparse", 23: "sparse"},
    "sparse": {1: "tensor", 2: "tensor"},
    "tensor": {},
}


def metadata(model: bytes) -> dict[str, str]:
    found = {}
    for number, entry in _fields(memoryview(model)):
        if number == _METADATA and isinstance(entry, memoryview):
            texts = {k: str(v, "utf-8") for k, v in _fields(entry) if isinstance(v, memoryview)}
            found[texts.get(_KEY, "")] = texts.get(_VALUE, "")
    return found


def has_external_data(model: bytes) -> bool:
    """Whether any tensor, however deep, says that its values are in another file."""
    unread = [("model", memoryview(model))]
    while unread:
        kind, message = unread.pop()
        for number, value in _fields(message):
            if kind == "tensor" and (
                number == _EXTERNAL_DATA or (number == _DATA_LOCATION and value)
            ):
                return True
            if isinstance(value, memoryview) and number in _HOLDS[kind]:
                unread.append((_HOLDS[kind][number], value))
    return False


def _fields(message: memoryview) -> Iterator[tuple[int, int | memoryview]]:
    """Each field's number and value. Those of a fixed size are passed over."""
    at = 0
    while at < len(message):
        tag, at = _varint(message, at)
        if tag >> 32:  # protobuf's own parser would drop those bits, and so see another field
            raise ValueError("not a tag")
        number, wire_type = tag >> 3, tag & 7
        if wire_type in _FIXED_BYTES:
            at += _FIXED_BYTES[wire_type]
            continue
        value, at = _varint(message, at)
        if wire_type == _VARINT:
            yield number, value
        elif wire_type == _LENGTH_DELIMITED:
            yield number, message[at : at + value]
            at += value
        else:
            raise ValueError("not a field of a model")
    if at > len(message):
        raise ValueError("cut short")


def _varint(message: memoryview, at: int) -> tuple[int, int]:
    if (value := message[at]) < 0x80:
        return value, at + 1
    value = 0
    for k in range(10):
        value |= (message[at + k] & 0x7F) << 7 * k
        if message[at + k] < 0x80:
            return value, at + k + 1
    raise ValueError("not a varint")
