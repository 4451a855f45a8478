"""Which functionals have a gradient, and how fast it can change.

PyProximal's ``hasgrad`` will not do: ``Euclidean`` and ``TV`` set it, though they have kinks.
"""

import math
from collections.abc import Callable

import numpy as np
import pyproximal
from pyproximal import ProxOperator

from splitpsf._checks import Array
from splitpsf.engine.vectors import EPS, noise, norm
from splitpsf.engine.wrappers import Multiple, Shifted, Tilted
from splitpsf.functionals import Huber, Poisson, Smooth, norms

_SMOOTH = (Smooth, Huber, norms.HuberL21, pyproximal.L2, pyproximal.Quadratic)
# The data's units are not known, so the curvature is probed at 0 and at points of these sizes.
_SIZES = 0.0, 1e-3, 1.0, 1e3
# So many steps of the power method come within this factor of the largest curvature, as a rule.
_POWER_STEPS, _MARGIN = 20, 1.05


def has_gradient(f: ProxOperator) -> bool:
    """Say whether ``f.grad`` is a gradient, in a domain that has 0 well inside."""
    if type(f) in (Multiple, Shifted, Tilted):
        return has_gradient(f.f)
    if isinstance(f, Poisson):
        return bool(np.all(f.background > 0))
    if type(f).grad.__module__.startswith(("pyproximal", "splitpsf")):
        return isinstance(f, _SMOOTH)
    return bool(f.hasgrad)


def in_domain(f: ProxOperator, x: Array) -> bool:
    """Say whether a gradient means anything at x. Poisson's formula goes on past its domain."""
    if (kind := type(f)) in (Multiple, Shifted, Tilted):
        return in_domain(f.f, f.a * x + f.b if kind is Shifted else x)
    if not isinstance(f, Poisson):
        return True
    inside = x.reshape(f.counts.shape) + f.background > 0
    return bool(np.all(inside if f.mask is None else inside | f.mask))


def known_lipschitz(f: ProxOperator) -> float | None:
    """Return the gradient's Lipschitz constant, if the class tells it. Poisson's is for x ≥ 0."""
    kind = type(f)
    if kind in (Multiple, Shifted, Tilted):
        factor = f.sigma if kind is Multiple else f.a**2 if kind is Shifted else 1.0
        inner = known_lipschitz(f.f)
        return None if inner is None else factor * inner
    if kind is norms.L2:
        return float(np.max(f.sigma))
    if kind is norms.HuberL21:
        return float(np.max(f.sigma) / f.knee)
    if kind is Huber:
        return float(1 / f.alpha)
    return float(np.max(f.counts / f.background**2)) if kind is Poisson else None


def probed_lipschitz(gradient: Callable[[Array], Array], size: int) -> float:
    """Return the largest curvature that the power method finds at a few points, or infinity."""
    found = []
    for length in _SIZES:
        # A domain is often the positive numbers.
        point = length * (2 + noise(size, seed=11))
        here, direction = gradient(point), noise(size, seed=12)
        nudge = EPS ** (1 / 3) * math.sqrt(size) * (length or 1.0)
        for _ in range(_POWER_STEPS):
            if not 0 < norm(direction) < math.inf:
                break
            direction = (gradient(point + nudge / norm(direction) * direction) - here) / nudge
        found.append(norm(direction))
    return _MARGIN * max(filter(math.isfinite, found), default=math.inf)
