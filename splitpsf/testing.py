"""Checks for your own functionals, operators and schemes. They need neither pytest nor CVXPY.

Each returns nothing, or raises an ``AssertionError`` that says what is wrong.
"""

from splitpsf.engine.checks.functionals import check_functional
from splitpsf.engine.checks.operators import check_operator
from splitpsf.engine.checks.schemes import check_scheme

__all__ = ["check_functional", "check_operator", "check_scheme"]
