"""Small files in the formats that have no writer in SciPy, made from their specifications."""

import io
import struct
import zlib

import h5py
import numpy as np
import scipy.sparse as sp

from ritz import gallery

# [[4, 0, -2.5], [0, 5, 0], [150, 0, 6]], and the right-hand side (1, 2, 3).
HARWELL_BOEING = """\
A small matrix                                                          SMALL
             5             1             1             2             1
RUA                        3             3             5             0
(4I3)           (5I3)           (3E14.6)            (3E14.6)
F                          1             0
  1  3  4  6
  1  3  2  1  3
  0.400000E+01  0.150000E+03  0.500000E+01
 -0.250000E+01  0.600000E+01
  0.100000E+01  0.200000E+01  0.300000E+01
"""


def saved(save, *values, **named):
    file = io.BytesIO()
    save(file, *values, **named)
    return file.getvalue()


def _scalars(values, scalar):
    """The values' bytes. "quad" is big-endian IEEE binary128, for which NumPy has no type."""
    if not scalar.startswith("quad"):
        return values.astype(scalar).tobytes()
    parts = values.astype(complex).view(float) if scalar == "quad complex" else values
    fractions, exponents = np.frexp(abs(parts.ravel()))
    return b"".join(
        ((x < 0) << 127 | (x != 0) * ((e + 16381 << 112) + int(f * 2**113))).to_bytes(16)
        for x, f, e in zip(parts.ravel().tolist(), fractions, exponents.tolist(), strict=True)
    )


def petsc(*objects, index=">i4", scalar=">f8"):
    pieces = []
    for item in objects:
        if sp.issparse(item):
            head = [1211216, *item.shape, item.nnz, *np.diff(item.indptr), *item.indices]
        else:
            head = [1211214, len(item)] if item.ndim == 1 else [1211216, *item.shape, -1]
        values = item.data if sp.issparse(item) else item
        pieces += [np.array(head, index).tobytes(), _scalars(values, scalar)]
    return b"".join(pieces)


def matlab_73(**variables):
    def numbers(values):
        pairs = np.ascontiguousarray(values)
        return pairs.view([("real", float), ("imag", float)]) if pairs.dtype.kind == "c" else pairs

    def put(group, name, value):
        if isinstance(value, dict):
            item = group.create_group(name)
            for field in value:
                put(item, field, value[field])
        elif sp.issparse(value):
            item, A = group.create_group(name), value.tocsc()
            item.update(data=numbers(A.data), ir=A.indices.astype("u8"), jc=A.indptr.astype("u8"))
            item.attrs["MATLAB_sparse"] = A.shape[0]
        else:
            item = group.create_dataset(name, data=numbers(value.T))
        item.attrs["MATLAB_class"] = np.bytes_("struct" if isinstance(value, dict) else "double")

    with h5py.File(file := io.BytesIO(), "w", userblock_size=512) as top:
        for name, value in variables.items():
            put(top, name, value)
    return b"MATLAB 7.3 MAT-file".ljust(512) + file.getvalue()[512:]


LINKS = gallery.gauge_field((2, 4, 2, 6), sweeps=2)


def _body(real, rows=3):
    sites = np.ascontiguousarray(LINKS.transpose(4, 3, 2, 1, 0, 5, 6)[..., :rows, :])
    return sites.view(float).astype(real).tobytes()


def _rotated(words):
    """The two checksums of MILC and SciDAC: the XOR of word i, rotated by i mod 29 or 31 bits."""
    sums = [0, 0]
    for i, word in enumerate(map(int, words)):
        for j, bits in enumerate((i % 29, i % 31)):
            sums[j] ^= (word << bits | word >> (32 - bits)) & 0xFFFFFFFF
    return sums


def nersc(real=">f8", rows=3):
    body = _body(real, rows)
    header = {f"DIMENSION_{i}": extent for i, extent in enumerate(LINKS.shape[1:5], 1)} | {
        "DATATYPE": "4D_SU3_GAUGE_3x3" if rows == 3 else "4D_SU3_GAUGE",
        "FLOATING_POINT": f"IEEE{8 * int(real[2])}{'BIG' if real[0] == '>' else 'LITTLE'}",
        "CHECKSUM": f"{sum(np.frombuffer(body, real[0] + 'u4').tolist()) % 2**32:x}",
        "PLAQUETTE": f"{gallery.plaquette(LINKS):.10f}",
    }
    lines = "".join(f"{name} = {value}\n" for name, value in header.items())
    return f"BEGIN_HEADER\n{lines}END_HEADER\n".encode() + body


def milc(order="<"):
    body = _body(f"{order}f4")
    sums = _rotated(np.frombuffer(body, f"{order}u4"))
    return struct.pack(f"{order}5i64si2I", 20103, *LINKS.shape[1:5], b"", 0, *sums) + body


def ildg(real=">f8", *, bare=False):
    body = _body(real)
    sums = _rotated(map(zlib.crc32, np.frombuffer(body, "u1").reshape(LINKS[0].size // 9, -1)))
    sizes = "".join(f"<l{a}>{n}</l{a}>" for a, n in zip("xyzt", LINKS.shape[1:5], strict=True))
    precision = f"<precision>{8 * int(real[2])}</precision>"
    records = {
        "ildg-format": f"<field>su3gauge</field>{precision}{sizes}".encode(),
        "ildg-binary-data": body,
        "scidac-checksum": "<suma>{:x}</suma><sumb>{:x}</sumb>".format(*sums).encode(),
    }
    return b"".join(
        struct.pack(">IHHQ128s", 0x456789AB, 1, 0, len(data), name.encode())
        + data
        + bytes(-len(data) % 8)
        for name, data in records.items()
        if not bare or data is body
    )
