"""What the solvers refuse. Failure to converge is a result, never an exception."""


class InputError(ValueError):
    """The problem as given cannot be solved."""


class MatrixError(InputError):
    """The matrix is malformed."""


class VectorError(InputError):
    """A right-hand side or initial guess is malformed."""


class OptionError(InputError):
    """An option makes no sense."""


class MemoryLimitError(InputError):
    """What was asked for needs more memory than the budget has."""


class AccuracyWarning(RuntimeWarning):
    """The residual meets the tolerance only because large rows hide the others."""
