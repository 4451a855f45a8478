"""What the command tells or asks of a PSF before it fits: its sharpness, and where it is round."""

import numpy as np
from numpy.typing import ArrayLike

from splitpsf.optics import PSF

# Spots whose two widths differ by less than the first share are round, by over the second long.
_ROUND, _LONG = 0.1, 0.2


def falloff(psf: PSF, voxel_size: ArrayLike) -> float:
    """Return the share of a spot's peak that the pixels beside it get on average."""
    steps, mode = np.diag(np.asarray(voxel_size, float))[-2:], psf.mode()
    return float(psf(mode + np.vstack([steps, -steps])).mean() / psf(mode))


def roundest_depth(psf: PSF) -> float | None:
    """Return the z in µm of the emitter whose spot is roundest, or None if it is not astigmatic.

    An astigmatic spot is long one way before that depth, and the other way after it.
    """
    mode, fwhm = psf.mode(), np.where(np.isfinite(found := psf.fwhm()), found, psf.reach)
    z = mode[0] + fwhm[0] * np.linspace(-1.5, 1.5, 151)
    across = fwhm[1:].max() * np.linspace(-3, 3, 49)
    sections = psf.on_axes([z, mode[1] + across, mode[2] + across])
    # Squares weigh the core, which the eye and a Gaussian fit go by, above the halo.
    weights, places = sections**2 + 1e-300, 1j * across[:, None] + across
    weights /= weights.sum(axis=(1, 2), keepdims=True)
    places = places - np.sum(weights * places, axis=(1, 2), keepdims=True)
    stretch = np.sum(weights * places**2, axis=(1, 2))
    stretch /= np.sum(weights * np.abs(places) ** 2, axis=(1, 2))
    peaks = sections.max(axis=(1, 2))
    best = int(np.argmin(np.where(peaks > peaks.max() / 2, np.abs(stretch), np.inf)))
    before, after = stretch[max(best - 25, 0)], stretch[min(best + 25, len(z) - 1)]
    if abs(stretch[best]) > _ROUND or (before * after.conjugate()).real > -(_LONG**2):
        return None
    # Between the planes, the stretch along its own direction passes through 0.
    near = slice(max(best - 2, 0), best + 3)
    slope, at_zero = np.polyfit(z[near], (stretch[near] * (after - before).conjugate()).real, 1)
    return float(at_zero / slope)
