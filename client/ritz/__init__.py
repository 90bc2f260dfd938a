"""Solve large sparse systems A x = b on a service that gets faster the more a matrix is used."""

from ritz import gallery
from ritz.client import Client, connect, local
from ritz.columns import Column, Status
from ritz.dirac import WilsonDirac
from ritz.errors import (
    AuthenticationError,
    ConvergenceWarning,
    InvalidInputError,
    LimitError,
    NotFoundError,
    RitzError,
    ServerError,
    UnavailableError,
)
from ritz.files import read_gauge, read_matrix, read_vectors
from ritz.info import Choice, MatrixInfo, PlanInfo, SpaceInfo
from ritz.matrix import Matrix
from ritz.results import Progress, Result

__all__ = [
    "AuthenticationError",
    "Choice",
    "Client",
    "Column",
    "ConvergenceWarning",
    "InvalidInputError",
    "LimitError",
    "Matrix",
    "MatrixInfo",
    "NotFoundError",
    "PlanInfo",
    "Progress",
    "Result",
    "RitzError",
    "ServerError",
    "SpaceInfo",
    "Status",
    "UnavailableError",
    "WilsonDirac",
    "connect",
    "gallery",
    "local",
    "read_gauge",
    "read_matrix",
    "read_vectors",
]
