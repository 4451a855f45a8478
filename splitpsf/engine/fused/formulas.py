"""Describe the functionals and operators that the compiled passes know, in their terms."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyproximal

from splitpsf._checks import Array
from splitpsf.engine import wrappers
from splitpsf.engine.fused import proxes
from splitpsf.functionals import Huber, Poisson, norms
from splitpsf.functionals.roughness import Roughness
from splitpsf.operators import Differences
from splitpsf.operators.stencil import Laplacian, Stencil, Tap


@dataclass(frozen=True, eq=False)
class Recipe:
    """A kind of prox and its parameters. ``group`` is the number of components that it ties."""

    kind: int
    first: Any = 0.0
    second: Any = 0.0
    group: int = 1
    bounds: tuple[Any, Any] | None = None


def recipe_of(f: pyproximal.ProxOperator) -> Recipe | None:
    """Return the recipe of a functional's prox, if any. A subclass may differ, and has none."""
    kind: type = type(f)
    if kind is wrappers.Multiple:
        inner = recipe_of(f.f)
        if inner is None or inner.kind in (proxes.POISSON, proxes.ROUGHNESS):
            return None
        return Recipe(inner.kind, f.sigma * inner.first, inner.second, inner.group, inner.bounds)
    if kind is pyproximal.Box:
        return Recipe(proxes.ZERO, bounds=(f.lower, f.upper))
    if kind is pyproximal.L1 and f.g is None:
        return Recipe(proxes.SHRINK, np.asarray(f.sigma))
    if kind is Huber:
        return Recipe(proxes.SHRINK, 1.0, f.alpha)
    if kind is norms.L2 and f.q is None:
        return Recipe(proxes.QUADRATIC, np.asarray(f.sigma), 0.0 if f.b is None else f.b)
    if kind is Poisson:
        return Recipe(proxes.POISSON, *f._flat_data())
    if kind in (norms.L21, norms.HuberL21):
        return Recipe(proxes.SHRINK_GROUPS, np.asarray(f.sigma), getattr(f, "knee", 0.0), f.ndim)
    if kind is Roughness:
        return Recipe(proxes.ROUGHNESS, f.weight, f.slope, 2)
    return None


def fits(recipe: Recipe, size: int) -> bool:
    """Say whether each parameter is one real number, or one for each group, and is valid."""
    parameters = recipe.first, recipe.second, *(recipe.bounds or ())
    return (
        size % recipe.group == 0
        and all(np.size(each) in (1, size // recipe.group) for each in parameters)
        and not any(np.iscomplexobj(each) or np.isnan(np.max(each)) for each in parameters)
        and all(np.isfinite(each).all() for each in parameters[:2])
        and (recipe.kind == proxes.POISSON or np.min(recipe.first) >= 0)
    )


def formula(recipe: Recipe, voxels: int, size: int, run: int, dtype: np.dtype) -> proxes.Formula:
    """Return a recipe as the compiled code takes it, for runs of up to so many voxels."""

    def laid_out(parameter: Any) -> Array:
        if np.size(parameter) == 1:
            return np.full(run if run < voxels else size, np.ravel(parameter)[0], dtype)
        return np.require(parameter, dtype, ["C", "W"]).ravel()

    first, second, lower, upper = map(
        laid_out, (recipe.first, recipe.second, *(recipe.bounds or (0.0, 0.0)))
    )
    return recipe.kind, recipe.bounds is not None, voxels, first, second, lower, upper


def taps_of(operator: Any, ndim: int) -> tuple[list[Tap], bool]:
    """Return an operator's taps, if it has any, and whether they wrap around."""
    here = (0,) * ndim
    if operator is None:
        return [(0, here, 1.0)], True
    if type(operator) in (Stencil, Laplacian):
        return operator.taps, True
    if type(operator) is not Differences:
        return [], True
    taps: list[Tap] = []
    for axis, (unit, spacing) in enumerate(zip(np.eye(ndim, dtype=int), operator.spacing)):
        taps += [(axis, tuple(unit), 1 / spacing), (axis, here, -1 / spacing)]
    return taps, operator.periodic
