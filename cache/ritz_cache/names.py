"""How stored things are named."""

import re
import secrets
from dataclasses import dataclass
from typing import Any

from ritz_solvers.spaces import SpaceKey

MATRIX = "matrix"
SYMMETRY = "symmetry"
SOLUTIONS = "solutions"

_TENANT = re.compile(r"[a-z0-9][a-z0-9_-]{0,63}")
FINGERPRINT = re.compile(r"[0-9a-f]{64}")
VERSION = re.compile(r"\d{20}-[0-9a-f]{8}")


@dataclass(frozen=True)
class Key:
    """A tenant's matrix. Both parts are safe in paths and in Redis keys."""

    tenant: str
    fingerprint: str

    def __post_init__(self) -> None:
        if not self.is_valid(self.tenant, self.fingerprint):
            raise ValueError(f"not a key: {self.tenant!r}, {self.fingerprint!r}")

    @staticmethod
    def is_valid(tenant: str, fingerprint: str) -> bool:
        return bool(_TENANT.fullmatch(tenant) and FINGERPRINT.fullmatch(fingerprint))

    def __str__(self) -> str:
        return f"{self.tenant}/{self.fingerprint}"


@dataclass(frozen=True)
class Record:
    """One immutable version of what a matrix keeps in a slot, with its attributes."""

    version: str
    attributes: dict[str, Any]


def space_in(slot: str) -> SpaceKey | None:
    match = re.fullmatch(r"space-(.+)-(left|right)", slot)
    return SpaceKey(match[1], match[2]) if match else None


def new_version(fence: int) -> str:
    """Versions sort by their fence, which is a time in microseconds."""
    return f"{fence:020d}-{secrets.token_hex(4)}"


def time_of(version: str) -> float:
    return int(version[:20]) / 1e6
