"""ILDG and SciDAC files: LIME records of XML, and one of big-endian links."""

import math
import re
import struct
import zlib

import numpy as np

from ritz.files.gauge import links as checks
from ritz.files.gauge.links import Shape
from ritz_proto.arrays import Array

_MAGIC = b"\x45\x67\x89\xab"
_RECORD = struct.Struct(">4s4xQ128s")

_SITE_REALS = 4 * 9 * 2


def recognises(data: bytes) -> bool:
    return data.startswith(_MAGIC)


def read(data: bytes, given: Shape | None) -> Array:
    records = _records(data)
    body = records.get("ildg-binary-data", records.get("scidac-binary-data"))
    if body is None:
        raise ValueError("it is a LIME file with no record of links: it may be truncated")
    if (field := _element(records, "ildg-format", "field")) not in ("", "su3gauge"):
        raise ValueError(f"its field is {field!r:.40}, not su3gauge")
    shape = _shape(records, given, len(body))
    bits = _element(records, "ildg-format", "precision")
    single = bits == "32" if bits else len(body) == 4 * _SITE_REALS * math.prod(shape)
    links = checks.links_from(body, shape, ">f4" if single else ">f8")

    if "scidac-checksum" in records:
        stated = tuple(
            int(_element(records, "scidac-checksum", name), 16) for name in ("suma", "sumb")
        )
        sites = np.frombuffer(body, np.uint8).reshape(math.prod(shape), -1)
        crcs = np.fromiter((zlib.crc32(site.data) for site in sites), np.uint32)
        checks.check_sums(stated, checks.rotated_sums(crcs))
    else:
        checks.check_unitary(links)
    if stated_plaquette := re.search(rb"plaquette\s*=\s*(\S+)", records.get("xlf-info", b"")):
        checks.check_plaquette(links, stated_plaquette[1].decode("latin-1"))
    return links


def _records(data: bytes) -> dict[str, bytes]:
    """Split a LIME file into records by type, keeping the first of each type."""
    records: dict[str, bytes] = {}
    at = 0
    while at < len(data):
        start = at + _RECORD.size
        magic, length, name = _RECORD.unpack(data[at:start].ljust(_RECORD.size, b"\xff"))
        if magic != _MAGIC or start + length > len(data):
            raise ValueError(f"it is truncated or damaged in the record at byte {at:,}")
        records.setdefault(name.partition(b"\0")[0].decode("latin-1"), data[start : start + length])
        at = start + length + -length % 8
    return records


def _element(records: dict[str, bytes], record: str, name: str) -> str:
    """Return the text of an XML element, by a regex because the XML is often malformed."""
    match = re.search(rf"<{name}>([^<]*)<", records.get(record, b"").decode("latin-1"))
    return match[1].strip() if match else ""


def _shape(records: dict[str, bytes], given: Shape | None, nbytes: int) -> Shape:
    extents = [_element(records, "ildg-format", f"l{axis}") for axis in "xyzt"]
    if not all(extents):
        extents = _element(records, "scidac-private-file-xml", "dims").split()
    if not (extents or given):
        sites = f"{nbytes // (8 * _SITE_REALS)} sites in double precision"
        raise ValueError(
            f"it has {sites}, but does not say in what shape: give the shape X, Y, Z, T"
            " (shape=, or --lattice)"
        )
    return checks.shape_of(extents or given or (), given)
