"""Change the number of kernels: add, split, merge and prune."""

import itertools
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from splitpsf._checks import Array
from splitpsf.calibration.free_kernels.fit import CENTER, LOG_SIGMA, KernelFit, Kernels, View
from splitpsf.operators.axis_products import AxisProduct

# The axial and lateral widths that the matched filter tries, in widths of the core: from the core
# itself out along the cone, and then streaks along y or x for astigmatism.
_ROUND = (0.7, 0.7), (1.5, 1), (1.5, 2), (3, 2), (2, 4), (4, 4), (3, 8), (8, 12), (4, 30)
_LONG = (1.2, 0.7, 2), (2, 1, 4), (3, 2, 7)
_SCALES = [*((z, xy, xy) for z, xy in _ROUND), *_LONG, *((z, x, y) for z, y, x in _LONG)]
_WIDE = 6  # In widths of the core: such a kernel competes with the flat level.
_PEAKS = 60  # Tried for each width: more than a round ever adds.
# A split puts two kernels at ± an offset: along an axis to flatten, or a diagonal to tilt.
_DIRECTIONS = [d for d in itertools.product((0, 1, -1), repeat=3) if d > (0, 0, 0) and 0 in d]
_OFFSET = 0.7  # In widths of the parent: the children's sum then still has one peak.
_ADDED_APART, _DROPPED_APART = 0.2, 0.1  # Correlations under which two moves' gains add up.
_STIFFNESS = 0.02  # A share of a usual curvature, which stands in where the data give none.
_MOST_LOSS = 0.7  # The share of its weight that one linear step may take from a kernel.
# A gain that is estimated before the joint refit falls short, so it meets a share of the price.
_SPLIT_SHARE, _ADDITION_SHARE, _KEEP_SHARE = 0.25, 1.0, 0.7


def overlaps(first: Array, second: Array) -> Array:
    """Return the correlation of each kernel of ``first`` with each of ``second``."""
    a, b = np.exp(first[:, None, LOG_SIGMA]), np.exp(second[:, LOG_SIGMA])
    variance, offset = a**2 + b**2, first[:, None, CENTER] - second[:, CENTER]
    return np.prod(np.sqrt(2 * a * b / variance) * np.exp(-(offset**2) / (2 * variance)), axis=2)


def prices(rows: Array) -> Array:
    """Return what each kernel must gain, in deviance at unit dispersion, to be more than noise.

    Akaike's criterion asks for 1 a parameter. The rest pays for the search: the log of the number
    of places for such a kernel that are as near the origin.
    """
    distances = np.linalg.norm(rows[:, CENTER] / np.exp(rows[:, LOG_SIGMA]), axis=1)
    return 7 + 3 * np.log1p(distances)


def merged(rows: Array, count: int) -> Array:
    """Merge the pairs that lose least (Runnalls 2007), keeping weight, mean and variance."""
    while len(rows) > max(count, 1):
        weight, variance = np.exp(rows[:, :1]), np.exp(2 * rows[:, LOG_SIGMA])
        center = rows[:, CENTER]
        total = weight[:, None] + weight
        a, b = weight[:, None] / total, weight / total
        joint = a * variance[:, None] + b * variance + a * b * (center[:, None] - center) ** 2
        own = weight[:, 0] * np.log(variance).sum(axis=1)
        loss = total[..., 0] * np.log(joint).sum(axis=2) - own[:, None] - own
        np.fill_diagonal(loss, np.inf)
        i, j = np.unravel_index(loss.argmin(), loss.shape)
        middle = a[i, j] * center[i] + b[i, j] * center[j]
        row = np.log(total[i, j]), middle, np.log(joint[i, j]) / 2
        rows = np.vstack([np.delete(rows, [i, j], axis=0), np.concatenate(row)])
    return rows


def halved(rows: Array, index: int, axis: int) -> Array:
    """Split one kernel in two along an axis, keeping its weight, mean and variance."""
    children = rows[[index, index]]
    children[:, 0] -= np.log(2)
    children[:, 1 + axis] += np.array([-_OFFSET, _OFFSET]) * np.exp(rows[index, 4 + axis])
    children[:, 4 + axis] += np.log(1 - _OFFSET**2) / 2
    return np.vstack([np.delete(rows, index, axis=0), children])


