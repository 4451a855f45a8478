"""Minimise a sum of terms ``f(A x)`` by operator splitting."""

from splitpsf.engine.driver import Iterate, Scheme, solve
from splitpsf.engine.problem import Problem
from splitpsf.engine.schemes.asb import ASB, LinearisedASB
from splitpsf.engine.schemes.fista import FISTA
from splitpsf.engine.schemes.primal_dual import PrimalDual
from splitpsf.engine.schemes.stochastic import StochasticPrimalDual
from splitpsf.engine.state import History, Result, State
from splitpsf.engine.term import Term

__all__ = [
    "ASB",
    "FISTA",
    "History",
    "Iterate",
    "LinearisedASB",
    "PrimalDual",
    "Problem",
    "Result",
    "Scheme",
    "State",
    "StochasticPrimalDual",
    "Term",
    "solve",
]
