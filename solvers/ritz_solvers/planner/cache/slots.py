"""The names of what is kept for a matrix. The store files records, and takes locks, under them.

A subspace's name is its `SubspaceKey` as a string.
"""

ANALYSIS, SOLUTIONS = "analysis", "solutions"
ADJOINT_PREFIX, PLAN_PREFIX, PRECONDITIONER_PREFIX = "adjoint-", "plan-", "preconditioner-"


def plan_slot(asked: str) -> str:
    """The plan for solves with this value of the option `preconditioner`."""
    return PLAN_PREFIX + asked


def preconditioner_slot(name: str) -> str:
    return PRECONDITIONER_PREFIX + name


def tuning_lock(asked: str) -> str:
    """The lock that is held while that plan is being tuned."""
    return f"tuning-{asked}"
