"""Refit the weights of chosen kernels with no penalty, which undoes the shrinkage of L1."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.optimize

from splitpsf._checks import Array, one_of
from splitpsf._threads import serial_blas
from splitpsf.calibration.psf_fit import PSFFit, rescaled
from splitpsf.operators.separable import gaussian_sum
from splitpsf.optics import GaussianMixture
from splitpsf.optics.bead import Bead
from splitpsf.solvers.banded_quadratic import BandedQuadratic
from splitpsf.solvers.cma_search import cma_minimum
from splitpsf.solvers.pair_hessian import overlapping_pairs, pair_products


class _Deviance:
    """The beads' deviance as a function of the kernels' weights, in photons of all beads."""

    def __init__(self, beads: Sequence[Bead], centers: Array, sigmas: Array) -> None:
        self.beads, total = beads, sum(bead.photons for bead in beads)
        self.scales = [bead.photons / total * bead.grid.voxel_volume for bead in beads]
        self.sums = [
            gaussian_sum(bead.grid.axes(bead.position), centers, np.sqrt(sigmas**2 + bead.spread))
            for bead in beads
        ]
        self.scaled_centers = centers / np.sqrt(sigmas.max(axis=0) ** 2 + beads[0].spread)

    def means(self, weights: Array) -> list[Array]:
        each = zip(self.beads, self.sums, self.scales)
        return [
            kernels.expand(scale * weights) + bead.poisson.background + 1e-100
            for bead, kernels, scale in each
        ]

    def value(self, means: Sequence[Array]) -> float:
        return sum(bead.poisson.of_mean(mean) for bead, mean in zip(self.beads, means))

    def gradient(self, means: Sequence[Array]) -> Array:
        each = zip(self.beads, self.sums, self.scales, means)
        return np.sum(
            [
                scale * kernels.project(bead.valid - bead.poisson.counts / mean)
                for bead, kernels, scale, mean in each
            ],
            axis=0,
        )

    def fisher(self, means: Sequence[Array], pairs: Array) -> Array:
        each = zip(self.beads, self.sums, self.scales, means)
        return (
            np.sum(
                [
                    scale**2 * pair_products(kernels, bead.valid / mean, pairs)
                    for bead, kernels, scale, mean in each
                ],
                axis=0,
            )
            + 1e-30
        )

    def standard_errors(self, weights: Array) -> Array:
        """Return how well each weight would be known if the others were."""
        return self.fisher(self.means(weights), np.tile(np.arange(len(weights)), (2, 1))) ** -0.5


def debias(
    beads: Sequence[Bead], psf: GaussianMixture, *, optimiser: str = "l-bfgs-b", seed: int = 0
) -> PSFFit:
    """Maximise the likelihood over the mixture's weights, and normalise them.

    The kernels are the true ones, with no mirror images. Those whose weight ends at 0 are dropped.

    Parameters
    ----------
    optimiser
        ``"l-bfgs-b"``, ``"lm"`` (Levenberg-Marquardt) or, for a few dozen kernels, ``"cma"``.
    """
    minimise = _OPTIMISERS[one_of("optimiser", optimiser, _OPTIMISERS)]
    with serial_blas():
        start = psf.weights * sum(bead.photons for bead in beads)
        weights = minimise(_Deviance(beads, psf.centers, psf.sigmas), start, seed)
    return rescaled(beads, weights, psf.centers, psf.sigmas)


def _l_bfgs_b(deviance: _Deviance, start: Array, _seed: int) -> Array:
    unit = deviance.standard_errors(start)

    def value_and_gradient(scaled: Array) -> tuple[float, Array]:
        means = deviance.means(scaled * unit)
        return deviance.value(means), deviance.gradient(means) * unit

    bounds = scipy.optimize.Bounds(0, np.inf)
    options = {
        "ftol": 0.005 / max(deviance.value(deviance.means(start)), 1e4),
        "maxcor": 30,
        "maxiter": 1000,
    }
    found = scipy.optimize.minimize(
        value_and_gradient,
        start / unit,
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options=options,
    )
    return found.x * unit


def _levenberg_marquardt(deviance: _Deviance, weights: Array, _seed: int) -> Array:
    pairs, damping = overlapping_pairs(deviance.scaled_centers, 1e-8), 1e-6
    means = deviance.means(weights)
    for _ in range(100):
        entries = deviance.fisher(means, pairs) * np.where(pairs[0] == pairs[1], 1 + damping, 1)
        try:
            trial = BandedQuadratic(pairs, entries, deviance.gradient(means), weights).minimise(
                exact=True
            )
        except np.linalg.LinAlgError:
            damping *= 10
            continue
        trial_means = deviance.means(trial)
        fall = deviance.value(means) - deviance.value(trial_means)
        damping = max(damping / 10, 1e-7) if fall >= 0 else damping * 10
        if fall >= 0:
            weights, means = trial, trial_means
        if abs(fall) < 1e-3:
            break
    return weights


def _cma(deviance: _Deviance, start: Array, seed: int) -> Array:
    unit = deviance.standard_errors(start)
    found = cma_minimum(
        lambda x: deviance.value(deviance.means(np.abs(start + x * unit))),
        len(start),
        spread=2.0,
        seed=seed,
    )
    return np.abs(start + found * unit)


_OPTIMISERS: dict[str, Callable[[_Deviance, Array, int], Array]] = {
    "l-bfgs-b": _l_bfgs_b,
    "lm": _levenberg_marquardt,
    "cma": _cma,
}
