"""The deviance's Hessian on a small set of separable kernels."""

import numpy as np
from scipy.spatial import cKDTree

from splitpsf._checks import Array
from splitpsf._threads import thread_map
from splitpsf.operators.axis_products import support
from splitpsf.operators.separable import SeparableSum

_PLANES = 24  # Summed at once: they stay in the cache.
_LEAST_CLUSTER = 100  # Kernels, on average. A smaller cluster does not repay its own set-up.


def _distance(overlap: float) -> float:
    """Return how far apart two unit-width Gaussians are that have this correlation."""
    return np.sqrt(-4 * np.log(overlap))


def overlapping_pairs(scaled_centers: Array, overlap: float) -> Array:
    """Return the pairs i ≤ j of unit-width Gaussians whose correlation exceeds ``overlap``."""
    pairs = cKDTree(scaled_centers).query_pairs(_distance(overlap), output_type="ndarray")
    return np.hstack([pairs.T, np.tile(np.arange(len(scaled_centers)), (2, 1))])


def clusters(scaled_centers: Array, overlap: float) -> Array:
    """Label the kernels so that none overlaps one of another label, by cuts at lateral gaps."""
    labels, gap = np.zeros(len(scaled_centers), int), _distance(overlap)
    for along in scaled_centers.T[:0:-1]:
        order = np.lexsort((along, labels))
        cuts = (np.diff(along[order]) > gap) | (np.diff(labels[order]) != 0)
        labels[order] = np.concatenate([[0], np.cumsum(cuts)])
    return labels


def clustered_products(kernels: SeparableSum, weight: Array, pairs: Array, labels: Array) -> Array:
    """Return ``pair_products``, summing for each cluster only over the box that it reaches."""
    if not 0 < labels.max() < len(labels) // _LEAST_CLUSTER:
        return pair_products(kernels, weight, pairs)
    products, owners = np.zeros(pairs.shape[1]), labels[pairs[0]]
    for label in range(labels.max() + 1):
        used = [rows[np.unique(i[labels == label])] for rows, i in zip(kernels.rows, kernels.index)]
        box, own = tuple(map(support, used)), np.flatnonzero(owners == label)
        if weight[box].size:
            part = SeparableSum([r[:, span] for r, span in zip(kernels.rows, box)], kernels.index)
            products[own] = pair_products(part, weight[box], pairs[:, own])
    return products


def pair_products(kernels: SeparableSum, weight: Array, pairs: Array) -> Array:
    """Return ``Σ weight × kernel i × kernel j`` over the voxels, for each pair (i, j).

    The product of two separable kernels is separable, and few pairs differ on any one axis. So
    the first axis is summed once for each distinct product on it, which leaves a plane.
    """
    each = zip(kernels.rows, kernels.index)
    factors = [_distinct(rows.astype(weight.dtype), index[pairs]) for rows, index in each]
    factors += [(np.ones((1, 1), weight.dtype), np.zeros(pairs.shape[1], int))] * (3 - weight.ndim)
    (along_z, plane_of), (along_y, row_of), (along_x, column_of) = factors
    order = np.argsort(plane_of.astype(np.min_scalar_type(len(along_z))), kind="stable")
    ends = np.searchsorted(plane_of[order], np.arange(len(along_z) + 1))
    row_of, column_of = row_of[order], column_of[order]
    flat, products = weight.reshape(len(weight), -1), np.empty(len(order))

    def fill(start: int) -> None:
        group = along_z[start : start + _PLANES]
        span = support(group)
        planes = (group[:, span] @ flat[span]).reshape(-1, along_y.shape[1], along_x.shape[1])
        for plane, first, last in zip(planes, ends[start:], ends[start + 1 :]):
            lines = along_y.take(row_of[first:last], axis=0) @ plane
            columns = along_x.take(column_of[first:last], axis=0)
            products[order[first:last]] = np.vecdot(lines, columns)

    thread_map(fill, range(0, len(along_z), _PLANES))
    return products


def _distinct(rows: Array, pairs: Array) -> tuple[Array, Array]:
    """Return the distinct products of two rows, and which of them each pair has."""
    keys = np.minimum(*pairs) * len(rows) + np.maximum(*pairs)
    used = np.zeros(len(rows) ** 2, bool)
    used[keys] = True
    distinct = np.flatnonzero(used)
    number = np.empty(len(used), np.int32)
    number[distinct] = np.arange(len(distinct))
    products = rows[distinct // len(rows)] * rows[distinct % len(rows)]
    # Three such tails multiply to a denormal number, which is slow and adds nothing.
    products[products < np.finfo(rows.dtype).tiny ** 0.3] = 0
    return products, number[keys]
