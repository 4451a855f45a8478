"""The Poisson deviance."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from pyproximal import ProxOperator

from splitpsf._checks import (
    Array,
    boolean_mask,
    broadcast,
    finite,
    non_negative,
    positive,
    working_type,
)
from splitpsf._threads import blockwise, blockwise_sum
from splitpsf.errors import InputError

_TINY = 1e-300


def ignored_voxels(mask: ArrayLike | None, shape: tuple[int, ...]) -> Array | None:
    """Return ``mask`` as booleans of this shape, or None if it ignores nothing."""
    if mask is None:
        return None
    flags = boolean_mask(mask)
    if flags.shape != shape:
        raise InputError(f"mask has shape {flags.shape}, but counts has {shape}")
    if flags.all():
        raise InputError("mask ignores every voxel: it is True where to ignore")
    return flags if flags.any() else None


def deviance(counts: ArrayLike, mean: ArrayLike, *, mask: ArrayLike | None = None) -> float:
    """Return ``Σ n log(n/μ) + μ − n`` over the voxels where ``mask`` is not True."""
    functional = Poisson(counts, mask=mask)
    return functional.of_mean(broadcast("mean", finite("mean", mean), functional.counts.shape))


def deviance_terms(mean: Array, counts: Array) -> Array:
    """Return each voxel's deviance from a positive float64 mean."""
    # The offset only keeps the logarithm finite where n is 0 and the term vanishes.
    terms = np.log(counts / mean + _TINY)
    terms *= counts
    terms += mean
    terms -= counts
    return terms


def _prox(x: Array, counts: Array, background: Array, step: Array) -> Array:
    half = x + (background - step)
    half *= 0.5
    product, size = step * counts, np.abs(half)
    # The roots multiply to −τn. Getting the small one from the large one never cancels.
    large = half * half
    large += product
    np.sqrt(large, out=large)
    large += size
    large += np.finfo(x.dtype).tiny
    half += size
    half += np.divide(product, large, out=large)
    half -= background
    return half


class Poisson(ProxOperator):
    """The deviance ``Σ n log(n/μ) + μ − n`` of counts n from the mean ``μ = x + background``.

    It is infinite where μ is negative, or zero under a positive count.

    Parameters
    ----------
    counts
        Detected photons, not negative. They need not be whole numbers.
    background
        The known part of the mean: a number, or an array that broadcasts to the counts.
    mask
        True at the voxels to ignore, whose counts may be anything, even NaN.
    """

    def __init__(
        self, counts: ArrayLike, background: ArrayLike = 0.0, *, mask: ArrayLike | None = None
    ) -> None:
        super().__init__(None, True)
        dtype = working_type(counts)
        if mask is None and np.ma.is_masked(counts):
            mask = np.ma.getmaskarray(np.asanyarray(counts))
        self.mask = ignored_voxels(mask, np.shape(counts))
        used = counts if self.mask is None else np.where(self.mask, 0, counts)
        self.counts = np.array(non_negative("counts", used, dtype), order="C", ndmin=1)
        if not self.counts.size:
            raise InputError("counts is empty")
        level = non_negative("background", background, dtype)
        self.background = broadcast("background", level.copy(), self.counts.shape)
        self._background = self.background.ravel() if level.ndim else level

    @cached_property
    def _ignored(self) -> Array | None:
        return None if self.mask is None else np.flatnonzero(self.mask)

    def _flat_data(self) -> tuple[Array, Array]:
        """Return the counts, with −1 where they are ignored, and the background."""
        counts = self.counts if self.mask is None else self.counts - self.mask
        return counts.ravel(), self._background

    def __call__(self, x: Array) -> float:
        return self.of_mean(self._mean(x))

    def of_mean(self, mean: Array) -> float:
        """Return the deviance from a mean that already includes the background."""
        counts, flat = self.counts.ravel(), np.asarray(mean, working_type(mean)).ravel()
        if self.mask is not None:
            flat = np.where(self.mask.ravel(), 0, flat)
        lowest = flat.min()
        if lowest < 0 or (lowest == 0 and counts[flat == 0].any()):
            return np.inf
        return blockwise_sum(
            lambda mu, n: deviance_terms(mu.astype(float) + _TINY, n), flat, counts
        )

    def grad(self, x: Array) -> Array:
        """Return ``1 − n/μ``, and 0 at ignored voxels."""
        counts, mean = self.counts.ravel(), self._mean(x)
        gradient = 1 - np.divide(counts, mean, out=np.zeros_like(mean), where=counts > 0)
        if self._ignored is not None:
            gradient[self._ignored] = 0
        return gradient.reshape(np.shape(x))

    def prox(self, x: Array, tau: float | Array) -> Array:
        """Solve ``μ² + (τ − c) μ − τ n = 0`` with ``c = x + background`` for its root μ ≥ 0."""
        flat = self._flat(x)
        steps = positive("tau", tau).astype(flat.dtype)
        steps = steps.ravel() if steps.ndim else steps
        result = blockwise(_prox, flat, self.counts.ravel(), self._background, steps)
        if self._ignored is not None:
            result[self._ignored] = flat[self._ignored]
        return result.reshape(np.shape(x))

    def _flat(self, x: Array) -> Array:
        if np.size(x) != self.counts.size:
            raise InputError(f"x has shape {np.shape(x)}, but counts has {self.counts.shape}")
        return np.asarray(x, working_type(x)).ravel()

    def _mean(self, x: Array) -> Array:
        flat = self._flat(x)
        return (flat + self._background).astype(flat.dtype, copy=False)
