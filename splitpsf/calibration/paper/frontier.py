"""Accuracy against the number of kernels."""

import time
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
    default_penalty,
    dictionary_sigmas,
    mixture_from,
    selection_problem,
    thresholded,
)
from splitpsf.errors import InputError
from splitpsf.optics import Gaussian, GaussianMixture, Grid
from splitpsf.optics.bead import Bead
from splitpsf.problems.sparse import penalty_array, solve_each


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
    largest = selection_problem(pooled, sigmas).largest_penalty()
    lowest = (
        default_penalty(pooled, sigmas, largest)
        if penalty is None
        else positive_number("penalty", penalty)
    )
    if lowest >= largest:
        raise InputError(f"penalty {lowest:g} leaves no kernel: it must be under {largest:.3g}")
    values = np.geomspace(lowest, largest, whole_number("steps", steps), endpoint=False)[::-1]
    paths = (
        [values[:, None]]
        if len(sigmas) == 1
        else [np.array([(first, v) for v in values]) for first in values]
    )
    points: list[TradeoffPoint] = []
    for done, path in enumerate(
        ordered_map(partial(_follow, beads, pooled, sigmas), paths, executor)
    ):
        points += path
        progress("tracing the trade-off", (done + 1) / len(paths))
    return points


def _follow(
    beads: Sequence[Bead], pooled: Sequence[Bead], sigmas: Array, path: Array
) -> list[TradeoffPoint]:
    problem, points = selection_problem(pooled, sigmas), []
    results = solve_each(problem, [penalty_array(each, problem.shape) for each in path], tol=1e-5)
    for penalties, result in zip(path, results):
        weights = thresholded(result.x, sum(bead.background for bead in pooled), sigmas)
        if not weights.any():
            continue
        biased = mixture_from(pooled, weights, sigmas)
        fit = debias(biased.beads, biased.psf, optimiser="lm")
        before, after = biased.on(beads).deviance, fit.on(beads).deviance
        size = (
            np.abs(fit.psf.sigmas[:, None] / pooled[0].grid.voxel_size - sigmas)
            .sum(axis=2)
            .argmin(axis=1)
        )
        counts = np.bincount(size, minlength=len(sigmas))
        points.append(
            TradeoffPoint(tuple(penalties.tolist()), tuple(counts.tolist()), before, after, fit.psf)
        )
    return points


def render_seconds(psf: GaussianMixture, grid: Grid) -> float:
    """Return the shortest of three times taken to render the model."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        psf.render(grid)
        times.append(time.perf_counter() - start)
    return min(times)
