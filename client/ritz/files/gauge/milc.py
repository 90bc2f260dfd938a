"""MILC's binary format: a header of 96 bytes, and then the links in single precision."""

import struct

import numpy as np

from ritz.files.gauge import links as checks
from ritz.files.gauge.links import Shape
from ritz_proto.arrays import Array

_MAGIC = 20103
_ORDERS = {struct.pack(f"{order}i", _MAGIC): order for order in "<>"}
_HEADER = "i4i64si2I"


def recognises(data: bytes) -> bool:
    return data[:4] in _ORDERS


def read(data: bytes, given: Shape | None) -> Array:
    """Read the links and verify their checksums. MILC keeps the plaquette in another file."""
    order = _ORDERS[data[:4]]
    header = struct.Struct(order + _HEADER)
    if len(data) < header.size:
        raise ValueError("it is truncated in its header")
    _, *extents, _, has_site_list, sum29, sum31 = header.unpack_from(data)
    if has_site_list:
        raise ValueError("it is a checkpoint in the order of its nodes: have MILC save it serially")
    body = data[header.size :]
    links = checks.links_from(body, checks.shape_of(extents, given), f"{order}f4")
    checks.check_sums((sum29, sum31), checks.rotated_sums(np.frombuffer(body, f"{order}u4")))
    return links