def grown(fit: KernelFit, kernels: Kernels, core: Array, count: int, dispersion: float) -> Kernels:
    """Make up to ``count`` additions or splits: those that promise most, and are apart."""
    means = fit.means(kernels)
    residuals = [view.share * view.residual(mean) for view, mean in zip(fit.views, means)]
    information = fit.information(means)
    total = np.sum(residuals, axis=0).reshape(information.shape)
    gains, rows = _additions(fit, total, information, core)
    split_gains, children = _splits(fit, kernels, residuals, information)
    gains, places = np.append(split_gains, gains), np.vstack([kernels.rows, rows])
    shares = np.where(np.arange(len(gains)) < len(kernels), _SPLIT_SHARE, _ADDITION_SHARE)
    profits = gains - dispersion * prices(places) * shares
    taken: list[int] = []
    for index in np.argsort(-profits, kind="stable"):
        if len(taken) == count:
            break
        apart = overlaps(places[[index]], places[taken]).max(initial=0) < _ADDED_APART
        if apart and gains[index] > dispersion:
            taken.append(index)
    parents = [index for index in taken if index < len(kernels)]
    new = [children[index] if index in parents else places[[index]] for index in taken]
    return Kernels(np.vstack([np.delete(kernels.rows, parents, axis=0), *new]), kernels.level)


