"""Refit the weights of chosen kernels with no penalty, which undoes the shrinkage of L1."""

from collections.abc import Sequence
from functools import partial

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
from splitpsf.solvers.fisher_scoring import fisher_scoring
from splitpsf.solvers.pair_hessian import overlapping_pairs, pair_products

_TINY = 1e-30  # Keeps a mean, and a kernel's information, from being zero.
_GAIN = 1e-3  # In deviance: a step of a twentieth of a standard error.
_OVERLAP = 1e-8  # Kernels that are less correlated count as apart.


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
        return [k.expand(s * weights) + bead.poisson.background + _TINY for bead, k, s in each]

    def value(self, means: Sequence[Array]) -> float:
        return sum(bead.poisson.of_mean(mean) for bead, mean in zip(self.beads, means))

    def gradient(self, means: Sequence[Array]) -> Array:
        each = zip(self.beads, self.sums, self.scales, means)
        return np.sum([s * k.project(b.valid - b.poisson.counts / m) for b, k, s, m in each], 0)

    def fisher(self, means: Sequence[Array], pairs: Array) -> Array:
        each = zip(self.beads, self.sums, self.scales, means)
        parts = [s**2 * pair_products(k, bead.valid / mean, pairs) for bead, k, s, mean in each]
        return np.sum(parts, axis=0) + _TINY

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

    # Its tolerance is relative to the deviance.
    ftol = 5 * _GAIN / max(deviance.value(deviance.means(start)), 1e4)
    options, bounds = {"ftol": ftol, "maxcor": 30, "maxiter": 1000}, scipy.optimize.Bounds(0)
    minimise = partial(scipy.optimize.minimize, jac=True, method="L-BFGS-B", options=options)
    return minimise(value_and_gradient, start / unit, bounds=bounds).x * unit


def _levenberg_marquardt(deviance: _Deviance, weights: Array, _seed: int) -> Array:
    pairs, means = overlapping_pairs(deviance.scaled_centers, _OVERLAP), deviance.means(weights)

    def attempt(_rows: Array, damping: Array) -> tuple[float, float]:
        nonlocal weights, means
        entries = deviance.fisher(means, pairs) * (1 + damping * (pairs[0] == pairs[1]))
        model = BandedQuadratic(pairs, entries, deviance.gradient(means), weights)
        try:
            trial = model.minimise(exact=True)
        except np.linalg.LinAlgError:
            return 0.0, 0.0
        if (fall := deviance.value(means) - deviance.value(after := deviance.means(trial))) > 0:
            weights, means = trial, after
        return np.nan if abs(fall) < _GAIN else fall, -model.value(trial)

    fisher_scoring(attempt, steps=100)
    return weights


def _cma(deviance: _Deviance, start: Array, seed: int) -> Array:
    unit = deviance.standard_errors(start)

    def value(scaled: Array) -> float:
        return deviance.value(deviance.means(np.abs(start + scaled * unit)))

    return np.abs(start + cma_minimum(value, len(start), spread=2.0, seed=seed)[0] * unit)


_OPTIMISERS = {"l-bfgs-b": _l_bfgs_b, "lm": _levenberg_marquardt, "cma": _cma}
