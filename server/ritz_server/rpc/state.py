"""The parts of a running server that the handlers use."""

from dataclasses import dataclass

from ritz_server.execution.executor import Executor
from ritz_server.monitoring.metrics import Metrics
from ritz_server.resources.admission import Admission
from ritz_server.resources.limits import Limits
from ritz_server.resources.loader import MatrixLoader


@dataclass
class ServerState:
    """What all calls share.

    There are two memory budgets: `vectors`, and the loader's for matrices. A request reserves from
    them in that order, and holds no matrix while it waits, so reservations cannot deadlock.
    """

    executor: Executor
    loader: MatrixLoader
    vectors: Admission
    limits: Limits
    metrics: Metrics
    stopping: bool = False
    """Whether the server is draining, and so refuses new batches."""
