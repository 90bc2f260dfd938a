"""Long set-up work as a generator, so that its caller can pause it, stop it, or report on it."""

from collections.abc import Generator
from contextlib import closing
from typing import TypeAlias, TypeVar

from ritz_solvers.base.clock import Stopwatch

T = TypeVar("T")

Stepwise: TypeAlias = Generator[float, None, T]
"""Yields the fraction done after each piece of work, of well under a second. Returns the result."""


def completed(work: Stepwise[T]) -> T:
    """Run the work to its end."""
    while True:
        try:
            next(work)
        except StopIteration as end:
            result: T = end.value
            return result


def spanning(work: Stepwise[T], low: float, high: float) -> Stepwise[T]:
    """Run the work, with its progress mapped onto the interval from `low` to `high`."""
    with closing(work):
        while True:
            try:
                done = next(work)
            except StopIteration as end:
                result: T = end.value
                return result
            yield low + (high - low) * done


def timed(work: Stepwise[T]) -> Stepwise[tuple[T, float]]:
    """Run the work, and also return its seconds, not counting its pauses."""
    seconds = 0.0
    with closing(work):
        while True:
            watch = Stopwatch()
            try:
                done = next(work)
            except StopIteration as end:
                return end.value, seconds + watch.seconds
            seconds += watch.seconds
            yield done
