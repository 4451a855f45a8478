"""Choose a scheme from the problem's structure."""

from typing import TYPE_CHECKING

from splitpsf.engine.problem import Problem
from splitpsf.engine.schemes.asb import ASB

if TYPE_CHECKING:
    from splitpsf.engine.driver import Scheme


def choose_scheme(problem: Problem) -> "Scheme":
    """Return the scheme for a call of ``solve`` that names none."""
    return ASB()
