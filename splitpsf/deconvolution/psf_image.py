"""Make a PSF of an image of one bead, or of one that a program rendered."""

import numpy as np
from scipy import ndimage

from splitpsf._checks import Array, finite
from splitpsf.deconvolution.tiles import bin_means
from splitpsf.errors import InputError
from splitpsf.optics.sampled import SampledPSF

# In widths of the main lobe: an image this wide shows its background, and a second peak this far
# away is another bead and no lobe of an engineered PSF.
_ROOMY, _APART = 5, 10
# Faint light is smoothed by these many voxels in turn, until it stands so far above its noise.
_SMOOTHINGS, _CLEAR = (1.0, 3.0), 4.0
# The darkest fifth of a bead's image is background. Bins of this side average its noise.
_DARKEST, _BIN = 10, 5
_MAD_PER_SIGMA = 0.6745
# Noise or a background under this share of the peak is a rendering's own faint light.
_NEGLIGIBLE = 1e-4


def psf_from_image(image: Array, voxel_size: tuple[float, ...]) -> tuple[SampledPSF, list[str]]:
    """Return the PSF, without background or faint noise and centred, and notes on what was done."""
    values, notes = finite("the PSF image", image), []
    if not values.max() > 0:
        raise InputError("the PSF image holds no light")
    level, noise = _floor(values)
    lobes, widths = _lobes(values - level, noise)
    roomy = all(n >= _ROOMY * w for n, w in zip(values.shape[-2:], widths[-2:]) if n > 1)
    if roomy and max(level, noise) > _NEGLIGIBLE * values.max():
        values = _denoised(values - level, noise)
        if level > _NEGLIGIBLE * values.max():
            notes.append(f"A background of {level:.4g} was taken off the PSF image.")
    middle = np.array(values.shape) // 2
    origin = np.rint(ndimage.center_of_mass(lobes)).astype(int)
    if not lobes[tuple(middle)] and np.abs(origin - middle).max() > 1:
        values = _centred(values, origin, widths)
        notes.append(
            f"The PSF does not lie on its image's middle voxel, so voxel {tuple(origin.tolist())} "
            "is taken as its origin."
        )
    return SampledPSF(np.maximum(values, 0), voxel_size), notes


def _floor(values: Array) -> tuple[float, float]:
    """Return the background, and the standard deviation of its noise."""
    bins = bin_means(values, [min(_BIN, max(n // _ROOMY, 1)) for n in values.shape])
    level = float(np.percentile(bins, _DARKEST))
    if np.ptp(values) == 0:
        return 0.0, 0.0
    if values.shape[-1] < 3:
        return level, 0.0
    noise = float(np.median(np.abs(np.diff(values, 2)))) / (_MAD_PER_SIGMA * np.sqrt(6))
    # The percentile lies under the mean of the dark bins by their own noise.
    dark = bins <= level + _CLEAR * noise / np.sqrt(values.size / bins.size)
    return float(np.median(bins[dark])), noise


def _lobes(light: Array, noise: float) -> tuple[Array, Array]:
    """Return where the light is above half its peak, and the main lobe's width in voxels."""
    if noise > _NEGLIGIBLE * light.max():
        # Hot pixels are no lobes.
        light = ndimage.gaussian_filter(light, _SMOOTHINGS[0])
    if light.max() <= _CLEAR * noise and light.size > _BIN**light.ndim * _ROOMY:
        raise InputError("the PSF image shows no bead above its noise")
    labels = ndimage.label(lobes := light >= light.max() / 2)[0]
    main = ndimage.find_objects(labels)[labels.flat[light.argmax()] - 1]
    widths = np.array([span.stop - span.start for span in main])
    if np.any(np.ptp(np.argwhere(lobes), axis=0) > _APART * widths):
        raise InputError(
            "the PSF image shows several beads, or has its origin in a corner: crop it about one "
            "bead, or make a model of them all with splitpsf calibrate"
        )
    return lobes, widths


def _denoised(light: Array, noise: float) -> Array:
    """Smooth where the light is faint, since noise that is cut off at 0 would add up to a halo."""
    result, open_ = light.copy(), np.ones(light.shape, bool)
    axes = sum(n > 1 for n in light.shape)
    level = noise
    for sigma in _SMOOTHINGS:
        smooth = ndimage.gaussian_filter(light, sigma)
        open_ &= smooth < _CLEAR * level
        result[open_] = smooth[open_]
        level = noise / (2 * np.sqrt(np.pi) * sigma) ** (axes / 2)
    result[open_ & (result < _CLEAR / 2 * level)] = 0
    return result


def _centred(values: Array, origin: Array, widths: Array) -> Array:
    before, after = origin, np.array(values.shape) - 1 - origin
    if np.any((np.minimum(before, after) < widths / 2) & (np.array(values.shape) > 2 * widths)):
        raise InputError("the PSF lies at the edge of its image, which cuts it off")
    gaps = after - before
    return np.pad(values, list(zip(np.maximum(gaps, 0), np.maximum(-gaps, 0))))
