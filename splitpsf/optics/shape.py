"""A PSF's own axes, and the centre of its light."""

import numpy as np
from scipy import ndimage

from splitpsf._checks import Array
from splitpsf.optics.psf import PSF, peak_ends

_SAMPLES = 49  # On each axis of the box about the core: moments then err by about a thousandth.
_BRIGHT = 0.3  # Of the peak: above the rings of an aberrated PSF, and below a second lobe.


def _core(psf: PSF) -> tuple[Array, Array]:
    """Return points of the lobe about the mode, and how far each lies above half the peak."""
    mode, middle = psf.mode(), (_SAMPLES // 2,) * psf.ndim
    reach = np.fmin(psf.fwhm(), psf.reach)
    while True:
        axes = [at + far * np.linspace(-1, 1, _SAMPLES) for at, far in zip(mode, reach)]
        values = psf.on_axes(axes)
        labels = ndimage.label(values > values[middle] / 2, np.ones((3,) * psf.ndim))[0]
        index = np.argwhere(labels == labels[middle])
        cut = ((index == 0) | (index == _SAMPLES - 1)).any(axis=0) & (reach < 2 * psf.reach)
        if not cut.any():
            points = np.transpose([x[i] for x, i in zip(axes, index.T)])
            return points, values[*index.T] - values[middle] / 2
        reach = np.where(cut, 1.5 * reach, reach)


def principal_axes(psf: PSF) -> tuple[Array, Array]:
    """Return the FWHM along the main lobe's own axes, longest first, and those axes as rows.

    The axes are those of the second moments of the light above half the peak.
    """
    points, weights = _core(psf)
    directions = np.linalg.eigh(np.atleast_2d(np.cov(points.T, aweights=weights)))[1].T
    center, mode, widths = np.average(points, axis=0, weights=weights), psf.mode(), []
    # The middle of a bent or hollow lobe may be dark.
    center = center if psf(center) > 0.9 * psf(mode) else mode
    for direction in directions:
        along = np.linspace(-1.5, 1.5, 601) * np.ptp(points @ direction)
        profile = psf(center + along[:, None] * direction)
        widths.append(np.ptp(peak_ends(along, profile, 300, psf(mode) / profile[300] / 2)))
    order = np.argsort(-np.array(widths), kind="stable")
    return np.array(widths)[order], directions[order]


def bright_light(psf: PSF, window: Array) -> tuple[Array, Array]:
    """Return points of all bright lobes within a window's offsets, and a weight for each."""
    top = psf(psf.mode())
    steps = np.fmin(psf.fwhm(), psf.reach) / 6
    axes = [np.arange(low, high + step, step) for (low, high), step in zip(window, steps)]
    excess = psf.on_axes(axes) - _BRIGHT * top
    index = np.nonzero(excess > 0)
    return np.transpose([x[i] for x, i in zip(axes, index)]), excess[index]
