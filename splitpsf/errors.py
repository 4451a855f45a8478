"""The errors and warnings that splitpsf raises."""

__all__ = ["ConvergenceWarning", "InputError", "SolverError", "SplitPSFWarning"]


class InputError(ValueError):
    """An argument or a file cannot be used. The message names it, the cause and the remedy."""


class SolverError(ArithmeticError):
    """An iteration diverged or produced NaN. The message names the term at fault."""


class SplitPSFWarning(UserWarning):
    """The result stands, with a caveat that the user should know."""


class ConvergenceWarning(SplitPSFWarning):
    """A solver stopped before it met its tolerance."""
