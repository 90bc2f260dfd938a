"""What a method runs on."""

from typing import TypeAlias

from ritz_solvers.krylov.interleaved import InterleavedBatch
from ritz_solvers.krylov.state import IterationState

Batch: TypeAlias = IterationState | InterleavedBatch
"""Columns that are solved together. Both kinds have `cycles`, and what a projection needs.

A method whose argument is a `Batch` is the same text for a named solve of one column and for
`auto`'s solve of sixteen.
"""