def _additions(
    fit: KernelFit, residual: Array, information: Array, core: Array
) -> tuple[Array, Array]:
    """Return the gains and rows of new kernels at the peaks of the residual's matched filters."""
    view, gains, rows = fit.views[0], [], []
    for log_sigma in np.unique(np.log(core * _SCALES).clip(fit.lower[4:], fit.upper[4:]), axis=0):
        sigma = np.exp(log_sigma)
        strides = (np.maximum(sigma, 1) + _OFFSET).astype(int)
        lattice = [x[len(x) // 2 % stride :: stride] for x, stride in zip(view.axes, strides)]
        factors = [view.factors(a, c, 0 * c + sigma[a])[:, 0] for a, c in enumerate(lattice)]
        pull = AxisProduct(factors)(residual)
        stiffness = AxisProduct([np.where(f > 1e-6, f**2, 0) for f in factors])(information)
        if fit.lowest_level is not None and sigma[-1] > _WIDE * core[-1]:
            # The flat level has stood in for a wide kernel, and would give way to it.
            stiffness -= AxisProduct(factors)(information) ** 2 / information.sum()
        # Where nearly all of a kernel is masked, its weight would be a wild guess.
        stiffness += _STIFFNESS * np.median(stiffness[::3, ::3, ::3]) + 1e-30
        gain = (np.maximum(pull, 0) ** 2 / (2 * stiffness)).ravel()
        best = np.argpartition(-gain, min(_PEAKS, gain.size - 1))[:_PEAKS]
        best = best[gain[best] > 0]
        centers = np.transpose([c[i] for c, i in zip(lattice, np.unravel_index(best, pull.shape))])
        weights = pull.ravel()[best] / stiffness.ravel()[best]
        gains.append(gain[best])
        rows.append(np.column_stack([np.log(weights), centers, np.tile(log_sigma, (len(best), 1))]))
    return np.concatenate(gains), np.vstack(rows)


def _splits(
    fit: KernelFit, kernels: Kernels, residuals: Sequence[Array], information: Array
) -> tuple[Array, Array]:
    """Return, for each kernel, the gain of its best split and the two rows that it gives."""
    rows = kernels.rows
    sigma = np.exp(rows[:, LOG_SIGMA])
    narrow = np.maximum(sigma * np.sqrt(1 - _OFFSET**2), np.exp(fit.lower[4:]))
    offset = np.sqrt(np.maximum(sigma**2 - narrow**2, 0))

    def variants(view: View) -> list[Array]:
        """On each axis: the parent's factor, then that of a child moved up, and down."""
        center = rows[:, CENTER]
        each = (center, sigma), (center + offset, narrow), (center - offset, narrow)
        by_axis = ([view.factors(a, c.T[a], s.T[a])[:, 0] for c, s in each] for a in range(3))
        return [np.stack(factors, axis=1) for factors in by_axis]

    products = np.sum([view.project(r, variants(view)) for view, r in zip(fit.views, residuals)], 0)
    factors = variants(fit.views[0])
    grams = [factor.astype(float) @ factor.swapaxes(1, 2) for factor in factors]
    stiffness = fit.views[0].project(information, [f[:, :1] ** 2 for f in factors]).ravel()
    typical = stiffness / (np.prod([gram[:, 0, 0] for gram in grams], axis=0) + 1e-300)
    weight, shares, gains = np.exp(rows[:, 0]), np.array([-1, 0.5, 0.5]), []
    for direction in _DIRECTIONS:
        parts = np.outer([0, 1, -1], direction)
        pull = weight * (products[:, *parts.T] @ shares)
        inner = np.prod([g[:, p[:, None], p] for g, p in zip(grams, parts.T)], axis=0)
        curvature = weight**2 * typical * (inner @ shares @ shares) + 1e-9
        gains.append(np.where(pull > 0, pull**2 / (2 * np.maximum(curvature, pull / 3)), 0))
    best = np.array(_DIRECTIONS)[np.argmax(gains, axis=0)]
    children = np.stack([rows, rows], axis=1)
    children[..., 0] -= np.log(2)
    children[..., CENTER] += np.stack([best * offset, -best * offset], axis=1)
    children[..., LOG_SIGMA] = np.log(np.where(best, narrow, sigma))[:, None]
    return np.max(gains, axis=0), children


def pruned(fit: KernelFit, kernels: Kernels, count: int, dispersion: float) -> Kernels:
    """Drop the kernels that others best make up for, down to ``count`` and while it is cheap."""
    rows, reach = kernels.rows, kernels.reach
    fisher = fit.fisher(kernels, fit.means(kernels))
    own = fisher.diagonal()[:-1:7]
    # The others make up only as far as their linear model holds, and a kernel not for itself.
    stiff = np.append((_STIFFNESS * own[:, None] + 1) / reach**2, 1e-6 * fisher[-1, -1])
    unit = (fisher.diagonal() + stiff) ** -0.5
    scaled = (fisher + np.diag(stiff)) * unit * unit[:, None]
    covariance = _inverse(scaled) * unit * unit[:, None]
    blocks = np.einsum("kikj->kij", covariance[:-1, :-1].reshape(len(rows), 7, len(rows), 7))
    loss = (np.linalg.inv(blocks)[:, 0, 0] - stiff[:-1:7]) / 2
    loss -= dispersion * _KEEP_SHARE * prices(rows)
    dropped: list[int] = []
    for index in np.argsort(loss, kind="stable")[:-1]:
        if len(rows) - len(dropped) <= count and loss[index] >= 0:
            break
        if overlaps(rows[[index]], rows[dropped]).max(initial=0) < _DROPPED_APART:
            dropped.append(index)
    if not dropped:
        return kernels
    gone = (7 * np.array(dropped)[:, None] + np.arange(7)).ravel()
    pull = np.linalg.solve(covariance[np.ix_(gone, gone)], -1.0 * (gone % 7 == 0))
    moves = covariance[:-1, gone] @ pull
    moves = np.clip(moves.reshape(rows.shape), -reach, reach)
    moves[:, 0] = np.log1p(np.maximum(moves[:, 0], -_MOST_LOSS))
    return Kernels(np.delete(rows + moves, dropped, axis=0), kernels.level)


def _inverse(matrix: Array) -> Array:
    """Invert a matrix that is positive definite but for rounding, at a third of the usual cost."""
    factor, failed = scipy.linalg.lapack.dpotrf(matrix.T)
    if failed:
        return scipy.linalg.inv(matrix, check_finite=False)
    upper = scipy.linalg.lapack.dpotri(factor, overwrite_c=True)[0]
    return upper + np.triu(upper, 1).T
