"""Search for the best set of free kernels: grow it, then exchange weak ones for better."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from splitpsf._checks import Array
from splitpsf._progress import Progress
from splitpsf.beads.background import floored, least_rise
from splitpsf.beads.blind_fit import refit
from splitpsf.beads.field import Field
from splitpsf.beads.pooling import pool
from splitpsf.calibration.check import Trial, halves
from splitpsf.calibration.free_kernels.fit import CENTER, LOG_SIGMA, KernelFit, Kernels, View
from splitpsf.calibration.free_kernels.moves import grown, halved, merged, prices, pruned
from splitpsf.calibration.paper.method import NARROWEST
from splitpsf.calibration.psf_fit import PSFFit, rescaled
from splitpsf.optics import GaussianMixture
from splitpsf.optics.bead import Bead
from splitpsf.optics.psf import FWHM_PER_SIGMA

MOST_KERNELS = 150  # A step costs the cube of this; only very bright beads would pay for more.
_STEPS = 7  # After a change: most of its gain is then in, and the next change moves all again.
_GROWTH, _OVERSHOOT = 0.22, 1.3  # Kernels are added by this share, to this much over the budget.
# Models of up to so many kernels: have none to spare for the core, can try each split in turn,
# and have local minima deep enough, and steps cheap enough, for every kind of exchange.
_BARE, _FEW, _SMALL = 10, 12, 40
_START, _REGISTER = 8 / 3, 3  # The beads are refitted at 8 kernels, and each time these triple.
# Kernels are judged a batch at a time, and before they have settled.
_PRICE_SHARE = 0.85
_REJECTING = 8.0  # In deviance: four standard errors of one parameter.
# The likelihood hardly cares for the shape of the core, so its voxels count this much more.
EMPHASIS = 10.0
_ENLARGED, _STRONG_EMPHASIS = 260, 40.0  # For a model that fails its check: thrice the time.
# A search that ends under this share of its budget was stopped by noise, and more would fit that.
_SPENT = 2 / 3
# The narrowest kernel, in widths of the core. Optics pass no finer detail, so it would fit noise.
_FINEST = np.array([0.4, 0.62, 0.62])
# The widest kernel, in lengths of the window. One that is wide on every axis would be background,
# and one that is much wider than the window would invent light outside it.
_WIDEST, _WIDEST_IN_PLANE = np.array([0.2, 0.6, 0.6]), 0.25


class Search:
    """The beads and the kernels, as they improve in turn. ``core`` is a width in voxels."""

    def __init__(
        self,
        beads: Sequence[Bead],
        start: Kernels,
        core: Array,
        budget: int,
        fit_background: bool,
        progress: Progress,
        field: Field | None = None,
    ) -> None:
        self.beads, self.kernels, self.budget = list(beads), start, budget
        self.fit_background, self.progress, self.field = fit_background, progress, field
        self.ndim, self.voxel = len(core), np.array(beads[0].grid.voxel_size)
        self.dispersion, self.done, self.passes = 1.0, 0.0, 0
        self.frontier: dict[int, tuple[GaussianMixture, float]] = {}
        self.emphasis = float(np.clip(0.7 * (budget - _BARE), 0, EMPHASIS))
        self.alone = len(beads if field is None else field.sources) == 1
        self.first_level = beads[0].background
        self._restate(self._current(), core)
        # Three kernels say too little of a neighbour's light.
        self._register(relight=False)

    def grow(self) -> None:
        """Add and split kernels while they pay their price, to a little over the budget."""
        ceiling = self.budget
        if self.budget < MOST_KERNELS:
            ceiling = math.ceil(_OVERSHOOT * self.budget) + 1
        best, best_score, misses, registered = self.kernels, self._record(), 0, _START
        registered = len(best) if self.passes else registered
        while (size := len(self.kernels)) < ceiling and misses < 2:
            self._add(min(max(2, int(_GROWTH * size)), ceiling - size), _STEPS)
            self._prune(len(self.kernels), self.dispersion)
            if (score := self._record()) < best_score - 1:
                best, best_score, misses = self.kernels, score, 0
            else:
                misses += 1
            # Better neighbours and positions may uncover more, so they come before any end.
            ending = (misses == 2 or len(self.kernels) >= ceiling) and not self.alone
            if len(self.kernels) >= _REGISTER * registered or (ending and self.passes < 2):
                registered = _REGISTER * registered
                self._register()
                best, best_score, misses = self.kernels, self._record(), 0
        self.kernels = best

    def exchange(self) -> None:
        """Go under and over the final size, so that weak kernels give way to better ones."""
        size = min(len(self.kernels), self.budget)
        self._prune(size)
        best, best_deviance = self.kernels, self._improve(10)
        for move in ("merge", "prune", "add") if size <= _SMALL else ("prune",):
            if move == "merge":
                fewer = max(1, size - max(1, size // 8))
                self.kernels = replace(self.kernels, rows=merged(self.kernels.rows, fewer))
                self._improve(_STEPS)
            elif move == "prune":
                self._prune(max(1, int(0.75 * size)))
            else:
                self._add(math.ceil(size / 4), _STEPS)
            for _ in range(3):
                if (missing := size - len(self.kernels)) > 0:
                    self._add(min(missing, math.ceil(size / 10)), _STEPS - 2)
            self._prune(size)
            if (deviance := self._improve(10)) < best_deviance:
                best, best_deviance = self.kernels, deviance
            self.kernels = best
        if 2 <= len(self.kernels) <= _FEW:
            self._try_each_split(best_deviance)

    def _try_each_split(self, deviance: float) -> None:
        """Merge two kernels and split each other in turn: some splits gain only once refitted."""
        fewer = replace(self.kernels, rows=merged(self.kernels.rows, len(self.kernels) - 1))
        fewer, trials = self.fit.improve(fewer, _STEPS, self.dispersion)[0], []
        for index in range(len(fewer)):
            split = replace(fewer, rows=halved(fewer.rows, index, 3 - self.ndim))
            trials.append(self.fit.improve(split, _STEPS, self.dispersion))
        best, self.kernels = self.kernels, min(trials, key=lambda trial: trial[1])[0]
        if self._improve(20) >= deviance:
            self.kernels = best

    def finish(self) -> PSFFit:
        """Return the fit, with each mixture on the way and its deviance."""
        if self.field is not None and not self.alone:
            self._register()
        elif self.field is not None and self.fit_background:
            self._try_first_level()
        self._record()
        fit = self._current() if self.field is not None else self._registered(self._current())
        # Pooling beads changes the deviance by a constant only.
        shift = fit.deviance - self.frontier[len(self.kernels)][1]
        passed = (self.frontier[size] for size in sorted(self.frontier) if size <= self.budget)
        return replace(fit, frontier=tuple((psf, deviance + shift) for psf, deviance in passed))

    def _try_first_level(self) -> None:
        """Give a lone bead the level that the haze's fit found, unless the data reject it.

        Halo that is too faint to pay for a kernel would otherwise count as background.
        """
        held = copy.copy(self.fit)
        held.lowest_level = None
        start = Kernels(self.kernels.rows, self.first_level - self.pooled[0].background)
        if start.level < self.kernels.level and start.level > -self.fit.views[0].background.min():
            kernels, deviance = held.improve(start, _STEPS, 0.5 * self.dispersion)
            rise = deviance - self.fit.deviance(self.fit.means(self.kernels))
            self.kernels = kernels if rise < _REJECTING * self.dispersion else self.kernels

    @property
    def spent(self) -> bool:
        """Whether the budget may be what ended the search."""
        return len(self.kernels) >= _SPENT * self.budget

    def enlarge(self) -> None:
        """Give a model that is short of kernels more of them, and most to its bright parts."""
        self.budget, self.emphasis = _ENLARGED, _STRONG_EMPHASIS
        self._register(relight=False)
        self.grow()

    def trial(self) -> Trial:
        """Return the sums of beads with their model, and that model refitted to half the voxels."""
        held = [halves(bead) for bead in self.pooled]
        half = copy.copy(self.fit)
        half.views = [copy.copy(view) for view in half.views]
        for view, hidden in zip(half.views, held):
            view.weight = view.weight * ~hidden.ravel()
        models = self.kernels, half.improve(self.kernels, _STEPS, self.dispersion)[0]
        beads = [
            bead.with_background(bead.poisson.background + view.share * self.kernels.level)
            for bead, view in zip(self.pooled, half.views)
        ]
        return Trial(beads, held, *(self.fit.means(kernels) for kernels in models))

    def _add(self, count: int, steps: int) -> None:
        self.kernels = grown(self.fit, self.kernels, self.core, count, self.dispersion)
        self._improve(steps)

    def _improve(self, steps: int) -> float:
        self.done = np.clip(math.sqrt(len(self.kernels) / (1.6 * self.budget)), self.done, 0.9)
        self.progress(f"refining {len(self.kernels)} kernels", self.done)
        self.kernels, deviance = self.fit.improve(self.kernels, steps, 0.5 * self.dispersion)
        return deviance

    def _prune(self, count: int, dispersion: float = 0.0) -> None:
        """Drop kernels down to ``count``, and those that noise of this dispersion explains."""
        while True:
            size = len(self.kernels)
            stage = max(count, size - max(1, size // 8))
            self.kernels = pruned(self.fit, self.kernels, stage, dispersion)
            if len(self.kernels) < size:
                self._improve(3)
            if len(self.kernels) <= count:
                return

    def _record(self) -> float:
        """Note the plain deviance, and return it with the kernels' price added."""
        means = self.fit.means(self.kernels)
        deviance = sum(bead.poisson.of_mean(mean) for bead, mean in zip(self.pooled, means))
        self.frontier[len(self.kernels)] = self._mixture(), deviance
        return deviance + _PRICE_SHARE * self.dispersion * float(prices(self.kernels.rows).sum())

    def _mixture(self) -> GaussianMixture:
        rows, axes = self.kernels.rows, slice(-self.ndim, None)
        centers, sigmas = rows[:, CENTER][:, axes], np.exp(rows[:, LOG_SIGMA][:, axes])
        return GaussianMixture(np.exp(rows[:, 0]), centers * self.voxel, sigmas * self.voxel)

    def _current(self) -> PSFFit:
        """Return the kernels as a mixture, with the level moved into the beads' backgrounds."""
        level, beads = self.kernels.level / sum(bead.photons for bead in self.beads), []
        for bead in self.beads:
            old = bead.poisson.background
            beads.append(bead.with_background(floored(old + level * bead.photons, old)))
        psf = self._mixture()
        return rescaled(beads, np.exp(self.kernels.rows[:, 0]), psf.centers, psf.sigmas)

    def _registered(self, fit: PSFFit) -> PSFFit:
        """Refit each bead's position, photons and background to the mixture."""
        if self.alone:
            return fit
        self.passes += 1
        if self.field is not None:
            return PSFFit(fit.psf, tuple(self.field.registered(fit.psf, fit.beads)))
        fits = (refit(b, fit.psf, widths=False, background=self.fit_background) for b in fit.beads)
        return PSFFit(fit.psf, tuple(each.bead for each in fits))

    def _register(self, *, relight: bool = True) -> None:
        fit = self._current()
        fit = self._registered(fit) if relight or self.field is None else fit
        self._restate(fit, np.nan_to_num(fit.psf.fwhm() / self.voxel / FWHM_PER_SIGMA, nan=1.0))

    def _restate(self, current: PSFFit, core: Array) -> None:
        """Take the bounds and the emphasis from a fit and the width of its core."""
        # A line focus is long on one axis, but the pupil that gave it is round.
        core = np.append(core[:-2], np.min((core * self.voxel)[-2:]) / self.voxel[-2:])
        self.beads, self.pooled = list(current.beads), pool(current.beads, core=core)
        self.kernels = Kernels(self.kernels.rows)
        self.core = np.concatenate([np.ones(3 - self.ndim), core])
        total = sum(bead.photons for bead in self.pooled)
        signals = [bead.signal(current.psf) for bead in self.pooled]
        views = [
            View(bead, bead.photons / total, emphasised(signal, self.emphasis))
            for bead, signal in zip(self.pooled, signals)
        ]
        narrowest = np.maximum(np.clip(0.8 * self.core, 0.4, NARROWEST), _FINEST * self.core)
        shares = _WIDEST if self.ndim == 3 else _WIDEST_IN_PLANE
        widest = np.maximum(np.multiply(views[0].shape, shares), 2 * self.core)
        lowest = -0.9 * min(float(view.background.min()) / view.share for view in views)
        rises = (least_rise(b, core, signal.max()) for b, signal in zip(self.pooled, signals))
        lowest = max(lowest, sum(rises))
        self.fit = KernelFit(
            views, self.core, narrowest, widest, lowest if self.fit_background else None
        )
        self._improve(8)
        self.dispersion = _dispersion(self.pooled, self.fit.means(self.kernels))


def emphasised(signal: Array, emphasis: float) -> Array:
    """Return the weight of each voxel's deviance."""
    return 1 + emphasis * (signal / signal.max()) ** 1.5


def _dispersion(beads: Sequence[Bead], means: Sequence[Array]) -> float:
    """Return the noise variance over the Poisson one, from residuals three voxels apart."""
    squares = []
    for bead, flat in zip(beads, means):
        mean = flat.reshape(bead.grid.shape)
        scores = (bead.poisson.counts - mean) / np.sqrt(mean)
        # A high background may stand for doubt, and not for noise.
        calm = bead.valid & (bead.poisson.background <= 1.2 * np.median(bead.poisson.background))
        both = calm[..., 3:] & calm[..., :-3]
        squares.append((scores[..., 3:] - scores[..., :-3])[both] ** 2 / 2)
    every = np.concatenate(squares)
    return float(np.clip(every.mean(), 1e-3, 1e3)) if every.size else 1.0
