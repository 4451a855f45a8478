"""The Fisher matrix of a Gaussian mixture, at a small part of the exact one's cost.

Every derivative of a kernel is separable. If each voxel's information is replaced by its mean over
a cell of a tensor grid, the sums over voxels split by axis. The matrix stays positive
semi-definite, and as it only shapes the steps, the optimum is not changed.
"""

from collections.abc import Sequence

import numpy as np

from splitpsf._checks import Array
from splitpsf._threads import thread_map
from splitpsf.operators.axis_products import multiply_axis

# For each of a kernel's seven parameters, the factor on each axis: 0 is the Gaussian itself, 1 its
# derivative in the centre and 2 that in the log width.
VARIANTS = np.vstack([np.zeros(3, int), np.eye(3, dtype=int), 2 * np.eye(3, dtype=int)])
_PAIRED = (3 * VARIANTS[:, None] + VARIANTS).reshape(49, 3).T
_PAIRS_AT_ONCE = 128  # Stays in the cache.
_OVERLAP = 1e-6  # Kernels that are less correlated count as apart.
_CELLS, _EVEN = 2.2, 1.7  # Cells for each factor e in distance, beyond so many widths of the core.


def cell_starts(offsets: Array, core: float) -> Array:
    """Cut an axis into cells that are a voxel or so at the core, and grow away from it."""
    labels = np.round(_CELLS * np.arcsinh(offsets / (_EVEN * max(core, 1.0))))
    return np.flatnonzero(np.diff(labels, prepend=-np.inf))


def _in_cells(information: Array, cells: Sequence[Array]) -> tuple[list[Array], Array]:
    """Return which voxels are in which cell on each axis, and the cells' mean information."""
    members = [
        np.searchsorted(starts, np.arange(length), "right") - 1 == np.arange(len(starts))[:, None]
        for starts, length in zip(cells, information.shape)
    ]
    for axis, member in enumerate(members):
        information = multiply_axis(member / member.sum(axis=1, keepdims=True), information, axis)
    return members, information


def weights_fisher(values: Sequence[Array], information: Array, cells: Sequence[Array]) -> Array:
    """Return the Fisher matrix of the kernels' weights alone, and last of a flat level."""
    members, information = _in_cells(information, cells)
    values = [np.vstack([each, np.ones(each.shape[1])]) for each in values]
    matrix = np.zeros((len(values[0]),) * 2)

    def fill(row: int) -> None:
        z, y, x = (f[row:] @ (member * f[row]).T for f, member in zip(values, members))
        planes = (z @ information.reshape(len(information), -1)).reshape(len(z), y.shape[1], -1)
        matrix[row, row:] = matrix[row:, row] = (y[:, None] @ planes @ x[..., None]).ravel()

    thread_map(fill, range(len(matrix)))
    return matrix


def fisher_matrix(factors: Sequence[Array], information: Array, cells: Sequence[Array]) -> Array:
    """Return ``Jᵀ diag(information) J`` for unit-weight kernels, and last for a flat level."""
    members, information = _in_cells(information, cells)
    scale = float(information.max())
    information = information / np.float32(scale)
    flat = np.array([[[1], [0], [0]]], np.float32)
    factors = [np.concatenate([f, np.broadcast_to(flat, (1, *f.shape[1:]))]) for f in factors]
    count = len(factors[0])
    overlap = np.ones((count, count))
    for factor in factors:
        unit = factor[:, 0] / (np.linalg.norm(factor[:, 0], axis=1, keepdims=True) + 1e-20)
        overlap *= unit @ unit.T
    overlap[:, -1] = 1
    first, second = np.nonzero(np.triu(overlap > _OVERLAP))
    sums = [np.ascontiguousarray(member.T, np.float32) for member in members]
    blocks = np.zeros((count, 7, count, 7))

    def fill(start: int) -> None:
        i, j = first[start : start + _PAIRS_AT_ONCE], second[start : start + _PAIRS_AT_ONCE]
        z, y, x = (
            ((f[i, :, None] * f[j, None]).reshape(9 * len(i), -1) @ member).reshape(len(i), 9, -1)
            for f, member in zip(factors, sums)
        )
        planes = z.reshape(9 * len(i), -1) @ information.reshape(len(information), -1)
        lines = x @ planes.reshape(len(i), -1, x.shape[2]).swapaxes(1, 2)
        chosen = lines.reshape(len(i), 81, -1)[:, 9 * _PAIRED[2] + _PAIRED[0]]
        block = np.einsum("pqc,pqc->pq", chosen, y[:, _PAIRED[1]]).reshape(-1, 7, 7)
        blocks[j, :, i] = block.swapaxes(1, 2)
        blocks[i, :, j] = block

    thread_map(fill, range(0, len(first), _PAIRS_AT_ONCE))
    return np.multiply(blocks, scale, out=blocks).reshape(7 * count, -1)[:-6, :-6]
