"""Solve large sparse systems A x = b on a service that gets faster the more a matrix is used.

`local` starts a server of your own, and `connect` joins a shared one. Either gives a `Client`.
`Client.matrix` uploads a matrix, and `Matrix.solve` solves with it and lists all the options.

The examples in these docstrings assume ``import ritz`` and ``import numpy as np``.

Examples
--------
>>> A = ritz.gallery.convection_diffusion(12)
>>> with ritz.local() as client:
...     result = client.solve(A, np.ones(12**3), rtol=1e-10)
>>> np.allclose(A @ result.x, 1)
True
"""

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
