"""Solve the sparse problem by Newton steps on the few weights that are not zero."""

import math
from dataclasses import dataclass

import numpy as np

from splitpsf._checks import Array
from splitpsf._threads import blockwise_sum, serial_blas
from splitpsf.functionals.poisson import deviance_terms
from splitpsf.operators.axis_products import AxisProduct, support
from splitpsf.operators.separable import SeparableSum
from splitpsf.solvers.banded_quadratic import BandedQuadratic
from splitpsf.solvers.pair_hessian import clustered_products, clusters, overlapping_pairs
from splitpsf.solvers.sparse_problem import SparseProblem

_LONGEST_AXIS = 2048  # Each axis has a dense matrix of its length squared.
_MOST_STEPS = 200  # Newton needs some dozens; beyond this the engine does better.
_DARK, _FLOOR = 1e-6, 1e-11  # A background under this share of the peak is raised by the floor.
# A set is solved roughly while it is this large, grows by this share, and has taken few steps.
_LARGE_SET, _FAST_GROWTH, _ROUGH_STEPS, _ROUGH_CARE = 700, 0.02, 14, (1e-3, 0.0)
_FAR, _VERY_FAR = 10, 1e3  # Counts over means, from which Newton's curvature is far too high.
_ARMIJO = 1e-4  # The customary share of the promised fall that a step must give.
# Some dozens of ASB iterations cost this many operations a voxel; and a floor for small images.
_WORK_PER_VOXEL, _LEAST_WORK, _LEAST_PAIRS = 3e4, 1e10, 2e6
# Each level is the weakest overlap kept in the Hessian, and the damping of its diagonal.
_CARE = [(1e-5, 1e-9), (1e-9, 1e-9), (1e-12, 1e-6), (1e-12, 1e-3)]


def applies(problem: SparseProblem) -> bool:
    """Say whether the axes fit dense matrices."""
    return all(max(*blur.dims, *blur.dimsd) <= _LONGEST_AXIS for _, blur in problem.images)


@dataclass
class _Patch:
    """The box of one image that the set's kernels reach. A step changes nothing outside it."""

    box: tuple[slice, ...]
    kernels: SeparableSum
    counts: Array
    mean: Array
    ignored: Array | None

    def deviance(self, mean: Array) -> float:
        seen = mean if self.ignored is None else np.where(self.ignored, 1, mean)
        return blockwise_sum(deviance_terms, seen.ravel(), self.counts.ravel())


