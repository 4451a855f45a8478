"""Whether a functional is convex, and whether it is a sum over entries: by class, or by probes."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
import pyproximal
from pyproximal import ProxOperator

from splitpsf._checks import Array
from splitpsf.engine import wrappers
from splitpsf.engine.vectors import noise, norm
from splitpsf.functionals import Huber, Poisson, Prox, Smooth, norms, projections

# Takes a point and a step, and returns a point and the step times a subgradient there.
Pair = Callable[[Array, float], tuple[Array, Array]]

ELEMENTWISE = (pyproximal.L1, norms.L2, pyproximal.Box, Huber, Poisson)
_GROUPED = (norms.L21, norms.HuberL21)
REAL_ONLY = (
    Poisson,
    projections.Simplex,
    pyproximal.Box,
    pyproximal.HalfSpace,
    pyproximal.Intersection,
    pyproximal.Quadratic,
)
_NOT_CONVEX = (
    pyproximal.ETP,
    pyproximal.Geman,
    pyproximal.L0,
    pyproximal.L0Ball,
    pyproximal.L10Ball,
    pyproximal.Log,
    pyproximal.Log1,
    pyproximal.QuadraticEnvelopeCard,
    pyproximal.QuadraticEnvelopeCardIndicator,
    pyproximal.QuadraticEnvelopeRankL2,
    pyproximal.RelaxedMumfordShah,
    pyproximal.SCAD,
)
# The data's units are not known, so probes come in all these sizes.
_SIZES = 10.0 ** np.arange(-6, 7, 2)
# A breach of monotony counts from this share of the vectors' sizes: more than float32 rounds
# away, or than a careful inner solver leaves.
_BREACH = 1e-4
# It must also exceed this many times the unit roundoff.
_ROUNDINGS = 10
# Probes also lie close together, where a concave stretch is not outweighed by the rest: off the ray
# by these shares, and along it by these factors.
_TILTS, _STRETCHES = (0.3, 0.6), (2.0, 4.0)


def is_known(functional: ProxOperator) -> bool:
    """Say whether a functional is made of library classes alone."""
    return all(
        type(inner).__module__.startswith(("pyproximal.", "splitpsf.functionals."))
        and not isinstance(inner, Prox | Smooth)
        for inner in wrappers.nested(functional)
    )


def takes_arrays(f: ProxOperator) -> bool:
    """Say whether the prox takes an array of steps."""
    if type(f) in (wrappers.Multiple, wrappers.Shifted, wrappers.Tilted):
        return takes_arrays(f.f)
    return type(f) in (*ELEMENTWISE, *_GROUPED) or (type(f) is pyproximal.Quadratic and not f.Op)


def known_groups(f: ProxOperator, size: int) -> Array | None:
    """Label the groups of entries over which a library functional is a sum."""
    if type(f) in (wrappers.Multiple, wrappers.Shifted, wrappers.Tilted, wrappers.Conjugate):
        return known_groups(f.f, size)
    if type(f) in _GROUPED:
        return np.tile(np.arange(size // f.ndim), f.ndim)
    if type(f) is pyproximal.VStack and hasattr(f, "nn"):
        labels, used = [], 0
        for inner, length in zip(f.ops, map(int, f.nn)):
            own = known_groups(inner, length)
            labels.append(used + (np.zeros(length, int) if own is None else own))
            used = labels[-1].max() + 1
        return np.concatenate(labels)
    # A ball of no radius holds each entry to its centre.
    point = type(f) is pyproximal.EuclideanBall and f.radius == 0
    return np.arange(size) if point or takes_arrays(f) else None


def known_convexity(functional: ProxOperator) -> bool | None:
    """Say whether a functional is convex, or return None if its classes do not tell."""
    members = list(wrappers.nested(functional))
    if any(isinstance(inner, _NOT_CONVEX) for inner in members):
        return False
    weights = (np.ravel(f.sigma) for f in members if isinstance(f, pyproximal.Nuclear))
    if any(np.any(np.diff(each) > 0) for each in weights):
        return False
    curved = any(isinstance(f, pyproximal.Quadratic) and f.Op is not None for f in members)
    return True if is_known(functional) and not curved else None


def _answers(pair: Pair, points: Iterator[Array], step: float) -> Iterator[tuple[Array, Array]]:
    """Yield the pair at each point. A probe may be far from any that a functional is meant for."""
    for point in points:
        try:
            with np.errstate(all="ignore"):
                answer = pair(point, step)
        except (ArithmeticError, ValueError):
            continue
        if np.isfinite(answer[1]).all():
            yield answer


def looks_convex(pair: Pair, size: int, step: float, dtype: np.dtype) -> bool:
    """Say whether subgradients are monotone along a ray, across its origin, and off it."""
    ray, other = (noise(size, seed=seed).astype(dtype, copy=False) for seed in (6, 7))
    points = itertools.chain(
        (float(length) * ray for length in (-_SIZES[0], *_SIZES)),
        (float(_SIZES[-1]) * (ray + share * other) for share in _TILTS),
        (ray + share * other for share in reversed(_TILTS)),
        (length * ray for length in _STRETCHES),
    )
    for (z, b), (next_z, next_b) in itertools.pairwise(_answers(pair, points, step)):
        move, change = next_z - z, next_b - b
        slack = _BREACH * (norm(move) + norm(change)) * min(norm(move), norm(change))
        rounding = (
            _ROUNDINGS
            * float(np.finfo(dtype).eps)
            * (norm(z) + norm(b))
            * (norm(move) + norm(change))
        )
        if float(move.astype(float, copy=False) @ change) < -slack - rounding:
            return False
    return True


def looks_separable(pair: Pair, size: int, width: int) -> bool:
    """Say whether changing some entries, of ``width`` numbers each, leaves the others' answers."""
    compared = False
    for seed, length in enumerate(_SIZES):
        # A domain is often the positive numbers, so every other probe is.
        point = length * (noise(size, seed=seed) + seed % 2)
        kept = np.repeat(noise(size // width, seed=20 + seed) > 0, width)
        points = point, np.where(kept, point, point / 2)
        if len(answers := list(_answers(pair, iter(points), float(length)))) == 2:
            compared = True
            if any(not np.array_equal(a[kept], b[kept]) for a, b in zip(*answers)):
                return False
    return compared
