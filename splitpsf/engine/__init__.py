"""Minimise a sum of terms ``f(A x)`` by operator splitting."""

from splitpsf.engine.driver import Iterate, Scheme, solve
from splitpsf.engine.problem import Problem
from splitpsf.engine.race import Race, compare
from splitpsf.engine.schemes.asb import ASB, LinearisedASB
from splitpsf.engine.schemes.fista import FISTA
from splitpsf.engine.schemes.primal_dual import PrimalDual
from splitpsf.engine.schemes.stochastic import StochasticPrimalDual
from splitpsf.engine.state import History, Result, State
from splitpsf.engine.term import Term
from splitpsf.engine.weights import Choice, weight_by_discrepancy, weight_by_holdout, weight_path

__all__ = [
    "ASB",
    "FISTA",
    "Choice",
    "History",
    "Iterate",
    "LinearisedASB",
    "PrimalDual",
    "Problem",
    "Race",
    "Result",
    "Scheme",
    "State",
    "StochasticPrimalDual",
    "Term",
    "compare",
    "solve",
    "weight_by_discrepancy",
    "weight_by_holdout",
    "weight_path",
]
