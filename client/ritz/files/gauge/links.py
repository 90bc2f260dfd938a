"""Link layout, checksums and plaquette checks that the gauge formats share."""

import math
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from ritz.gallery.qcd import plaquette
from ritz_proto.arrays import Array

Shape: TypeAlias = tuple[int, ...]


def shape_of(extents: Iterable[int | str | bytes], given: Shape | None) -> Shape:
    shape = tuple(map(int, extents))
    if len(shape) != 4 or min(shape) < 1:
        raise ValueError(f"a lattice has four extents, each at least 1, not {shape}")
    if given and given != shape:
        raise ValueError(f"its lattice is {shape}, not {given}")
    return shape


def links_from(data: bytes, shape: Shape, real: str, rows: int = 3) -> Array:
    """Decode links stored site by site, x fastest. With two `rows`, rebuild the third."""
    expected = math.prod(shape) * 4 * rows * 3 * 2 * np.dtype(real).itemsize
    if len(data) != expected:
        cause = "is truncated" if len(data) < expected else "is too long"
        raise ValueError(
            f"it {cause}: a {shape} lattice takes {expected:,} bytes, and it has {len(data):,}"
        )
    with np.errstate(all="ignore"):
        U = np.frombuffer(data, real).astype(float).view(complex).reshape(*shape[::-1], 4, rows, 3)
        if rows == 2:
            third = np.cross(U[..., 0, :], U[..., 1, :]).conj()
            U = np.concatenate([U, third[..., None, :]], axis=-2)
    return np.ascontiguousarray(U.transpose(4, 3, 2, 1, 0, 5, 6))


def rotated_sums(words: Array) -> tuple[int, ...]:
    """Return the MILC and SciDAC checksums: XORs of words rotated by index mod 29 and 31."""
    sums = []
    for modulus in (29, 31):
        total = 0
        for bits in range(modulus):
            word = int(np.bitwise_xor.reduce(words[bits::modulus], initial=0))
            total ^= (word << bits | word >> (32 - bits)) & 0xFFFFFFFF
        sums.append(total)
    return tuple(sums)


def check_sums(stated: tuple[int, ...], found: tuple[int, ...]) -> None:
    if stated != found:
        ours, theirs = (" ".join(f"{word:08x}" for word in words) for words in (found, stated))
        raise ValueError(f"it is damaged: its checksum is {ours}, and should be {theirs}")


def check_plaquette(links: Array, stated: str) -> None:
    with np.errstate(all="ignore"):
        check_stated_value("plaquette", stated, plaquette(links))


def check_stated_value(name: str, stated: str, found: float) -> None:
    """Compare a computed value with the file's, to its stated digits or single precision."""
    mantissa, _, exponent = stated.lower().partition("e")
    last_digit = 10.0 ** min(int(exponent or 0) - len(mantissa.partition(".")[2]), -2)
    if not abs(found - float(stated)) <= max(last_digit, 2e-6):
        raise ValueError(f"it is damaged: its {name} is {found:.10f}, and should be {stated}")


def check_unitary(links: Array) -> None:
    """Check that the links are unitary: the only test for a file with no checksum."""
    with np.errstate(all="ignore"):
        error = max(np.abs(U @ U.conj().swapaxes(-1, -2) - np.eye(3)).max() for U in links)
    if not (error < 1e-4 and np.isfinite(links).all()):
        raise ValueError("it has no checksum, and its links are not unitary: it may be damaged")
