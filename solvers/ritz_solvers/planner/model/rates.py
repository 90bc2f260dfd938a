"""How fast the machine is. The planner's predictions of time rest on these three numbers.

They stay fixed while a process runs, so that no decision depends on the noise of a timing.
"""

import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ritz_solvers.base.clock import processor_seconds


@dataclass(frozen=True)
class Rates:
    """What one core does in a second. The defaults are a server processor's, of about 2022."""

    flops: float = 4e10
    """Flops of a dense matrix product, in double precision."""
    bytes: float = 1.6e10
    """Bytes read from memory."""
    steps: float = 1.6e8
    """Steps of irregular, branching work, such as the comparisons of a sort."""


current = Rates()


def use(rates: Rates) -> None:
    """Make the planner use these rates from now on."""
    global current
    current = rates


def measure() -> Rates:
    """Time this machine, in about a third of a second. BLAS must be limited to one thread."""
    dense, long = np.ones((512, 512)), np.ones(12 << 20)
    keys = np.random.default_rng(0).random(1 << 16)
    return Rates(
        flops=2 * 512**3 / _seconds(lambda: dense @ dense),
        bytes=long.nbytes / _seconds(lambda: long @ long),
        steps=len(keys) * math.log2(len(keys)) / _seconds(lambda: keys.argsort(kind="stable")),
    )


def _seconds(work: Callable[[], object]) -> float:
    """The processor time for some work, which other processes on the core do not add to."""

    def seconds() -> float:
        start = processor_seconds()
        work()
        return processor_seconds() - start

    return statistics.median(seconds() for _ in range(11))
