"""A wavelet transform that keeps lengths, on a grid of any shape and spacing."""

import math
from collections.abc import Sequence

import numpy as np
import pywt
import scipy.fft

from splitpsf._checks import Array, Shape
from splitpsf.errors import InputError
from splitpsf.operators.base import ShapedOperator

# PyWavelets calls its Meyer wavelet orthogonal too, which it is only to 2e-3.
_ORTHOGONAL = 1e-9


class Wavelets(ShapedOperator):
    """An orthogonal transform by PyWavelets, with the coarse coefficients in the first corner.

    ``WᵀW = I``, so it spoils no basis. To keep that, an axis whose length cannot be halved often
    enough is first interpolated by cosines to one that can. Unless ``periodic``, each axis is also
    followed by its mirror image, so that opposite edges never meet.

    Attributes
    ----------
    coarse
        The slices of the output that hold the last approximation.
    copies
        How many images of the input the output describes.
    """

    def __init__(
        self, shape: Shape, spacing: Sequence[float], name: str, levels: int, *, periodic: bool
    ) -> None:
        self.wavelet = _orthogonal(name)
        halvings, rounds = _plan(shape, spacing, levels)
        self.lengths = [-(-n // 2**k) * 2**k for n, k in zip(shape, halvings)]
        # Haar's pairs never straddle an edge.
        wraps = not periodic and self.wavelet.dec_len > 2
        self.mirrored = [axis for axis, count in enumerate(halvings) if wraps and count]
        self.copies = 2 ** len(self.mirrored)
        sizes = [n * (1 + (axis in self.mirrored)) for axis, n in enumerate(self.lengths)]
        super().__init__(shape, tuple(sizes), np.float64)
        self.splits: list[tuple[tuple[slice, ...], int]] = []
        for axes in rounds:
            self.splits += [(tuple(map(slice, sizes)), axis) for axis in axes]
            sizes = [n // 2 if axis in axes else n for axis, n in enumerate(sizes)]
        self.coarse = tuple(map(slice, sizes))

    def apply(self, x: Array) -> Array:
        x = _resampled(x, self.lengths)
        for axis in self.mirrored:
            x = np.concatenate([x, np.flip(x, axis)], axis)
        x = x / math.sqrt(self.copies)
        for corner, axis in self.splits:
            halves = pywt.dwt(x[corner], self.wavelet, "periodization", axis)
            x[corner] = np.concatenate(halves, axis)
        return x

    def apply_adjoint(self, y: Array) -> Array:
        y = y / math.sqrt(self.copies)
        for corner, axis in reversed(self.splits):
            low, high = np.split(y[corner], 2, axis)
            y[corner] = pywt.idwt(low, high, self.wavelet, "periodization", axis)
        for axis in self.mirrored:
            first, second = np.split(y, 2, axis)
            y = first + np.flip(second, axis)
        return _resampled(y, self.dims)


def _orthogonal(name: str) -> pywt.Wavelet:
    if name in pywt.wavelist(kind="discrete"):
        wavelet = pywt.Wavelet(name)
        if wavelet.orthogonal and abs(np.sum(np.square(wavelet.dec_lo)) - 1) < _ORTHOGONAL:
            return wavelet
    raise InputError(
        f"wavelet must name an orthogonal wavelet of PyWavelets, such as 'haar', 'db4' or 'sym4', "
        f"not {name!r}"
    )


def _plan(shape: Shape, spacing: Sequence[float], levels: int) -> tuple[list[int], list[list[int]]]:
    """Return how often each axis is halved, and for each level the axes of the finest cells."""
    halvings, rounds = [0] * len(shape), []
    for _ in range(levels):
        cells = {a: spacing[a] * 2**k for a, k in enumerate(halvings) if shape[a] >= 2 ** (k + 1)}
        rounds.append([a for a in cells if cells[a] < math.sqrt(2) * min(cells.values())])
        halvings = [count + (axis in rounds[-1]) for axis, count in enumerate(halvings)]
    return halvings, rounds


def _resampled(array: Array, lengths: Sequence[int]) -> Array:
    """Pad the cosine spectrum, which keeps lengths and constants, or cut it: the adjoint."""
    for axis, length in enumerate(lengths):
        if length != array.shape[axis]:
            spectrum = scipy.fft.dct(array, axis=axis, norm="ortho")
            array = scipy.fft.idct(spectrum, n=length, axis=axis, norm="ortho")
    return array
