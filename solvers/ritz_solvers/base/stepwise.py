"""Long set-up work as a generator, so that its caller can pause it, stop it, or report on it."""

import time
from collections.abc import Generator
from contextlib import closing
from typing import TypeAlias, TypeVar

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
    """The same work, as the part of a larger one that lies between two fractions."""
    with closing(work):
        while True:
            try:
                done = next(work)
            except StopIteration as end:
                result: T = end.value
                return result
            yield low + (high - low) * done


def timed(work: Stepwise[T]) -> Stepwise[tuple[T, float]]:
    """The same work, with the seconds that it has taken, not counting its pauses."""
    seconds = 0.0
    with closing(work):
        while True:
            start = time.perf_counter()
            try:
                done = next(work)
            except StopIteration as end:
                return end.value, seconds + time.perf_counter() - start
            seconds += time.perf_counter() - start
            yield done
