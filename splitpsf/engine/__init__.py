"""Minimise a sum of terms ``f(A x)`` by operator splitting."""

from splitpsf.engine.driver import Iterate, Scheme, solve
from splitpsf.engine.problem import Problem
from splitpsf.engine.schemes.asb import ASB, LinearisedASB
from splitpsf.engine.state import History, Result, State
from splitpsf.engine.term import Term

__all__ = [
    "ASB",
    "History",
    "Iterate",
    "LinearisedASB",
    "Problem",
    "Result",
    "Scheme",
    "State",
    "Term",
    "solve",
]
