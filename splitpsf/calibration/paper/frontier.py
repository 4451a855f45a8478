"""Accuracy against the number of kernels."""

import timeit
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from splitpsf._checks import Array, positive_number, whole_number
from splitpsf._progress import Progress, silent
from splitpsf.batch import ordered_map
from splitpsf.beads.pooling import pool
from splitpsf.calibration.paper.debiasing import debias
from splitpsf.calibration.paper.method import (
    DIVISOR,
    SELECTION_TOL,
    check_penalty,
    default_penalty,
    dictionary_sigmas,
    mixture_from,
    selection_terms,
    thresholded,
)
from splitpsf.errors import InputError
from splitpsf.optics import Gaussian, GaussianMixture, Grid
from splitpsf.optics.bead import Bead
from splitpsf.problems.sparse import sparse_terms
from splitpsf.solvers.sparse_solver import SparseSolver


@dataclass(frozen=True, eq=False)
class TradeoffPoint:
    """One model of the paper's method.

    Attributes
    ----------
    penalties, kernels
        For each kernel size, λ and the number of kernels in ``psf``.
    biased_deviance, deviance
        Before and after debiasing.
    """

    penalties: tuple[float, ...]
    kernels: tuple[int, ...]
    biased_deviance: float
    deviance: float
    psf: GaussianMixture = field(repr=False)


def tradeoff(
    beads: Sequence[Bead],
    gaussian: Gaussian,
    *,
    divisors: Iterable[float] = (DIVISOR,),
    steps: int = 20,
    penalty: float | None = None,
    executor: Executor | None = None,
    progress: Progress = silent,
) -> list[TradeoffPoint]:
    """Run the paper's method from λ_max down to ``penalty``, by default that of the noise.

    With two divisors the result is a grid over both sizes' penalties, one job for each row.
    Penalties that leave no kernel are left out.
    """
    pooled = pool(beads)
    sigmas = dictionary_sigmas(gaussian, pooled[0].grid.voxel_size, divisors)
    if not 1 <= len(sigmas) <= 2:
        raise InputError(f"divisors must hold one or two numbers, not {len(sigmas)}")
    largest = selection_terms(pooled, sigmas)[1]
    lowest = default_penalty(pooled, sigmas, largest) if penalty is None else penalty
    check_penalty(positive_number("penalty", lowest), largest)
    values = np.geomspace(lowest, largest, whole_number("steps", steps), endpoint=False)[::-1]
    grid = np.stack(np.meshgrid(*[values] * len(sigmas), indexing="ij"), axis=-1)
    paths, follow = grid.reshape(-1, steps, len(sigmas)), partial(_follow, beads, pooled, sigmas)
    points: list[TradeoffPoint] = []
    for done, path in enumerate(ordered_map(follow, paths, executor)):
        points += path
        progress("tracing the trade-off", (done + 1) / len(paths))
    return points


def _follow(
    beads: Sequence[Bead], pooled: Sequence[Bead], sigmas: Array, path: Array
) -> list[TradeoffPoint]:
    data, solver = selection_terms(pooled, sigmas)[0], SparseSolver(tol=SELECTION_TOL)
    background, points = sum(bead.background for bead in pooled), []
    for penalties in path:
        weights = thresholded(solver.solve(sparse_terms(data, penalties)).x, background, sigmas)
        if not weights.any():
            continue
        biased = mixture_from(pooled, weights, sigmas)
        fit = debias(biased.beads, biased.psf, optimiser="lm")
        before, after = biased.on(beads).deviance, fit.on(beads).deviance
        distances = np.abs(fit.psf.sigmas[:, None] / pooled[0].grid.voxel_size - sigmas).sum(axis=2)
        counts = tuple(np.bincount(distances.argmin(axis=1), minlength=len(sigmas)).tolist())
        points.append(TradeoffPoint(tuple(penalties.tolist()), counts, before, after, fit.psf))
    return points


def render_seconds(psf: GaussianMixture, grid: Grid) -> float:
    """Return the shortest of three times taken to render the model."""
    return min(timeit.repeat(lambda: psf.render(grid), number=1, repeat=3))
