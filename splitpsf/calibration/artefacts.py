"""Warnings on a calibration whose model may be true to the data, but not to the microscope."""

import numpy as np

from splitpsf._checks import Array
from splitpsf.beads.volume import box_about
from splitpsf.calibration.result import Calibration
from splitpsf.optics.shape import bright_light

_PLAUSIBLE = 0.02, 20  # Lateral FWHM in µm: from STED to the weakest objective.
_POOR_DEVIANCE = 1.5  # Few photons alone raise the reduced deviance to 1.15, and bright rings more.
_UNEVEN = 1.15  # Nearly every camera has faint stripes; from here on they rival the noise.
_LEANING = 0.5  # In lateral FWHM over the PSF's length. Coma bends a core by less.
_LEVEL = 80  # Degrees from z. A lobe that lies flatter is a line focus.
_VISIBLE_SHIFT = 0.15  # In FWHM: a smaller shift of the lines widens the PSF by under 2%.
_SIGNIFICANT = 5  # Standard errors.


def artefacts(result: Calibration) -> list[str]:
    rules = _wrong_unit, _line_shift, _leaning, _poor_deviance, _uneven_background
    return [note for rule in rules if (note := rule(result))]


def _wrong_unit(result: Calibration) -> str | None:
    if _PLAUSIBLE[0] < result.fwhm[-1] < _PLAUSIBLE[1]:
        return None
    return (
        f"A lateral FWHM of {result.fwhm[-1]:.3g} µm is unlike a light microscope's. Check "
        "that the voxel size is in µm."
    )


def _poor_deviance(result: Calibration) -> str | None:
    if result.reduced_deviance <= _POOR_DEVIANCE or not result.trusted:
        return None
    return (
        "The model misses the data by more than their noise (reduced deviance "
        f"{result.reduced_deviance:.2f}; about 1 is ideal). Look at the residual, check the "
        "gain, and allow more kernels if you limited them."
    )


def _uneven_background(result: Calibration) -> str | None:
    if result.deviance <= _UNEVEN * result.fit.deviance:
        return None
    return (
        "The background is uneven, or drifts. That was kept out of the PSF, so nothing need be "
        "done; the stated background is each window's average."
    )


def _leaning(result: Calibration) -> str | None:
    """Warn if the light as a whole moves sideways with z, which a double helix's does not."""
    if not result.tilt < _LEVEL:
        return None
    points, weights = bright_light(result.psf, result.window)
    moments = np.cov(points.T, aweights=weights)
    slope, angle = np.hypot(*moments[0, 1:]) / moments[0, 0], np.radians(result.tilt)
    length, width = result.principal_fwhm[[0, -1]]
    if not length * min(np.sin(angle), slope * np.cos(angle)) > _LEANING * width:
        return None
    return (
        f"The PSF is tilted by {result.tilt:.0f}° from z, and is {1000 * length:.0f} nm long. "
        "The stage may have drifted during the stack, or a light sheet's stack may not be "
        "deskewed. The model has the tilt, so it suits only images that have it too."
    )


def _line_shift(result: Calibration) -> str | None:
    """Correlate each row with the mean of its neighbours, along x."""
    if result.psf.ndim < 2:
        return None
    fwhm = np.nan_to_num(result.fwhm / result.voxel_size, nan=1.0)
    lags = np.arange(-int(2 * fwhm[-1]) - 2, int(2 * fwhm[-1]) + 3)
    correlation, variance = np.zeros(len(lags)), 0.0
    for candidate, bead in zip(result.used, result.fit.beads):
        reach = fwhm * [0.5, 3, 5][-len(fwhm) :]
        box = box_about(bead.position / bead.grid.voxel_size, reach, np.array(bead.grid.shape))
        valid, counts = bead.valid[box], bead.poisson.counts[box].astype(float)
        light = np.where(valid, counts - bead.poisson.background[box], bead.signal(result.psf)[box])
        rows, beside = light[..., 1:-1, :], (light[..., :-2, :] + light[..., 2:, :]) / 2
        odd = ((candidate.origin or (0, 0))[-2] + box[-2].start + 1 + np.arange(rows.shape[-2])) % 2
        for index, lag in enumerate(lags):
            moved = np.where(odd[:, None], np.roll(beside, lag, -1), np.roll(beside, -lag, -1))
            correlation[index] += np.vdot(rows, moved)
        slopes = np.roll(beside, 1, -1) - np.roll(beside, -1, -1)
        # A voxel counts once in its own row, and once beside the next.
        variance += 4 * max(result.reduced_deviance, 1) * np.vdot(counts[..., 1:-1, :], slopes**2)
    shift, middle = _top(lags, correlation), len(lags) // 2
    evidence = abs(correlation[middle + 1] - correlation[middle - 1])
    if evidence <= _SIGNIFICANT * np.sqrt(variance) or abs(shift) < _VISIBLE_SHIFT * fwhm[-1]:
        return None
    return (
        f"Every other line is shifted by {abs(shift):.1f} pixels, as in a bidirectional scan whose "
        "phase is off. That widens the PSF in x: correct the phase, or scan in one direction."
    )


def _top(lags: Array, values: Array) -> float:
    """Return the summit of a Gaussian through the highest value and its neighbours."""
    index = 1 + int(values[1:-1].argmax())
    before, top, after = np.log(np.maximum(values[index - 1 : index + 2], 1e-300))
    return float(lags[index] + (before - after) / min(2 * (before - 2 * top + after), -1e-9))
