"""What the beads of a field have in common, and which of them differ."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

from splitpsf._checks import Array
from splitpsf.beads.spots import Spot
from splitpsf.beads.volume import offsets, read_box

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
_SIGNIFICANT, _MAD = 4, 1.48  # Standard deviations; and one of them in median absolute deviations.
# Differences that do no harm, in the log of a tapered width (15% in FWHM) and in shares of the
# peak. Each grows by the third over the number of peers, since a few do not show what is usual.
_HARMLESS_WIDTH, _HARMLESS_SHAPE, _FEW = 0.045, 0.1, 0.2
_MOST_SCATTER = 0.075  # In log width. If peers scatter by more, many of them are clumps.
_NARROW = 1.5  # No clump is narrower than a bead, so that takes this much more to count.
# In log light: midway between one bead and two; and for fewer peers than show a spread, a clump.
_DOUBLE, _CLUMP, _ENOUGH = np.log(1.65), np.log(5), 6
_NEIGHBOURS = 8  # Enough for a plane, with some to spare.
_FLAT = 0.02  # The ridge on its slopes, for neighbours that lie on a line.
_RIM_PIXELS = 60  # For each pixel of the FWHM: about how many the background was measured on.


def core_photons(spot: Spot, fwhm: Array) -> float:
    """Return the photons of the Gaussian of this FWHM that best matches the spot."""
    box = spot.box(1.5 * fwhm)
    value = read_box(spot.counts, box) - spot.background
    for along, width, length in reversed(list(zip(offsets(box, spot.center), fwhm, spot.shape))):
        weights = 0.5 ** ((2 * along / width) ** 2)
        value = (
            value
            @ weights
            / (weights @ weights)
            * (np.sqrt(np.pi / np.log(16)) * width if length > 1 else 1)
        )
    return max(float(value), 1e-3 * spot.height)


class Looks(NamedTuple):
    """For each spot: its log widths, its smoothed shape, and the log of its light."""

    widths: Array
    stamps: Array
    photons: Array


def outliers(spots: Sequence[Spot], peers: Array, fwhm: Array) -> tuple[Array, Array]:
    """Return which spots are aggregates, and which are unlike the ``peers`` in another way.

    A spot is sound if it is like the peers as a whole, or like what its neighbours predict for its
    place: a PSF may vary across the field.
    """
    if (count := int(peers.sum())) < 2:
        return np.zeros(len(spots), bool), np.zeros(len(spots), bool)
    widths, width_errors = map(np.array, zip(*(_log_widths(spot, fwhm) for spot in spots)))
    stamps, stamp_errors = map(np.array, zip(*(_stamp(spot, fwhm) for spot in spots)))
    photons = np.log([core_photons(spot, fwhm) for spot in spots])
    if count == 2:
        # With no majority, the narrower of the two is more likely the single bead.
        peers = np.arange(len(spots)) == np.where(peers, widths.sum(axis=1), np.inf).argmin()
    template = np.ma.median(np.ma.masked_invalid(stamps[peers]), axis=0).filled(np.nan)
    looks = Looks(
        widths - np.median(widths[peers], axis=0),
        np.nan_to_num(stamps - template),
        photons - np.median(photons[peers]),
    )
    # The median of n values errs by 1.25 / √n of one's error.
    width_errors, stamp_errors = (
        np.hypot(each, np.median(each[peers], axis=0) * 1.25 / np.sqrt(peers.sum()))
        for each in (width_errors, stamp_errors)
    )
    judge = partial(_judged, width_errors, stamp_errors, peers, count)
    (wide, odd), places = judge(looks), np.array([spot.center[1:] / fwhm[1:] for spot in spots])
    # Each round admits the beads next to those that are sound, out to the corners.
    while (sound := peers & ~wide & ~odd).sum() > _NEIGHBOURS:
        smoother = _neighbours(places, sound)
        passed = ~np.any(judge(Looks(*(each - smoother @ each for each in looks))), axis=0)
        wide, odd = wide & ~passed, odd & ~passed
        if not (passed & peers & ~sound).any():
            break
    return wide, odd


def _judged(
    width_errors: Array, stamp_errors: Array, peers: Array, count: int, looks: Looks
) -> tuple[Array, Array]:
    """Test differences against the noise, the scatter among peers, and what would do no harm."""
    widths, stamps, photons = looks
    scatter, spread = (_MAD * np.median(np.abs(each[peers]), axis=0) for each in (widths, photons))
    limit = _SIGNIFICANT * np.maximum(width_errors, np.minimum(scatter, _MOST_SCATTER))
    limit = np.maximum(limit, _HARMLESS_WIDTH + _FEW / count)
    wide, narrow = (widths > limit).any(axis=1), (widths < -_NARROW * limit).any(axis=1)
    brightest = max(_DOUBLE, _SIGNIFICANT * spread) if count >= _ENOUGH else _CLUMP
    # Twice the light and a slight stretch together betray two beads that touch.
    stretched = (widths > np.maximum(limit / 2, (_SIGNIFICANT - 1) * width_errors)).any(axis=1)
    bright = (photons > brightest) | (stretched & (photons > _DOUBLE))
    # A stamp has a thousand samples, so its largest error is one deviation more.
    misfit = np.maximum(np.abs(stamps) - (_SIGNIFICANT + 1) * stamp_errors, 0)
    misfit = np.nan_to_num(misfit).max(axis=1)
    usual = (_SIGNIFICANT - 1) * np.median(misfit[peers])
    return wide | bright, narrow | (misfit > max(_HARMLESS_SHAPE + _FEW / count, usual))


def _neighbours(places: Array, sound: Array) -> scipy.sparse.csr_array:
    """Return the matrix that predicts each spot by a plane through its sound neighbours."""
    index = np.flatnonzero(sound)
    nearest = index[KDTree(places[index]).query(places, _NEIGHBOURS + 1)[1]]
    offsets = places[nearest] - places[:, None]
    offsets /= np.linalg.norm(offsets, axis=2).max(axis=1)[:, None, None] + 1e-9
    design = np.concatenate([np.ones((*nearest.shape, 1)), offsets], axis=2)
    others = nearest != np.arange(len(places))[:, None]
    weighted = design.swapaxes(1, 2) * (others * np.exp(-np.sum(offsets**2, axis=2)))[:, None]
    rows = np.linalg.solve(weighted @ design + np.diag([0, _FLAT, _FLAT]), weighted)[:, 0]
    starts = np.arange(len(places) + 1) * nearest.shape[1]
    return scipy.sparse.csr_array((rows.ravel(), nearest.ravel(), starts), (len(places),) * 2)


def _log_widths(spot: Spot, fwhm: Array) -> tuple[Array, Array]:
    """Return the log of the tapered second moment's root along each direction, and its error."""
    box = spot.box(fwhm * _MOMENT_REACH)
    photons = read_box(spot.counts, box).ravel()
    mesh = np.meshgrid(*(o / w for o, w in zip(offsets(box, spot.center), fwhm)), indexing="ij")
    points = np.stack(mesh).reshape(3, -1)
    reached = np.minimum(np.abs(points) / np.array(_MOMENT_REACH)[:, None], 1)
    taper = (1 - reached**2).prod(axis=0) ** 2
    light = taper * (photons - spot.background)
    total = max(light.sum(), 1e-3 * spot.height)
    squares = (_DIRECTIONS @ (points - (points @ light / total)[:, None])) ** 2
    moments = np.maximum(squares @ light / total, 1e-3)
    variances = ((squares - moments[:, None]) * taper) ** 2 @ photons
    variances += (
        ((squares - moments[:, None]) @ taper) ** 2 * spot.background / _RIM_PIXELS / fwhm[2]
    )
    return np.log(moments) / 2, spot.noise * np.sqrt(variances) / (2 * total * moments)


def _stamp(spot: Spot, fwhm: Array) -> tuple[Array, Array]:
    """Return the smoothed spot at fixed offsets, 1 at its centre and NaN outside, and its error."""
    box = spot.box(fwhm * [3.6, 3.1, 3.1])
    values = variances = read_box(spot.counts, box)
    inside = np.ones(())
    for along, width, targets in zip(offsets(box, spot.center), fwhm, _STAMP):
        distances = along[:, None] - width * targets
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
