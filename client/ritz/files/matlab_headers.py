"""Checks of the headers in MATLAB files up to version 7.

SciPy allocates the sizes that they declare without question, and crashes on an unknown data type.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator

from ritz.files.limits import Limits

_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18)
_TEXT, _SPARSE, _NUMERIC = 4, 5, range(6, 16)
_COMPLEX_FLAG = 0x800

_FILE_HEADER_BYTES = 128
_VARIABLE_HEADER_BYTES = 1024


def is_version_4(head: bytes) -> bool:
    """Whether a file begins with a variable's type, rows, columns, complex flag and name."""
    for order, machine in ("<", 0), (">", 1000):
        kind, rows, columns, is_complex, length = struct.unpack_from(f"{order}5i", head.ljust(20))
        precision, storage = divmod(kind - machine, 10)
        is_typed = 0 <= precision <= 5 and storage <= 2 and is_complex in (0, 1)
        if is_typed and min(rows, columns) >= 0 and 1 < length <= 256:
            return head[19 + length : 20 + length] == b"\0"
    return False


def checked_version_5(data: bytes, stored: int, limits: Limits) -> io.BytesIO:
    """Return a file of version 5 to 7 with its variables checked and decompressed."""
    order = "<" if data[126:128] == b"IM" else ">"
    plain = io.BytesIO()
    plain.write(data[:_FILE_HEADER_BYTES])
    at, unaccounted = _FILE_HEADER_BYTES, 0
    while at < len(data):
        kind, length = struct.unpack(f"{order}2I", data[at : at + 8].ljust(8, b"\xff"))
        if at + 8 + length > len(data):
            raise ValueError(f"it is truncated in the variable at byte {at:,}")
        element, at = memoryview(data)[at : at + 8 + length], at + 8 + length
        if kind == _COMPRESSED:
            start = zlib.decompressobj().decompress(element[8:], _VARIABLE_HEADER_BYTES)
            (length,) = struct.unpack_from(f"{order}I", start, 4)
            unaccounted += max(length - _most_bytes(memoryview(start)[8:], order), 0)
            limits.check_unpacked(unaccounted, stored)
            limits.check(plain.tell() + 2 * length, "a compressed variable")
            stream = zlib.decompressobj()
            element = memoryview(stream.decompress(element[8:], length + 16))
            if not stream.eof or len(element) != length + 8:
                raise ValueError("it is damaged: a compressed variable is not of its declared size")
        _check_variable(element[8:], order, limits)
        plain.write(element)
    plain.seek(0)
    return plain


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, int, memoryview]]:
    """Yield the type, the declared length and the data of each element of a variable."""
    at = 0
    while at + 8 <= len(data):
        kind, length = struct.unpack_from(f"{order}2I", data, at)
        if not kind:  # padding, which SciPy refuses if it gets there
            return
        if kind >> 16:  # up to four bytes share a word with their type
            yield kind & 0xFFFF, kind >> 16, data[at + 4 : at + 8]
            at += 8
        else:
            yield kind, length, data[at + 8 : at + 8 + length]
            at += 8 + length + -length % 8


def _header(variable: memoryview, order: str) -> tuple[int, int, tuple[int, ...], int]:
    """Return a variable's class, item size, shape, and room for entries if it is sparse."""
    elements = _elements(variable, order)
    flags, room = struct.unpack_from(f"{order}2I", next(elements)[2])
    kind, dimensions = flags & 0xFF, next(elements)[2]
    shape = struct.unpack_from(f"{order}{len(dimensions) // 4}i", dimensions) if kind < 17 else ()
    return kind, 16 if flags & _COMPLEX_FLAG else 8, shape, room


def _most_bytes(variable: memoryview, order: str) -> int:
    """Return the bytes that a variable's header accounts for."""
    kind, itemsize, shape, room = _header(variable, order)
    if kind == _SPARSE:
        return (4 + itemsize) * min(room, math.prod(shape)) + 4 * min(shape[-1], 16 * room)
    return itemsize * math.prod(shape) if kind in _NUMERIC else 0


def _check_variable(variable: memoryview, order: str, limits: Limits) -> None:
    if not variable:
        return
    kind, itemsize, shape, room = _header(variable, order)
    if kind == _SPARSE:
        limits.reserve_sparse(shape, min(room, len(variable) // 4), itemsize)
    elif math.prod(shape) > len(variable):  # every item takes a byte or more
        raise ValueError(f"it declares an array of shape {shape}, and lacks its data")
    else:
        limits.reserve_dense(shape, itemsize)
    elements = list(_elements(variable, order))
    if any(length > len(data) for _, length, data in elements):
        raise ValueError("it is truncated or damaged inside a variable")
    if kind in (_TEXT, _SPARSE, *_NUMERIC):
        # Flags, shape and name, then any indices, then the values' real and any imaginary parts.
        index_parts = 2 if kind == _SPARSE else 0
        value_parts = 2 if itemsize == 16 and kind != _TEXT else 1
        count = 3 + index_parts + value_parts
        known = sum(element_kind in _DATA_TYPES for element_kind, _, _ in elements[:count])
        if known < count or elements[1][1] < 4:  # SciPy also crashes on text with no shape
            raise ValueError("it is damaged: a variable lacks a part, or has one of no known type")
    for element_kind, _, data in elements:
        if element_kind == _MATRIX:
            _check_variable(data, order, limits)
