"""What is known to be wrong, inexact or slow in the libraries, and what takes its place."""

import copy
import sys
import warnings
from types import FrameType
from typing import Any

import numpy as np
import pylops
import pyproximal
import scipy.sparse
from pyproximal import ProxOperator

from splitpsf.engine.wrappers import Chain
from splitpsf.errors import InputError, SplitPSFWarning
from splitpsf.functionals import Smooth, corrected, norms, projections
from splitpsf.operators import Differences
from splitpsf.operators.matrix import Matrix

# The same function, at any scale and for more kinds of argument: nothing to warn of.
_IMPROVED = {
    pyproximal.L1Ball: projections.L1Ball,
    pyproximal.L2: norms.L2,
    pyproximal.L21: norms.L21,
    pyproximal.L21_plus_L1: norms.SparseGroups,
    pyproximal.Nuclear: norms.Nuclear,
    pyproximal.NuclearBall: projections.NuclearBall,
}
# The prox does not minimise the stated value, so results differ from PyProximal's own.
_CORRECTED = {
    pyproximal.Huber: corrected.Huber,
    pyproximal.L0: corrected.L0,
    pyproximal.L01Ball: corrected.L10Ball,
    pyproximal.L10Ball: corrected.L10Ball,
    pyproximal.Log1: corrected.Log1,
    pyproximal.QuadraticEnvelopeCard: corrected.QuadraticEnvelopeCard,
    pyproximal.RelaxedMumfordShah: corrected.RelaxedMumfordShah,
    pyproximal.SCAD: corrected.SCAD,
}
_INEXACT = "is an inexact inner loop."
_FAULTS = {
    pyproximal.AffineSet: f"{_INEXACT} Term(pyproximal.EuclideanBall(b, 0), Op) is exact.",
    pyproximal.GenericIntersectionProx: f"{_INEXACT} Give each set a Term.",
    pyproximal.Intersection: f"{_INEXACT} A Box on the differences is exact.",
    pyproximal.QuadraticEnvelopeCardIndicator: "misses the minimiser for steps of 1 or more.",
    pyproximal.QuadraticEnvelopeRankL2: "does not belong to its value, which lacks a square.",
    pyproximal.RED: f"{_INEXACT} Its value is also twice that which its gradient belongs to.",
    pyproximal.Sum: f"{_INEXACT} Give each part a Term.",
    pyproximal.TV: f"{_INEXACT} Term(pyproximal.L21(ndim, sigma), Differences(shape)) is exact.",
}


def trusted(functional: ProxOperator, name: str) -> ProxOperator:
    """Return a functional with a right prox where we have one, and warn of each known fault."""
    kind = type(functional)
    if (smooth := _by_gradient(functional, name)) is not None:
        return smooth
    if not kind.__module__.startswith("pyproximal"):
        return functional
    if fault := _fault(functional, name):
        warn(f"{name}: {fault}")
        if kind is pyproximal.QuadraticEnvelopeRankL2:
            return copy.copy(functional)
    elif isinstance(functional, projections.TheirSimplex):
        return _recast(functional, projections.Simplex)
    elif kind in _IMPROVED and functional.Op is None:
        return _recast(functional, _IMPROVED[kind])
    elif kind in _CORRECTED:
        public = kind in (pyproximal.Huber, pyproximal.Log1, pyproximal.SCAD)
        ours = f"splitpsf.functionals.{kind.__name__}" if public else "a corrected functional"
        warn(
            f"{name}: the prox of pyproximal.{kind.__name__} misses the minimiser of its value, so "
            f"{ours} is used in its place.{' Use that to silence this.' if public else ''}"
        )
        return _recast(functional, _CORRECTED[kind])
    return _with_trusted_members(functional, name)


def _recast(functional: ProxOperator, kind: type) -> ProxOperator:
    replacement: ProxOperator = object.__new__(kind)
    vars(replacement).update(vars(functional))
    return replacement


def _by_gradient(f: ProxOperator, name: str) -> Smooth | None:
    """Return a functional as a ``Smooth``, if its gradient is all that can be relied on."""

    def inherits(method: str) -> bool:
        return getattr(getattr(f, method), "__func__", None) is getattr(ProxOperator, method)

    if inherits("prox") and inherits("proxdual"):
        if inherits("grad"):
            raise InputError(f"{name}: it needs a prox, a proxdual or a grad, but defines none")
    elif not isinstance(f, pyproximal.Nonlinear | pyproximal.L2Convolve):
        return None
    return _FlatSmooth(f, f.grad)


class _FlatSmooth(Smooth):
    """Made from a PyProximal functional, and so tried on flat arrays first."""


def _fault(f: ProxOperator, name: str) -> str | None:
    kind = type(f)
    if any(callable(getattr(f, key, None)) for key in ("sigma", "kappa", "radius")):
        if kind is pyproximal.L1:
            raise InputError(
                f"{name}: an L1 whose sigma is a function changes with every call, so it has no "
                "optimum. Give a number or an array, and build a new L1 to reweight."
            )
        return f"this pyproximal.{kind.__name__} changes with every call, so it has no optimum."
    if kind in _FAULTS:
        return f"the prox of pyproximal.{kind.__name__} {_FAULTS[kind]}"
    if kind is Chain:
        return "a chain of proxes is seldom the prox of their sum. Give each a Term."
    if kind is pyproximal.L2 and f.Op is not None:
        if np.ndim(f.sigma):
            raise InputError(f"{name}: for a sigma for each entry, write Term(L2(b=b, ...), Op)")
        if f.b is None:
            return "pyproximal.L2 ignores Op when b is None. Write Term(L2(), Op)."
        if not f.Op.explicit:
            return "L2(Op=Op, b=b) hides an inexact inner solve. Write Term(L2(b=b), Op)."
    if kind is pyproximal.Quadratic and f.Op is not None:
        if not f.Op.explicit:
            return "pyproximal.Quadratic hides an inexact inner solve. Use splitpsf.Smooth."
        if abs(f.Op.A - f.Op.A.T).max() > np.finfo(np.float32).eps * abs(f.Op.A).max():
            return "the prox of pyproximal.Quadratic is wrong unless Op is symmetric."
    return None


def _with_trusted_members(functional: ProxOperator, name: str) -> ProxOperator:
    """Return a copy, so that neither a swap nor a prox's own counters touch the caller's object."""
    if isinstance(functional, pyproximal.Sum):
        return pyproximal.Sum(
            [trusted(inner, name) for inner in functional.ops],
            weights=functional.w,
            niter=functional.niter,
            tol=functional.tol,
            use_original_tau=functional.use_original_tau,
        )
    result = copy.copy(functional)
    for key in ("f", "g", "penalty"):
        if isinstance(inner := getattr(result, key, None), ProxOperator):
            setattr(result, key, trusted(inner, name))
    if isinstance(result, pyproximal.VStack):
        result.ops = [trusted(inner, name) for inner in result.ops]
    return result


def faster(operator: Any) -> Any:
    """Return the operator, or an equal one whose products cost less."""
    if (
        type(operator) is pylops.Gradient
        and operator.kind == "forward"
        and len(operator.dims) <= 3
        and min(operator.sampling) > 0
        and operator.dtype in (np.float32, np.float64)
    ):
        return Differences(operator.dims, spacing=operator.sampling, dtype=operator.dtype)
    plain = type(operator) is pylops.MatrixMult and operator.A.shape == operator.shape
    return Matrix(operator.A) if plain and scipy.sparse.issparse(operator.A) else operator


def warn(message: str) -> None:
    """Warn at the line that called the engine."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__package__") == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SplitPSFWarning, stacklevel=level)