class WorkingSet:
    """The positive weights, with the means and the gradient that they give.

    None of these depends on the penalty, so one object can follow a whole path of penalties.
    """

    def __init__(self, problem: SparseProblem, start: Array | None = None) -> None:
        self.problem = problem
        self.chosen = np.zeros(0, int) if start is None else np.flatnonzero(start)
        self.weights = np.zeros(0) if start is None else start.ravel()[self.chosen].astype(float)
        self.steps, self.care = 0, 0
        backgrounds = [poisson.background.astype(float) for poisson, _ in problem.images]
        # Over next to no background the sums fall by many orders, and updates would lose them.
        peaks = [poisson.counts.max() for poisson, _ in problem.images]
        self.dark = any(level.min() <= _DARK * peak for level, peak in zip(backgrounds, peaks))
        self._restate(backgrounds if start is None else problem.means(start))

    def _restate(self, means: list[Array]) -> None:
        self.means = [mean + _FLOOR for mean in means] if self.dark else means
        self.demand = self.problem.demand(self.means)
        self.deviance = self.problem.deviance(self.means)

    @property
    def x(self) -> Array:
        weights = np.zeros(self.problem.shape)
        weights.flat[self.chosen] = self.weights
        return weights

    @property
    def objective(self) -> float:
        return self.deviance + float(self._penalties(self.chosen) @ self.weights)

    @property
    def gap(self) -> float:
        return self.problem.gap(self.weights, self.demand, self.chosen)

    def solve(self, problem: SparseProblem, tol: float, max_steps: int) -> bool:
        """Step until the gap is within ``tol``; give up if the set gets dense or stops gaining."""
        self.problem, self.steps = problem, 0
        with serial_blas():
            while self.gap > tol * self.objective:
                if self.steps >= min(max_steps, _MOST_STEPS) or not self._step():
                    return False
                self.steps += 1
                if self.dark:
                    self._restate(problem.means(self.x))
        return True

    def _step(self) -> bool:
        entering = self._violators()
        chosen = np.concatenate([self.chosen, entering])
        weights = np.concatenate([self.weights, np.zeros(len(entering))])
        if not chosen.size:
            return False
        # With each cluster sorted along its longest direction, the Hessian has a narrow band.
        centers = self._scaled_centers(chosen)
        labels = clusters(centers, _CARE[-1][0])
        longest = np.ptp(centers[labels == np.bincount(labels).argmax()], axis=0).argmax()
        order = np.lexsort((centers[:, longest], labels))
        chosen, weights = chosen[order], weights[order]
        centers, labels = centers[order], labels[order]
        patches = [self._patch(image, chosen) for image in range(len(self.means))]
        gradient = self.problem.cost[chosen] - self.demand.ravel()[chosen]
        rough = len(entering) / _FAST_GROWTH > len(chosen) > _LARGE_SET
        rough &= self.steps < _ROUGH_STEPS
        while self.care < len(_CARE):
            overlap, damping = _ROUGH_CARE if rough else _CARE[self.care]
            pairs = overlapping_pairs(centers, overlap)
            if self._too_dense(len(chosen), pairs):
                return False
            entries = self._hessian(patches, pairs, labels, np.float32 if rough else np.float64)
            entries[-len(chosen) :] = entries[-len(chosen) :] * (1 + damping) + 1e-100
            model = BandedQuadratic(pairs, entries, gradient, weights)
            try:
                target = model.minimise(exact=not rough)
            except np.linalg.LinAlgError:
                target = weights
            if self._move(chosen, weights, target - weights, gradient, patches):
                return True
            self.care, rough = self.care + (not rough), False
        return False

    def _hessian(self, patches: list[_Patch], pairs: Array, labels: Array, dtype: type) -> Array:
        entries = np.zeros(pairs.shape[1])
        for patch in patches:
            # Far under the counts, Newton's n/μ² would only double the mean with each step, where
            # Fisher's 1/μ goes all the way.
            ratio = patch.counts / patch.mean
            far = self.steps < 2 and ratio.max() > _FAR
            far = far or (self.dark and ratio.max() > _VERY_FAR)
            curvature = (1 if far else ratio + 1e-4) / np.maximum(patch.mean, 1e-2 * (ratio == 0))
            if patch.ignored is not None:
                curvature[patch.ignored] *= 1e-6
            scale = curvature.max()
            weight = (curvature / scale).astype(dtype)
            entries += scale * clustered_products(patch.kernels, weight, pairs, labels)
        return entries

    def _violators(self) -> Array:
        """Return the zero weights whose gradient is negative, and lower than their neighbours'."""
        demand, cost = self.demand.ravel(), self.problem.cost
        found = np.setdiff1d(np.flatnonzero(demand > cost), self.chosen, assume_unique=True)
        excess = np.zeros(demand.size)
        excess[found] = demand[found] - cost[found]
        for axis, length in enumerate(self.problem.shape[1:], start=1):
            stride = math.prod(self.problem.shape[axis + 1 :])
            for sign, edge in ((-1, 0), (1, length - 1)):
                neighbours = found + sign * stride * (found // stride % length != edge)
                found = found[excess[found] >= excess[neighbours]]
        return found[np.argsort(-excess[found], kind="stable")[: max(100, len(self.chosen))]]

    def _move(
        self, chosen: Array, weights: Array, step: Array, gradient: Array, patches: list[_Patch]
    ) -> bool:
        """Backtrack along ``step`` until the objective falls, and bring everything up to date."""
        slope = float(gradient @ step)
        if not slope < 0:
            return False
        changes = [patch.kernels.expand(step) for patch in patches]
        before = sum(patch.deviance(patch.mean) for patch in patches)
        photons = self.problem.photons
        for length in 0.5 ** np.arange(30):
            means = [np.maximum(p.mean + length * c, 1e-100) for p, c in zip(patches, changes)]
            rise = sum(patch.deviance(mean) for patch, mean in zip(patches, means)) - before
            # The last steps gain less than the rounding of a sum over all voxels.
            allowed = _ARMIJO * length * max(slope, -before) + 1e-14 * (before + photons)
            if rise + length * self._penalties(chosen) @ step <= allowed:
                break
        else:
            return False
        for image, (patch, mean) in enumerate(zip(patches, means)):
            self._add_demand(image, patch.box, patch.counts / mean - patch.counts / patch.mean)
            self.means[image][patch.box] = mean
        weights = weights + length * step
        self.chosen, self.weights = chosen[weights > 0], weights[weights > 0]
        self.deviance += rise
        return True

    def _patch(self, image: int, chosen: Array) -> _Patch:
        poisson, dictionary = self.problem.images[image]
        size, *positions = np.unravel_index(chosen, self.problem.shape)
        rows, index = [], []
        for axis, (position, length) in enumerate(zip(positions, self.problem.shape[1:])):
            keys, inverse = np.unique(size * length + position, return_inverse=True)
            each = enumerate(dictionary.factors)
            rows.append(np.vstack([f[axis][keys[keys // length == k] % length] for k, f in each]))
            index.append(inverse)
        spans = [support(row) for row in rows]
        box = tuple(span if span.stop else slice(0, 1) for span in spans)
        return _Patch(
            box,
            SeparableSum([row[:, span] for row, span in zip(rows, box)], index),
            poisson.counts[box].astype(float),
            self.means[image][box].copy(),
            None if poisson.mask is None else poisson.mask[box],
        )

    def _add_demand(self, image: int, box: tuple[slice, ...], change: Array) -> None:
        for demand, factors in zip(self.demand, self.problem.images[image][1].factors):
            reached = tuple(support(matrix[:, span].T) for matrix, span in zip(factors, box))
            matrices = [matrix[rows, span] for matrix, rows, span in zip(factors, reached, box)]
            if demand[reached].size:
                demand[reached] += AxisProduct(matrices)(change)

    def _penalties(self, chosen: Array) -> Array:
        return np.broadcast_to(self.problem.penalty, self.problem.shape).flat[chosen]

    def _scaled_centers(self, chosen: Array) -> Array:
        dictionary = self.problem.images[0][1]
        size, *positions = np.unravel_index(chosen, self.problem.shape)
        centers = np.transpose([axis[at] for axis, at in zip(dictionary.lattice, positions)])
        # Sampling keeps a kernel from being much narrower than a voxel.
        return centers / np.maximum(dictionary.sigmas[np.unique(size)].max(axis=0), 0.5)

    def _too_dense(self, count: int, pairs: Array) -> bool:
        """Say whether one Newton step would cost more than some dozens of ASB iterations."""
        band, voxels = float(np.max(pairs[1] - pairs[0])), self.demand.size
        slow = count * band**2 > max(_LEAST_WORK, _WORK_PER_VOXEL * voxels)
        return slow or pairs.shape[1] > max(_LEAST_PAIRS, voxels / 2)
