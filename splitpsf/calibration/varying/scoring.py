"""Each bead's deviance as a quadratic in the kernels' weights."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from splitpsf._checks import Array
from splitpsf.beads.background import floored
from splitpsf.calibration.free_kernels.fisher import cell_starts, weights_fisher
from splitpsf.calibration.free_kernels.fit import Kernels, View
from splitpsf.calibration.free_kernels.search import EMPHASIS, emphasised
from splitpsf.functionals import Poisson
from splitpsf.optics import GaussianMixture
from splitpsf.optics.bead import Bead
from splitpsf.optics.psf import FWHM_PER_SIGMA
from splitpsf.problems.varying import Deviances

_OWN = 5  # A bead's own parameters: its photons, three coordinates and its level.
_DAMPING = 1.0  # In deviance, for a step of one unit at every bead: it holds what no data show.
_NUDGE = 0.05  # In voxels: the step of a difference in position, well above float32's rounding.
_FARTHEST = 0.5  # The most that a step changes a bead: in log photons, and in voxels.


class Dictionary(NamedTuple):
    """Kernels in µm. Their ``weights`` count in ``units``, each a usual change across a field."""

    centers: Array
    sigmas: Array
    units: Array
    weights: Array


class Scoring:
    """Fisher scoring of all beads at once, each of which has its own weights.

    One Fisher matrix serves all: that of the brightest bead on the darkest background, which
    bounds the others'. A bead's level is eliminated. Its position and photons only follow the
    weights: they are not linear, and would stand in for negative weights.
    """

    def __init__(self, psf: GaussianMixture, beads: Sequence[Bead], kernels: Dictionary) -> None:
        self.psf, self.units, self.size = psf, kernels.units, np.array(beads[0].grid.voxel_size)
        self.photons, pad = max(bead.photons for bead in beads), ((0, 0), (3 - psf.ndim, 0))
        places, widths = kernels.centers / self.size, np.log(kernels.sigmas / self.size)
        self._shapes = np.hstack([np.pad(places, pad), np.pad(widths, pad)])
        widest = max(beads, key=lambda bead: bead.poisson.counts.size)
        level = min(float(bead.poisson.background.mean()) for bead in beads)
        whole = replace(widest, poisson=Poisson(widest.poisson.counts, level), photons=self.photons)
        full = self._fisher(whole, kernels.weights)
        self._shade = full[:-1, -1] / full[-1, -1]
        self.fisher = full[:-1, :-1] - np.outer(self._shade, full[-1, :-1])
        self.fisher[np.diag_indices_from(self.fisher)] += _DAMPING / len(beads)
        self._own, self._coupling = self._own_covariance(whole, kernels.weights)

    def _viewed(self, bead: Bead, weights: Array) -> tuple[View, Array, list[Array]]:
        """Return a bead's view, its mean and the kernels' factors."""
        logs = np.log(np.maximum(weights * self.units, 1e-30))
        kernels, view = Kernels(np.column_stack([logs, self._shapes])), View(bead, bead.photons, 1)
        mean = view.mean(kernels)
        view.weight *= emphasised(np.maximum(mean - view.background, 0), EMPHASIS)
        return view, mean, view.all_factors(kernels.rows)

    def _fisher(self, bead: Bead, weights: Array) -> Array:
        """Return the Fisher matrix of the weights and the level."""
        view, mean, _ = self._viewed(bead, weights)
        core = np.nan_to_num(self.psf.fwhm() / self.size / FWHM_PER_SIGMA, nan=1.0)
        information = (view.weight / mean).reshape(view.shape)
        # Beads lie anywhere within a voxel, so the matrix is averaged over two places an axis.
        for axis in range(3 - len(core), 3):
            view.axes[axis] = np.add.outer(view.axes[axis], [-0.25, 0.25]).ravel()
            information = np.repeat(information, 2, axis) / 2
        cells = list(map(cell_starts, view.axes, np.pad(core, (3 - len(core), 0))))
        values = [each[:, 0] for each in view.all_factors(np.pad(self._shapes, ((0, 0), (1, 0))))]
        light = np.append(bead.photons * self.units, 1)
        return weights_fisher(values, information, cells) * np.outer(light, light)

    def _own_covariance(self, bead: Bead, weights: Array) -> tuple[Array, Array]:
        """Return the covariance of a bead's own parameters, and how they follow the weights."""
        view, mean, factors = self._viewed(bead, weights)
        images: list[Array] = [mean - view.background]
        for shift in _NUDGE * np.eye(3)[:, -len(self.size) :] * self.size:
            ends = (replace(bead, position=bead.position + sign * shift) for sign in (1, -1))
            images.append(
                np.subtract(*(self._viewed(end, weights)[1] for end in ends)) / 2 / _NUDGE
            )
        slopes = np.array([*images, np.ones_like(mean)])
        weighted, values = slopes * (view.weight / mean), [each[:, :1] for each in factors]
        covariance = np.linalg.pinv(weighted.astype(float) @ slopes.T, hermitian=True)
        products = np.transpose([view.project(each, values).ravel() for each in weighted])
        return covariance, bead.photons * self.units[:, None] * products @ covariance

    def scores(self, beads: Sequence[Bead], weights: Array) -> Array:
        """Return minus each bead's gradient, in the weights and then in its own parameters."""
        rows = []
        for bead, own in zip(beads, weights):
            view, mean, factors = self._viewed(bead, own)
            residual, light = view.residual(mean), bead.photons * self.units
            products = view.project(residual, [each[:, :2] for each in factors])
            moves = light * own @ products[:, [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
            level = float(residual.sum()) * bead.photons / self.photons
            rows.append([*light * products[:, 0, 0, 0], *moves, level])
        return np.array(rows)

    def deviances(self, beads: Sequence[Bead], weights: Array, scores: Array) -> Deviances:
        strengths = np.array([bead.photons for bead in beads]) / self.photons
        pulls = scores[:, :-_OWN] - np.outer(scores[:, -1], self._shade)
        return Deviances(self.fisher, strengths, pulls + strengths[:, None] * weights @ self.fisher)

    def moved(self, beads: Sequence[Bead], change: Array, scores: Array, free: bool) -> list[Bead]:
        """Give the beads the photons, positions and ``free`` levels that go with new weights."""
        result = []
        for bead, step, score in zip(beads, change, scores):
            strength = bead.photons / self.photons
            *own, rise = self._own @ score[-_OWN:] / strength - step @ self._coupling
            brighter, *shift = np.clip(own, -_FARTHEST, _FARTHEST)
            level, position = bead.poisson.background, shift[-len(self.size) :] * self.size
            lifted = bead.with_background(floored(level + free * strength * rise, level))
            photons = float(bead.photons * np.exp(brighter))
            result.append(replace(lifted, position=bead.position + position, photons=photons))
        return result
