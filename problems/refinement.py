"""Calibrate a mixture whose kernels are free to move and to change their widths."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from splitpsf._checks import Array, positive_number, whole_number
from splitpsf._progress import Progress, silent
from splitpsf._threads import serial_blas
from splitpsf.errors import InputError
from splitpsf.optics import GaussianMixture
from splitpsf.problems.background import structured_background
from splitpsf.problems.bead import Bead, PSFFit, pool, rescaled
from splitpsf.problems.blind_fit import FWHM_PER_SIGMA, brightest_spot, refit
from splitpsf.problems.kernels.fit import CENTER, LOG_SIGMA, KernelFit, Kernels, View
from splitpsf.problems.kernels.moves import grown, merged, pruned
from splitpsf.problems.paper import NARROWEST, selection_problem
from splitpsf.problems.sparse import solve_each

MOST_KERNELS = 150
# What a kernel must gain, in deviance at unit dispersion. Akaike's criterion asks for 7, one for
# each parameter; the rest pays for having searched for its place.
O = dict(price=11.0, emph=15, p=2, grow=0.22, over=1.3, cycles=2, steps=7)


def refine(
    beads: Sequence[Bead],
    *,
    kernels: int | None = None,
    penalty: float | None = None,
    fit_background: bool = True,
    progress: Progress = silent,
) -> PSFFit:
    """Fit the weights, centres and widths of a mixture to beads. Its origin is its mode.

    Parameters
    ----------
    beads
        Their positions need be right only to a voxel, and their photons only relative to each other.
    kernels
        The most kernels to use. Fewer are used if more do not help; by default at most 150.
    penalty
        The L1 penalty of the convex solution that the fit starts from.
    fit_background
        Fit each background's level, and its slopes, drift and stripes where they are evident.
    """
    budget = MOST_KERNELS if kernels is None else whole_number("kernels", kernels)
    if any(bead.poisson.background.min() <= 0 for bead in beads):
        raise InputError("background must be positive: give a small one, such as 0.01")
    with serial_blas():
        search = _Search(list(beads), budget, fit_background, progress)
        search.start(None if penalty is None else positive_number("penalty", penalty))
        search.grow()
        search.exchange()
        return search.finish()


class _Search:
    """The beads and the kernels, as they improve in turn."""

    def __init__(
        self, beads: list[Bead], budget: int, fit_background: bool, progress: Progress
    ) -> None:
        self.beads, self.budget, self.fit_background, self.progress = (
            beads,
            budget,
            fit_background,
            progress,
        )
        self.pooled = pool(beads)
        self.ndim, self.voxel = beads[0].grid.ndim, np.array(beads[0].grid.voxel_size)
        self.kernels, self.dispersion = Kernels(np.empty((0, 7))), 1.0
        self.frontier: dict[int, tuple[GaussianMixture, float]] = {}

    def start(self, penalty: float | None) -> None:
        """Merge the convex solution to a few kernels, and learn from them how wide the core is."""
        self.progress("finding the core", 0.0)
        core = np.maximum(brightest_spot(self.pooled[0].poisson)[2] / 1.5, 1)
        if self.fit_background:
            self.beads = [
                bead.with_background(structured_background(bead, core)) for bead in self.beads
            ]
            self.pooled = pool(self.beads)
        problem = selection_problem(self.pooled, core[None])
        largest = problem.largest_penalty()
        if penalty is not None and penalty >= largest:
            raise InputError(
                f"penalty {penalty:g} leaves no kernel: it must be under {largest:.3g}"
            )
        weights = next(solve_each(problem, [np.array(penalty or largest / 8)], tol=1e-3)).x[0]
        heaviest = np.argsort(-weights, axis=None)[: min(np.count_nonzero(weights), 100)]
        rows = np.zeros((len(heaviest), 7))
        rows[:, 0] = np.log(weights.ravel()[heaviest])
        rows[:, 4 - self.ndim : 4] = (
            np.transpose(np.unravel_index(heaviest, weights.shape))
            - self.pooled[0].position / self.voxel
        )
        rows[:, 7 - self.ndim :] = np.log(core)
        self.core = np.concatenate([np.ones(3 - self.ndim), core])
        self.kernels = Kernels(merged(rows, min(3, self.budget)))
        self._register()

    def grow(self) -> None:
        """Add and split kernels while they pay their price, to a little over the budget."""
        ceiling = (
            self.budget if self.budget >= MOST_KERNELS else math.ceil(O["over"] * self.budget) + 1
        )
        best, best_score, misses, next_register = self.kernels, self._record(), 0, 8
        while len(self.kernels) < ceiling and misses < 2:
            self._add(min(max(2, int(O["grow"] * len(self.kernels))), ceiling - len(self.kernels)))
            self._improve(O["steps"])
            self._prune(len(self.kernels), least_loss=self.dispersion * O["price"] / 2)
            if len(self.kernels) >= next_register:
                next_register *= 3
                self._register()
                best_score = math.inf
            if (score := self._record()) < best_score - 1:
                best, best_score, misses = self.kernels, score, 0
            else:
                misses += 1
        self.kernels = best

    def exchange(self) -> None:
        """Go under and over the final size, so that weak kernels give way to better ones."""
        size = min(len(self.kernels), self.budget)
        best, best_deviance = self.kernels, math.inf
        for cycle in range(O["cycles"] + 1):
            if cycle % 2:
                self._prune(max(1, int(0.75 * size)))
                for _ in range(3):
                    if (missing := size - len(self.kernels)) > 0:
                        self._add(min(missing, math.ceil(size / 10)))
                        self._improve(O["steps"] - 2)
            elif cycle:
                self._add(math.ceil(0.25 * size))
                self._improve(O["steps"])
            self._prune(size)
            if (deviance := self._improve(10)) < best_deviance:
                best, best_deviance = self.kernels, deviance
            self.kernels = best

    def finish(self) -> PSFFit:
        self._record()
        fit, offset = self._current(register=True), self.frontier[len(self.kernels)][1]
        mode = fit.psf.mode()
        beads = [replace(bead, position=bead.position + mode) for bead in fit.beads]
        order = np.argsort(-fit.psf.weights, kind="stable")
        weights = fit.psf.weights[order] * sum(bead.photons for bead in beads)
        fit = rescaled(beads, weights, fit.psf.centers[order] - mode, fit.psf.sigmas[order])
        # Pooling beads changes the deviance by a constant only.
        frontier = tuple(
            (psf, value - offset + fit.deviance)
            for _, (psf, value) in sorted(self.frontier.items())
        )
        return replace(fit, frontier=frontier)

    def _add(self, count: int) -> None:
        self.kernels = grown(self.fit, self.kernels, self.core, count, self.dispersion)

    def _improve(self, steps: int) -> float:
        self.progress(
            f"refining {len(self.kernels)} kernels",
            min(0.9, math.sqrt(len(self.kernels) / (1.4 * self.budget))),
        )
        self.kernels, deviance = self.fit.improve(self.kernels, steps, 0.5 * self.dispersion)
        return deviance

    def _prune(self, count: int, least_loss: float = 0.0) -> None:
        while True:
            size = len(self.kernels)
            self.kernels = pruned(
                self.fit, self.kernels, max(count, size - max(1, size // 8)), least_loss
            )
            if len(self.kernels) < size:
                self._improve(3)
            if len(self.kernels) <= count:
                return

    def _record(self) -> float:
        """Note the plain deviance, and return it with the kernels' price added."""
        means = self.fit.means(self.kernels)
        deviance = sum(bead.poisson.of_mean(mean) for bead, mean in zip(self.pooled, means))
        count = len(self.kernels)
        self.frontier[count] = self._mixture(), deviance
        return deviance + O["price"] * self.dispersion * count

    def _mixture(self) -> GaussianMixture:
        rows = self.kernels.rows
        centers, sigmas = (
            rows[:, CENTER][:, -self.ndim :],
            np.exp(rows[:, LOG_SIGMA][:, -self.ndim :]),
        )
        return GaussianMixture(np.exp(rows[:, 0]), centers * self.voxel, sigmas * self.voxel)

    def _current(self, *, register: bool) -> PSFFit:
        """Return the kernels as a mixture, with the level moved into the beads' backgrounds."""
        rows, level = (
            self.kernels.rows,
            self.kernels.level / sum(bead.photons for bead in self.beads),
        )
        beads = [
            bead.with_background(
                np.maximum(
                    bead.poisson.background + level * bead.photons, 0.05 * bead.poisson.background
                )
            )
            for bead in self.beads
        ]
        psf = self._mixture()
        fit = rescaled(beads, np.exp(rows[:, 0]), psf.centers, psf.sigmas)
        if len(beads) == 1 or not register:
            return fit
        fits = (
            refit(bead, fit.psf, widths=False, background=self.fit_background) for bead in fit.beads
        )
        return PSFFit(fit.psf, tuple(each.bead for each in fits))

    def _register(self) -> None:
        """Refit each bead to the mixture, then take the core, the bounds and the emphasis from it."""
        started = hasattr(self, "fit")
        current = self._current(register=started)
        self.beads, self.kernels = list(current.beads), Kernels(self.kernels.rows)
        self.pooled = pool(self.beads)
        widths = np.nan_to_num(current.psf.fwhm() / self.voxel / FWHM_PER_SIGMA, nan=1.0)
        self.core[-self.ndim :] = widths if started else self.core[-self.ndim :]
        total = sum(bead.photons for bead in self.pooled)
        # The likelihood hardly cares for the shape of the core, so its voxels count for more.
        boost = np.clip(self.budget - 5, 0, O["emph"])
        signals = (bead.signal(current.psf) for bead in self.pooled)
        views = [
            View(bead, bead.photons / total, 1 + boost * (signal / signal.max()) ** O["p"])
            for bead, signal in zip(self.pooled, signals)
        ]
        narrowest = np.maximum(np.clip(0.8 * self.core, 0.4, NARROWEST), 0.35 * self.core)
        # A halo is wide laterally, but a kernel that is wide on every axis would be background.
        shares = [0.2, 0.7, 0.7] if self.ndim == 3 else 0.25
        widest = np.maximum(np.multiply(views[0].shape, shares), 2 * self.core)
        lowest = -0.9 * min(float(view.background.min()) / view.share for view in views)
        self.fit = KernelFit(
            views, self.core, narrowest, widest, lowest if self.fit_background else None
        )
        self._improve(8)
        self.dispersion = _dispersion(self.pooled, self.fit.means(self.kernels))
        if not started:
            self._register()


def _dispersion(beads: Sequence[Bead], means: Sequence[Array]) -> float:
    """Return the noise variance over the Poisson one, from residuals three voxels apart."""
    squares = []
    for bead, mean in zip(beads, means):
        scores = (bead.poisson.counts - mean.reshape(bead.grid.shape)) / np.sqrt(
            mean.reshape(bead.grid.shape)
        )
        both = bead.valid[..., 3:] & bead.valid[..., :-3]
        squares.append((scores[..., 3:] - scores[..., :-3])[both] ** 2 / 2)
    every = np.concatenate(squares)
    return float(np.clip(every.mean(), 1e-3, 1e3)) if every.size else 1.0
