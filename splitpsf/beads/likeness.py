"""What the beads of a field have in common, and which of them differ."""

from collections.abc import Sequence

import numpy as np

from splitpsf._checks import Array
from splitpsf.beads.peaks import read_box
from splitpsf.beads.search import Spot

# Where shapes are compared, and how far the moments reach, in FWHM along z, y and x.
_STAMP = (np.arange(-3, 3.1, 0.5), np.arange(-2.5, 2.6, 0.5), np.arange(-2.5, 2.6, 0.5))
_MOMENT_REACH = (1.3, 1.8, 1.8)
# The axes and the diagonals between them: a doublet is wider along one of these.
_DIRECTIONS = np.array(
    [
        *np.eye(3),
        *([0, 1, sign] for sign in (1, -1)),
        *([1, sign, 0] for sign in (1, -1)),
        *([1, 0, sign] for sign in (1, -1)),
    ]
)


def typical(values: Array, spots: Sequence[Spot]) -> float:
    """Return a median that neither many faint specks nor one bright clump decides."""
    known = np.isfinite(values)
    if not known.any():
        return np.nan
    weights = np.sqrt([spot.height for spot in spots])[known]
    return float(np.quantile(values[known], 0.5, weights=weights, method="inverted_cdf"))


def typical_fwhm(spots: Sequence[Spot]) -> Array:
    """Return the spots' usual FWHM in voxels, with a guess on an axis where none has one."""
    measured = [typical(column, spots) for column in np.array([s.fwhm for s in spots]).T]
    return np.where(np.isnan(measured), np.median([s.extent for s in spots], axis=0), measured)


def core_photons(spot: Spot, fwhm: Array) -> float:
    """Return the photons of the Gaussian of this FWHM that best matches the spot."""
    box = spot.box(1.5 * fwhm)
    value = read_box(spot.counts, box) - spot.background
    for offsets, width, length in reversed(list(zip(spot.offsets(box), fwhm, spot.shape))):
        weights = 0.5 ** ((2 * offsets / width) ** 2)
        value = value @ weights / (weights @ weights) * (1.0645 * width if length > 1 else 1)
    return max(float(value), 1e-3 * spot.height)


def outliers(spots: Sequence[Spot], peers: Array, fwhm: Array) -> tuple[Array, Array]:
    """Return which spots are aggregates, and which are unlike the ``peers`` in another way.

    A difference counts only if it exceeds the spot's noise, the scatter among the peers, and a
    floor under which it would do no harm.
    """
    count = np.count_nonzero(peers)
    if count < 2:
        return np.zeros(len(spots), bool), np.zeros(len(spots), bool)
    widths, errors = map(np.array, zip(*(_log_widths(spot, fwhm) for spot in spots)))
    stamps, stamp_errors = map(np.array, zip(*(_stamp(spot, fwhm) for spot in spots)))
    photons = np.log([core_photons(spot, fwhm) for spot in spots])
    if count == 2:
        # With no majority, the narrower of the two is more likely the single bead.
        peers = np.arange(len(spots)) == np.where(peers, widths.sum(axis=1), np.inf).argmin()

    widths -= np.median(widths[peers], axis=0)
    scatter = 1.48 * np.median(np.abs(widths[peers]), axis=0)
    errors = np.hypot(errors, np.median(errors[peers], axis=0) * 1.25 / np.sqrt(peers.sum()))
    limit = np.maximum(np.maximum(4 * errors, np.minimum(4 * scatter, 0.3)), 0.06 + 0.2 / count)
    wide, narrow = (widths > limit).any(axis=1), (widths < -1.5 * limit).any(axis=1)

    photons -= np.median(photons[peers])
    spread = 1.48 * np.median(np.abs(photons[peers]))
    bright = photons > (max(np.log(1.7), 4 * spread) if count >= 6 else np.log(5))
    # Twice the light and a slight stretch together betray two beads that touch.
    bright |= (photons > np.log(1.6)) & (widths > np.maximum(limit / 2, 3 * errors)).any(axis=1)

    template = np.ma.median(np.ma.masked_invalid(stamps[peers]), axis=0).filled(np.nan)
    margin = 5 * np.hypot(stamp_errors, np.median(stamp_errors[peers], axis=0) / peers.sum() ** 0.5)
    misfit = np.nan_to_num(np.abs(stamps - template) - margin).max(axis=1)
    odd = misfit > max(0.1 + 0.2 / count, 3 * np.median(misfit[peers]))
    return wide | bright, narrow | odd


def _log_widths(spot: Spot, fwhm: Array) -> tuple[Array, Array]:
    """Return the log of the tapered second moment's root along each direction, and its error."""
    box = spot.box(fwhm * _MOMENT_REACH)
    photons = read_box(spot.counts, box).ravel()
    offsets = np.meshgrid(*(o / w for o, w in zip(spot.offsets(box), fwhm)), indexing="ij")
    points = np.stack(offsets).reshape(3, -1)
    reached = np.minimum(np.abs(points) / np.array(_MOMENT_REACH)[:, None], 1)
    taper = (1 - reached**2).prod(axis=0) ** 2
    light = taper * (photons - spot.background)
    total = max(light.sum(), 1e-3 * spot.height)
    squares = (_DIRECTIONS @ (points - (points @ light / total)[:, None])) ** 2
    moments = np.maximum(squares @ light / total, 1e-3)
    variances = ((squares - moments[:, None]) * taper) ** 2 @ photons
    # The background was measured on about as many voxels as a few planes of this box hold.
    variances += ((squares - moments[:, None]) @ taper) ** 2 * spot.background / (60 * fwhm[2])
    return np.log(moments) / 2, spot.noise * np.sqrt(variances) / (2 * total * moments)


def _stamp(spot: Spot, fwhm: Array) -> tuple[Array, Array]:
    """Return the smoothed spot at fixed offsets, 1 at its centre and NaN outside, and its error."""
    box = spot.box(fwhm * [3.6, 3.1, 3.1])
    values = variances = read_box(spot.counts, box)
    inside = np.ones(())
    for offsets, width, targets in zip(spot.offsets(box), fwhm, _STAMP):
        distances = offsets[:, None] - width * targets
        weights = np.exp(-0.5 * (distances / max(width / 4, 0.6)) ** 2) + 1e-30
        weights /= weights.sum(axis=0)
        values, variances = (
            np.tensordot(values, weights, (0, 0)),
            np.tensordot(variances, weights**2, (0, 0)),
        )
        inside = np.multiply.outer(inside, np.abs(distances).min(axis=0) <= 0.51)
    values = values.ravel() - spot.background
    top = max(values[values.size // 2], 1e-3 * spot.height)
    errors = spot.noise * np.sqrt(variances.ravel()) / top
    shape = np.where(inside.ravel(), values / top, np.nan)
    return shape, np.hypot(errors, errors[errors.size // 2] * np.clip(values / top, 0, 1))
