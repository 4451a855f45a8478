"""Check a scheme on small problems whose optima are known."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyproximal

from splitpsf._checks import Array
from splitpsf.engine.driver import Scheme, solve
from splitpsf.engine.problem import Problem
from splitpsf.engine.state import State
from splitpsf.engine.term import Term
from splitpsf.errors import ConvergenceWarning, InputError
from splitpsf.functionals import Poisson
from splitpsf.operators import Differences, GaussianDictionary

# The problems are well conditioned, so at this tolerance x is nearer than that to the optimum.
_TOL, _NEAR = 1e-5, 1e-2
_WEIGHT = 0.3


def check_scheme(scheme: Scheme, *, max_iterations: int = 20_000) -> None:
    """Check that a scheme reaches known optima, and that the driver can tell.

    The problems have two or three terms, and operators, data and curvatures of about 1. The scheme
    may refuse some, by a ``ValueError`` such as ``InputError`` from its ``start``, but not all.
    """
    if isinstance(scheme, type) or not all(hasattr(scheme, key) for key in ("start", "step")):
        raise InputError(f"scheme must be an object with start and step, as ASB() is, not {scheme}")
    refusals, problems = [], list(_problems())
    for title, terms, optimum in problems:
        where = f"{type(scheme).__name__}, on {title}"
        try:
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                result = solve(
                    terms, scheme=_Watched(scheme), tol=_TOL, max_iterations=max_iterations
                )
        except _Refusal as refusal:
            refusals.append(f"{where}: {refusal}")
            continue
        except Exception as error:
            raise AssertionError(f"{where}: {type(error).__name__}: {error}") from error
        error_size = np.linalg.norm(result.x.ravel() - optimum) / np.linalg.norm(optimum)
        if not error_size <= _NEAR:
            raise AssertionError(
                f"{where}: after {result.iterations} iterations x is still {error_size:.1%} from "
                "the optimum"
            )
        if not result.converged:
            raise AssertionError(
                f"{where}: x comes within {error_size:.1e} of the optimum, but the state does not "
                "prove it. Either x settles beside it, or the duals are no subgradients: return "
                "state.at(x, duals=...), or keep the meanings of splits, bregman and steps."
            )
    if len(refusals) == len(problems):
        raise AssertionError("\n".join(["the scheme refuses every problem:", *refusals]))


def _problems() -> Iterator[tuple[str, list[Term], Array]]:
    """Choose each optimum first, and then the data that make it one."""
    random = np.random.default_rng(0)
    left, _, right = np.linalg.svd(random.normal(size=(12, 8)), full_matrices=False)
    matrix = left * np.linspace(1, 0.5, 8) @ right

    def fit(x: Array, subgradient: Array) -> Term:
        data = matrix @ x + np.linalg.pinv(matrix.T) @ subgradient
        return Term(pyproximal.L2(b=data), matrix)

    x, sparse = np.array([1.0, 0, -2, 0, 0.5, 0, 2, -1]), Term(pyproximal.L1(_WEIGHT))
    signs = np.where(x == 0, 0.5, np.sign(x))
    yield "ridge regression", [fit(x, x), Term(pyproximal.L2())], x
    yield "a lasso", [fit(x, _WEIGHT * signs), sparse], x
    positive = Term(pyproximal.Box(lower=0))
    yield "non-negative least squares", [fit(np.abs(x), -1.0 * (x == 0)), positive], np.abs(x)
    walls = _WEIGHT * signs + np.sign(x) * (np.abs(x) == 2)
    yield "a lasso in a box", [fit(x, walls), sparse, Term(pyproximal.Box(-2, 2))], x
    # Total variation draws the two sides of a step together by its weight over their length.
    step, jumps = np.repeat([-1.0, 1.0], 4), Term(pyproximal.L1(_WEIGHT), Differences(8))
    yield "total variation", [Term(pyproximal.L2(b=step)), jumps], step * (1 - _WEIGHT / 4)
    # The blur's columns sum to 1, so a penalty lowers a positive fit by the factor 1 + weight.
    blur, light = GaussianDictionary(8, [(0.5,)]), 1 + np.abs(x)
    counts = Poisson((1 + _WEIGHT) * (blur.matvec(light) + 2), background=2)
    yield "sparse deconvolution of counts", [Term(counts, blur), sparse, positive], light


class _Refusal(Exception):
    pass


class _Watched:
    """A scheme whose refusals are told from its faults, and whose steps must leave their input."""

    def __init__(self, scheme: Scheme) -> None:
        self.scheme = scheme

    def __getattr__(self, name: str) -> Any:
        return getattr(self.scheme, name)

    def start(self, problem: Problem, state: State) -> State:
        try:
            return self.scheme.start(problem, state)
        except (ValueError, NotImplementedError) as error:
            raise _Refusal(error) from error

    def step(self, problem: Problem, state: State) -> State:
        arrays = [state.x, *state.splits, *state.bregman]
        copies = [array.copy() for array in arrays]
        after = self.scheme.step(problem, state)
        if not isinstance(after, State):
            raise TypeError(f"step must return a State, not {type(after).__name__}")
        if not all(map(np.array_equal, arrays, copies)):
            raise TypeError("step changed an array of the state that it was given")
        return after
