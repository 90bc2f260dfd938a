"""The NERSC archive format: a text header, and then the links."""

import re

import numpy as np

from ritz.files.gauge import links as checks
from ritz.files.gauge.links import Shape
from ritz_proto.arrays import Array

_ROWS = {"4D_SU3_GAUGE": 2, "4D_SU3_GAUGE_3X3": 3}
_REALS = {"IEEE32": ">f4", "IEEE32BIG": ">f4", "IEEE32LITTLE": "<f4"}
_REALS |= {"IEEE64": ">f8", "IEEE64BIG": ">f8", "IEEE64LITTLE": "<f8"}


def recognises(data: bytes) -> bool:
    return data.startswith(b"BEGIN_HEADER")


def read(data: bytes, given: Shape | None) -> Array:
    end = re.compile(rb"END_HEADER\r?\n").search(data, 0, 1 << 16)
    if not end:
        raise ValueError("it is truncated: its header has no END_HEADER")
    lines = data[: end.start()].decode("latin-1").upper().splitlines()
    header = {name.strip(): value.strip() for name, _, value in (s.partition("=") for s in lines)}
    header.setdefault("FLOATING_POINT", "IEEE32BIG")
    for name, choices in ("DATATYPE", _ROWS), ("FLOATING_POINT", _REALS):
        if header.get(name) not in choices:
            raise ValueError(
                f"its {name} is {header.get(name)!r:.40}, not one of {', '.join(choices)}"
            )
    shape = checks.shape_of((header.get(f"DIMENSION_{i}", 0) for i in range(1, 5)), given)
    body, real = data[end.end() :], _REALS[header["FLOATING_POINT"]]
    links = checks.links_from(body, shape, real, _ROWS[header["DATATYPE"]])

    if "CHECKSUM" in header:
        total = np.frombuffer(body, f"{real[0]}u4").sum(dtype=np.uint32)
        checks.check_sums((int(header["CHECKSUM"], 16),), (int(total),))
    else:
        checks.check_unitary(links)
    if "PLAQUETTE" in header:
        checks.check_plaquette(links, header["PLAQUETTE"])
    if "LINK_TRACE" in header:
        trace = np.trace(links, axis1=-2, axis2=-1).real.mean() / 3
        checks.check_stated_value("link trace", header["LINK_TRACE"], trace)
    return links
