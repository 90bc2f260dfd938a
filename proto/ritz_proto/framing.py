"""Messages with a payload, serialised and parsed without protobuf's copies of their `data`.

Protobuf copies a bytes field three times on its way out and twice on its way in. Fields may come
in any order, so `data` is written first, by hand, and protobuf is left with the other fields.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from ritz_proto.arrays import Array, chunk_views

# Field 2, length-delimited: `data` in every message that has a payload.
_DATA_TAG = b"\x12"
_MOST_LENGTH_BYTES = 4


class Frame(NamedTuple):
    """A received message and its payload. Read `data` here: `message.data` may be empty."""

    message: Any
    data: memoryview


def serialised(first: Any, arrays: Iterable[Array]) -> Iterator[bytes]:
    """Serialise a message that has only a header, and its payload, which is copied once."""
    header: bytes = first.SerializeToString()
    for views in chunk_views(arrays):
        yield b"".join([_DATA_TAG, _varint(sum(map(len, views))), *views, header])
        header = b""
    if header:
        yield header


def parsed(parse: Callable[[bytes], Any], wire: bytes) -> Frame:
    """Parse a message. If it begins with its `data`, that is a view of `wire`."""
    if span := _leading_data(wire):
        message = parse(wire[span.stop :])
        return Frame(message, memoryview(message.data) or memoryview(wire)[span])
    message = parse(wire)
    return Frame(message, memoryview(message.data))


def _leading_data(wire: bytes) -> slice | None:
    if not wire.startswith(_DATA_TAG):
        return None
    length = 0
    for place, byte in enumerate(wire[1 : 1 + _MOST_LENGTH_BYTES]):
        length |= (byte & 0x7F) << 7 * place
        if byte < 0x80:
            start = place + 2
            return slice(start, start + length) if start + length <= len(wire) else None
    return None


def _varint(number: int) -> bytes:
    digits = bytearray()
    while number >= 0x80:
        digits.append(number & 0x7F | 0x80)
        number >>= 7
    return bytes([*digits, number])
