"""SU(3) gauge fields, each checked against what its file says of it."""

from collections.abc import Callable

from ritz.files.gauge import ildg, milc, nersc
from ritz.files.gauge.links import Shape
from ritz_proto.arrays import Array


def reader_of(data: bytes) -> Callable[[bytes, Shape | None], Array] | None:
    return next((module.read for module in (nersc, ildg, milc) if module.recognises(data)), None)
