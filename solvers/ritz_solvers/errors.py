"""What the solvers refuse. Failure to converge is a result, never an exception."""


class InputError(ValueError):
    """The problem as given cannot be solved."""


class MatrixError(InputError):
    """The matrix is malformed."""


class VectorError(InputError):
    """A right-hand side or initial guess is malformed."""


class OptionError(InputError):
    """An option makes no sense."""
