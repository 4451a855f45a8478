"""Fit the weights, centres and widths of Gaussian kernels to beads, by Levenberg-Marquardt."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from splitpsf._checks import Array
from splitpsf._threads import blockwise, blockwise_sum, thread_map
from splitpsf.calibration.free_kernels.fisher import VARIANTS, cell_starts, fisher_matrix
from splitpsf.operators.axis_products import multiply_axis
from splitpsf.optics.bead import Bead
from splitpsf.solvers.fisher_scoring import fisher_scoring

# A kernel is a row: log weight, then three centres and three log widths in voxels.
CENTER, LOG_SIGMA = slice(1, 4), slice(4, 7)
_CHUNK_VALUES = 1 << 19  # Stays in the cache.
_CUT = 37  # In squared widths: 1e-8 of the peak, so that no product of factors is denormal.
_ROUNDING = 1e-5  # The Fisher matrix is summed in float32; this much keeps it positive definite.
_FIRST_DAMPING = 1e-2  # New kernels start far from their optimum.
# Beyond so many kernels the Fisher matrix is most of a step's cost, and serves for several steps.
_MANY, _FISHER_STEPS = 40, 3
_LEVEL_DAMPING = 1e-3  # The mean is linear in the level, which so needs next to none.
# In deviance for a step of one reach. They hold back a kernel that the data hardly constrain.
_FAINT_STIFFNESS, _PRIOR = 100, 0.1


@dataclass(frozen=True, eq=False)
class Kernels:
    """Rows of parameters, and a flat ``level`` that adds to the background. Both are in photons."""

    rows: Array
    level: float = 0.0

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def reach(self) -> Array:
        """How far the linear model holds: a shift of one width, a factor e in weight or width."""
        reach = np.ones(self.rows.shape)
        reach[:, CENTER] = np.exp(self.rows[:, LOG_SIGMA])
        return reach


class View:
    """A bead's image in three axes and single precision, with a weight on each voxel's deviance."""

    def __init__(self, bead: Bead, share: float, emphasis: Array | float) -> None:
        missing = 3 - bead.grid.ndim
        self.shape, self.share = (1,) * missing + bead.grid.shape, share
        size, axes = np.array(bead.grid.voxel_size), bead.grid.axes(bead.position)
        self.axes = [np.zeros(1)] * missing + [x / s for x, s in zip(axes, size)]
        self.spread = np.concatenate([np.zeros(missing), bead.spread / size**2])
        self.counts = bead.poisson.counts.astype(np.float32).ravel()
        self.background = bead.poisson.background.astype(np.float32).ravel()
        self.weight = (bead.valid * emphasis).astype(np.float32).ravel()

    def factors(self, axis: int, centers: Array, sigmas: Array) -> Array:
        """Return the kernels' factors on an axis, and their derivatives in centre and log width."""
        if self.shape[axis] == 1:
            return np.broadcast_to(np.eye(3, 1, dtype=np.float32), (len(centers), 3, 1))
        variance = (sigmas**2 + self.spread[axis])[:, None]
        offset = self.axes[axis] - centers[:, None]
        squares = offset**2 / variance
        value = np.exp(-0.5 * squares, where=squares < _CUT, out=np.zeros_like(squares))
        value /= np.sqrt(2 * np.pi * variance)
        widening = (squares - 1) * sigmas[:, None] ** 2 / variance
        factors = [value, value * offset / variance, value * widening]
        return np.stack(factors, axis=1, dtype=np.float32)

    def all_factors(self, rows: Array) -> list[Array]:
        return [self.factors(a, rows[:, 1 + a], np.exp(rows[:, 4 + a])) for a in range(3)]

    def mean(self, kernels: Kernels) -> Array:
        z, y, x = (factor[:, 0] for factor in self.all_factors(kernels.rows))
        y = y * (self.share * np.exp(kernels.rows[:, :1])).astype(np.float32)
        mean = np.empty(self.shape, np.float32)

        def fill(rows: slice) -> None:
            planes = np.einsum("ki,kj->kij", y[:, rows], x).reshape(len(x), -1)
            np.matmul(z.T, planes, out=mean[:, rows].reshape(len(mean), -1))

        thread_map(fill, self._strips(len(kernels)))
        mean = mean.ravel()
        mean += self.background
        mean += np.float32(self.share * kernels.level)
        return mean

    def project(self, image: Array, factors: Sequence[Array]) -> Array:
        """Return each kernel's inner products with ``image``, for each choice of factors."""
        z, y, x = factors
        volume, (kernels, variants, _) = image.reshape(self.shape), z.shape

        def part(rows: slice) -> Array:
            planes = multiply_axis(z.reshape(kernels * variants, -1), volume[:, rows], 0)
            lines = planes.reshape(kernels, -1, self.shape[2]) @ x.swapaxes(1, 2)
            return y[:, None, :, rows] @ lines.reshape(kernels, variants, -1, x.shape[1])

        return np.array(thread_map(part, self._strips(kernels * variants)), float).sum(axis=0)

    def deviance(self, mean: Array) -> float:
        return blockwise_sum(_weighted_deviance, mean, self.counts, self.weight)

    def residual(self, mean: Array) -> Array:
        """Return minus the deviance's derivative in the mean."""
        return blockwise(lambda mu, n, w: (n - mu) / mu * w, mean, self.counts, self.weight)

    def _strips(self, layers: int) -> list[slice]:
        height = max(1, _CHUNK_VALUES // (max(layers, self.shape[0]) * self.shape[2]))
        count = -(-self.shape[1] // height)
        count = min(count + (count > 1) * count % 2, self.shape[1])
        edges = np.linspace(0, self.shape[1], count + 1).astype(int)
        return [slice(*pair) for pair in itertools.pairwise(edges)]


def _weighted_deviance(mean: Array, counts: Array, weight: Array) -> Array:
    excess = counts - mean
    # This is log1p, which keeps the digits of bright voxels, through the far faster log.
    share = np.clip(excess / mean, np.float32(-0.9999999), np.inf)
    ratio = 1 + share
    share -= (terms := ratio - 1)
    share /= ratio
    np.add(np.log(ratio, out=terms), share, out=terms)
    terms *= counts
    terms -= excess
    return np.multiply(terms, weight, out=terms)


class KernelFit:
    """The weighted deviance of some views as a function of the kernels, within bounds.

    Parameters
    ----------
    core
        The width of the PSF's core in voxels, which sets the detail of the Fisher matrix.
    narrowest, widest
        Bounds on the kernels' widths in voxels.
    lowest_level
        The bound on the flat level, or None to hold it fixed.
    """

    def __init__(
        self,
        views: Sequence[View],
        core: Array,
        narrowest: Array,
        widest: Array,
        lowest_level: float | None,
    ) -> None:
        self.views, self.lowest_level = views, lowest_level
        first, last = np.transpose([(x[0], x[-1]) for x in views[0].axes])
        self.lower = np.concatenate([[-np.inf], first, np.log(narrowest)])
        self.upper = np.concatenate([[np.inf], last, np.log(widest)])
        self.cells = [cell_starts(x, width) for x, width in zip(views[0].axes, core)]

    def means(self, kernels: Kernels) -> list[Array]:
        return [view.mean(kernels) for view in self.views]

    def deviance(self, means: Sequence[Array]) -> float:
        return sum(view.deviance(mean) for view, mean in zip(self.views, means))

    def descent(self, kernels: Kernels, means: Sequence[Array]) -> Array:
        """Return minus the gradient: seven entries a kernel, then the level's."""
        rows, level = np.zeros(kernels.rows.shape), 0.0
        for view, mean in zip(self.views, means):
            residual = view.residual(mean)
            products = view.project(residual, view.all_factors(kernels.rows))
            rows += view.share * products[:, *VARIANTS.T]
            level += view.share * float(residual.sum())
        return np.append(rows * np.exp(kernels.rows[:, :1]), level)

    def information(self, means: Sequence[Array]) -> Array:
        """Return the Fisher information of each voxel, summed over the views."""
        total = sum(v.weight * np.float32(v.share**2) / mean for v, mean in zip(self.views, means))
        return np.reshape(total, self.views[0].shape)

    def fisher(self, kernels: Kernels, means: Sequence[Array]) -> Array:
        """Return the approximate Fisher matrix, in the order of ``descent``."""
        factors = self.views[0].all_factors(kernels.rows)
        matrix = fisher_matrix(factors, self.information(means), self.cells)
        scale = np.append(np.repeat(np.exp(kernels.rows[:, 0]), 7), 1)
        matrix *= scale
        return np.multiply(matrix, scale[:, None], out=matrix)

    def improve(self, kernels: Kernels, steps: int, gain: float) -> tuple[Kernels, float]:
        """Take up to ``steps`` steps, until two in a row gain less than ``gain``."""
        kernels = self._bounded(kernels.rows, kernels.level)
        means = self.means(kernels)
        deviance, descent = self.deviance(means), None
        fisher, age = np.empty(0), _FISHER_STEPS

        def attempt(_rows: Array, damping: Array) -> tuple[float, float]:
            nonlocal kernels, means, deviance, descent, fisher, age
            descent = self.descent(kernels, means) if descent is None else descent
            if age >= _FISHER_STEPS:
                fisher, age = self.fisher(kernels, means), 0
            trial = self._step(kernels, descent, fisher, damping[0])
            step = np.append(trial.rows - kernels.rows, trial.level - kernels.level)
            promised = step @ (descent - fisher @ step / 2)
            if (fall := np.fmax(deviance - self.deviance(after := self.means(trial)), 0)) > 0:
                kernels, means, deviance, descent = trial, after, deviance - fall, None
            age += 1 if fall > 0 and len(kernels) > _MANY else _FISHER_STEPS * bool(age or fall)
            return fall, promised

        fisher_scoring(attempt, steps=steps, damping=_FIRST_DAMPING, gain=gain)
        return kernels, deviance

    def _step(self, kernels: Kernels, descent: Array, fisher: Array, damping: float) -> Kernels:
        rows = kernels.rows
        pull = descent[:-1].reshape(rows.shape)
        held = ((rows <= self.lower) & (pull <= 0)) | ((rows >= self.upper) & (pull >= 0))
        floored = self.lowest_level is None or (
            kernels.level <= self.lowest_level and descent[-1] < 0
        )
        free, reach = np.flatnonzero(~np.append(held, floored)), kernels.reach
        own = damping * (np.repeat(fisher.diagonal()[:-1:7], 7) + _FAINT_STIFFNESS) + _PRIOR
        diagonal = np.append(own / reach.ravel() ** 2, _LEVEL_DAMPING * damping * fisher[-1, -1])
        matrix = fisher[np.ix_(free, free)]
        matrix[np.diag_indices_from(matrix)] += diagonal[free] + _ROUNDING * matrix.diagonal()
        step = np.zeros(len(descent))
        try:
            factor = scipy.linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
        except np.linalg.LinAlgError:
            return kernels
        step[free] = scipy.linalg.cho_solve(factor, descent[free], check_finite=False)
        moves = np.clip(step[:-1].reshape(rows.shape), -reach, reach)
        return self._bounded(rows + moves, kernels.level + step[-1])

    def _bounded(self, rows: Array, level: float) -> Kernels:
        lowest = -math.inf if self.lowest_level is None else self.lowest_level
        return Kernels(np.clip(rows, self.lower, self.upper), max(level, lowest))
