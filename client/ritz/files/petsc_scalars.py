"""PETSc's scalar types, and the choice between two that have the same size.

A file does not record its type. Eight bytes are a double or a complex single, and sixteen are a
complex double or a quadruple. Read as the wrong one, 4 becomes 512 or 2.125, and longer numbers
get wild exponents. So the usual type is taken only if its numbers are the plainer ones.
"""

import math

import numpy as np

from ritz_proto.arrays import Array

ITEMSIZES = {
    "float16": 2,
    "float32": 4,
    "float64": 8,
    "complex64": 8,
    "complex128": 16,
    "float128": 16,
    "complex256": 32,
}
"""In the order in which they are tried. The usual type of each size comes before its rival."""

_RIVALS = {"float64": "complex64", "complex128": "float128"}
_PRECISIONS = {"complex64": 24, "float64": 53, "complex128": 53, "float128": 113}
_SAMPLE = 100

_UNUSABLE_BITS = 130  # for a number that is not finite, or that no double can hold
_FRACTION_BITS = 3  # a short number is more often whole than not
_COMPLEX64_BITS = 6  # the halves of a few doubles can pass for complex singles by chance


def decoded(data: bytes | memoryview, scalar: str) -> Array:
    """Convert big-endian scalars to double precision."""
    if scalar in ("float128", "complex256"):
        reals = _from_quadruple(data)
    else:
        with np.errstate(invalid="ignore"):
            part = ITEMSIZES[scalar] // (2 if scalar.startswith("complex") else 1)
            reals = np.frombuffer(data, f">f{part}").astype(float)
    return reals.view(complex) if scalar.startswith("complex") else reals


def check_unrivalled(scalar: str, pieces: list[memoryview]) -> None:
    """Raise ValueError if the scalars make better sense as the other type of their size."""
    if not (rival := _RIVALS.get(scalar)):
        return
    items = [np.frombuffer(piece, f"V{ITEMSIZES[scalar]}") for piece in pieces]
    spread = [piece[:: len(piece) // _SAMPLE | 1] for piece in items[:8]]
    sample = np.unique(np.concatenate(spread)).tobytes()
    if _description_bits(sample, scalar) > _description_bits(sample, rival):
        example = next(piece for piece in pieces if piece)[: ITEMSIZES[scalar]]
        usual, other = (f"{decoded(example, name)[0]:.6g}" for name in (scalar, rival))
        raise ValueError(
            f"PETSc does not record its scalar type, and the first value is {other} as '{rival}' "
            f"or {usual} as '{scalar}': say which (scalar=, or --scalar)"
        )


def _from_quadruple(data: bytes | memoryview) -> Array:
    """Round IEEE quadruples to doubles. NumPy's long double is another type on most machines."""
    high, low = np.frombuffer(data, ">u8").astype(np.uint64).reshape(-1, 2).T
    exponent = (high >> 48 & 0x7FFF).astype(np.int32)
    # The leading 63 bits. The last also stands for all that follow, so that ties round rightly.
    significand = 1 << 62 | (high & (1 << 48) - 1) << 14 | low >> 50 | (low << 14 != 0)
    with np.errstate(over="ignore", under="ignore"):
        values = np.ldexp(significand.astype(np.int64).astype(float), exponent - 16383 - 62)
    values[(exponent == 0x7FFF) & (significand != 1 << 62)] = np.nan
    return np.asarray(np.where(high >> 63, -values, values))


def _description_bits(sample: bytes, scalar: str) -> float:
    """Estimate the bits that it takes to describe numbers. The likelier reading takes fewer."""
    values = decoded(sample, scalar)
    precision = _PRECISIONS[scalar]
    if scalar == "float128":
        patterns = [int.from_bytes(sample[at : at + 16]) for at in range(0, len(sample), 16)]
    else:
        patterns = np.frombuffer(sample, ">u4" if precision == 24 else ">u8").tolist()
    parts = zip(abs(values.view(float)).tolist(), patterns, strict=True)
    nonzero = [(part, pattern) for part, pattern in parts if pattern]
    usable = [(part, pattern) for part, pattern in nonzero if 0 < part < math.inf]
    total: float = _UNUSABLE_BITS * (len(nonzero) - len(usable))
    if not usable:
        return total
    total += sum(_significand_bits(part, pattern, precision) for part, pattern in usable)
    # Exponents cluster about a common one, and that about 0. Large distances are not ruled out.
    exponents = np.log2([part for part, _ in usable])
    common = np.median(exponents)
    distances = np.append(exponents - common, common)
    total += (2 + 2 * np.log2(1 + abs(distances) / 2)).sum()
    if scalar == "complex64" and values.imag.any():
        total += _COMPLEX64_BITS
    return float(total)


def _significand_bits(value: float, pattern: int, precision: int) -> float:
    """Return the bits for a sign and a significand: short in binary or decimal, or of a type."""
    significand = pattern | 1 << precision - 1
    used = precision + 1 - (significand & -significand).bit_length()
    text = np.format_float_scientific(np.float32(value) if precision == 24 else value)
    digits = len(text.partition("e")[0]) - 1
    of_a_type = next(width for width in (24, 53, 113) if used <= width)
    short = min(1.2 * used, 3.4 * digits + 2 if digits <= 12 else math.inf)
    if not value.is_integer() or value > 1e15:
        short += _FRACTION_BITS
    full = of_a_type + 1 if of_a_type < precision else of_a_type - 1
    return 1 + min(short, full)
