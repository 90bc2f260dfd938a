"""A Wilson-Dirac operator on the wire: its links, the checks on them, and its fingerprint."""

import math
import struct
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ritz_proto.arrays import Allocate, Array, has_negative_zero, sha256
from ritz_proto.csr import check_shape
from ritz_proto.errors import Refusal
from ritz_proto.v1 import ritz_pb2 as pb

_LINK_BYTES_PER_SITE = 4 * 9 * 16  # four complex 3 x 3 matrices


@dataclass(frozen=True, eq=False)
class Wilson:
    """The operator as its gauge links, boundary factors and parameters, in the protocol's types."""

    links: Array
    boundary: Array
    kappa: float
    even_odd: bool
    clover: float = 0.0
    twisted_mass: float = 0.0

    dtype = np.dtype(np.complex128)

    @staticmethod
    def declared_bytes(header: pb.WilsonHeader) -> int:
        """Check a header, and return its operator's size in memory: several times the payload."""
        if len(header.extents) != 4 or min(header.extents) < 1:
            raise Refusal(pb.INVALID_MATRIX, "a lattice has four extents, each at least 1")
        check_shape((12 * math.prod(header.extents),) * 2)
        has_site_term = header.clover or header.twisted_mass
        return (6 if has_site_term else 3) * _LINK_BYTES_PER_SITE * math.prod(header.extents)

    @classmethod
    def to_fill(cls, header: pb.WilsonHeader, new: Allocate = np.empty) -> Self:
        """Allocate the arrays that a header declares, to be filled from its payload."""
        links = new((4, *header.extents, 3, 3), "<c16")
        terms = header.clover, header.twisted_mass
        return cls(links, new(4, "<c16"), header.kappa, header.even_odd, *terms)

    @property
    def n(self) -> int:
        return 12 * math.prod(self.links.shape[1:5])

    @property
    def payload(self) -> tuple[Array, ...]:
        return self.boundary, self.links

    @cached_property
    def fingerprint(self) -> str:
        return sha256(self.preamble, self.payload)

    @property
    def preamble(self) -> bytes:
        """What the fingerprint hashes before the payload. Adding 0.0 turns -0.0 into 0.0."""
        sizes = struct.pack("<5qd", *self.links.shape[1:5], self.even_odd, self.kappa + 0.0)
        if self.clover or self.twisted_mass:
            sizes += struct.pack("<2d", self.clover + 0.0, self.twisted_mass + 0.0)
        return b"ritz.wilson" + sizes

    @property
    def header(self) -> pb.MatrixHeader:
        wilson = pb.WilsonHeader(
            extents=self.links.shape[1:5],
            kappa=self.kappa,
            even_odd=self.even_odd,
            clover=self.clover,
            twisted_mass=self.twisted_mass,
        )
        return pb.MatrixHeader(fingerprint=self.fingerprint, wilson=wilson)

    def check(self) -> None:
        """Refuse anything but finite values in canonical form."""
        for name, values in ("links", self.links), ("boundary", self.boundary):
            if not np.isfinite(values).all():
                raise Refusal(pb.INVALID_MATRIX, f"there is NaN or infinity in the {name}")
            if has_negative_zero(values):
                problem = f"the operator is not in canonical form: a negative zero in the {name}"
                raise Refusal(pb.INVALID_MATRIX, problem)
        for name in "kappa", "clover", "twisted_mass":
            if not math.isfinite(value := getattr(self, name)):
                raise Refusal(pb.INVALID_MATRIX, f"{name} must be finite, not {value}")
