"""Products of an array with one matrix an axis."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from splitpsf._checks import Array
from splitpsf._threads import thread_map

Block = tuple[slice, slice, Array]
_BLOCK_ROWS = 16
_SLAB_VALUES = 50_000
_SMALLEST_BLOCKED = 100_000


def support(rows: Array) -> slice:
    """Return the range of columns in which any row is not zero."""
    columns = np.flatnonzero(rows.any(axis=0))
    return slice(columns[0], columns[-1] + 1) if columns.size else slice(0, 0)


def multiply_axis(matrix: Array, array: Array, axis: int) -> Array:
    """Multiply ``array`` by ``matrix`` along one axis."""
    return _multiply([(slice(None), slice(None), matrix)], len(matrix), array, axis % array.ndim)


class AxisProduct:
    """Multiply each axis of an array by its own matrix, skipping the zeros of banded ones.

    A large array is done in slabs along its first axis, which stay in the cache and share out
    among threads.
    """

    def __init__(self, matrices: Sequence[Array]) -> None:
        self.matrices = matrices
        self.shape = tuple(len(matrix) for matrix in matrices)

    @cached_property
    def _blocks(self) -> list[list[Block]]:
        first, *others = self.matrices
        return [_row_blocks(first, dense_parts=2), *(_row_blocks(m, dense_parts=1) for m in others)]

    def __call__(self, array: Array) -> Array:
        if max(array.size, math.prod(self.shape)) < _SMALLEST_BLOCKED or not array.size:
            long = array.size * max(self.shape) > 100 * _SMALLEST_BLOCKED
            for axis, matrix in enumerate(self.matrices):
                blocks = self._blocks[axis] if long else [(slice(None), slice(None), matrix)]
                array = _multiply(blocks, len(matrix), array, axis)
            return array
        result = np.empty(self.shape, array.dtype)
        thickness = max(1, _SLAB_VALUES // max(array[0].size, result[0].size))

        def fill(block: Block) -> None:
            rows, columns, matrix = block
            planes, target = multiply_axis(matrix, array[columns], 0), result[rows]
            for start in range(0, len(planes), thickness):
                slab = planes[start : start + thickness]
                for axis in range(1, array.ndim):
                    slab = _multiply(self._blocks[axis], self.shape[axis], slab, axis)
                target[start : start + thickness] = slab

        thread_map(fill, self._blocks[0])
        return result


def _row_blocks(matrix: Array, dense_parts: int) -> list[Block]:
    """Cut a matrix into blocks of rows, each with its columns that are not zero."""
    for height in (_BLOCK_ROWS, -(-len(matrix) // dense_parts)):
        rows = [slice(start, start + height) for start in range(0, len(matrix), height)]
        spans = [support(matrix[each]) for each in rows]
        if np.mean([span.stop - span.start for span in spans]) < 0.6 * matrix.shape[1]:
            break
    return [(each, span, matrix[each, span].copy()) for each, span in zip(rows, spans)]


def _multiply(blocks: Sequence[Block], length: int, array: Array, axis: int) -> Array:
    before, after = array.shape[:axis], array.shape[axis + 1 :]
    source = array.reshape(math.prod(before), array.shape[axis], math.prod(after))
    target = np.empty((len(source), length, source.shape[2]), array.dtype)
    for rows, columns, block in blocks:
        if source.shape[2] == 1:
            transposed = np.ascontiguousarray(block.T, array.dtype)
            np.matmul(source[:, columns, 0], transposed, out=target[:, rows, 0])
        else:
            np.matmul(
                block.astype(array.dtype, copy=False), source[:, columns], out=target[:, rows]
            )
    return target.reshape(*before, length, *after)
