"""Estimate the background, and keep its structure out of the PSF."""

from functools import partial

import numpy as np
import scipy.ndimage
from numpy.typing import ArrayLike

from splitpsf._checks import Array, one_of
from splitpsf.functionals import Poisson
from splitpsf.optics.bead import Bead

# Structure is believed from this many standard errors on.
_SIGNIFICANT = 4.5
# The width in pixels to which a lateral pattern is smoothed.
_BLOTCH = 1.5
# From this many widths of the core on, the planes near focus hold next to none of the PSF.
_APART = 8


def estimate_background(
    counts: ArrayLike, *, method: str = "mean", mask: ArrayLike | None = None
) -> float:
    """Return one background level for a stack that is mostly background.

    ``"mean"`` averages the voxels whose neighbourhood is not bright. ``"median"`` is the paper's
    choice, and is poor for few counts: it gives 3 for a true 3.5.
    """
    poisson = Poisson(counts, mask=mask)
    valid = np.ones(poisson.counts.shape, bool) if poisson.mask is None else ~poisson.mask
    if one_of("method", method, ["mean", "median"]) == "median":
        return float(np.median(poisson.counts[valid]))
    return float(poisson.counts[_dim(poisson.counts, valid)].mean(dtype=np.float64))


def _dim(counts: Array, valid: Array) -> Array:
    """Mark the valid voxels whose neighbourhood is no brighter than the bulk of the stack."""
    filled = np.where(valid, counts, np.median(counts[valid][::7])).astype(np.float32)
    local = scipy.ndimage.uniform_filter(filled, 5)
    low, middle = np.percentile(local[valid][:: 1 + local.size // 50_000], [16, 50])
    return valid & (
        local <= middle + 3 * max(middle - low, np.sqrt(max(middle, 0.01) / 5**counts.ndim))
    )


def structured_background(bead: Bead, core: Array) -> Array | float:
    """Return the bead's background plus slopes, drift, stripes and blotches that no PSF explains.

    ``core`` is the width of the PSF's core in voxels. A widefield halo fills whole planes, so each
    kind of structure is judged where, or in a way that, a halo cannot mimic it.
    """
    if not _has_rim(bead):
        return bead.background
    counts, valid = _planes(bead.poisson.counts), _planes(bead.valid)
    (z, y, x), radius, rim = _geometry(bead)
    near_focus = _near_focus(z, core)
    variance = max(_noise_variance(counts, valid & rim), 1e-12)

    extra = np.zeros(counts.shape)
    extra += _slopes(counts[near_focus], (valid & rim)[near_focus], y, x, variance)
    if len(z) >= 7:
        means, errors = _line_means(counts - extra, valid & rim, 0, variance)
        focal = (counts - extra - means[:, None, None])[near_focus]
        flux = np.sum(focal * valid[near_focus]) / near_focus.sum()
        # The halo is brightest on the rim when a plane's light just reaches it.
        halo = max(flux, 0) / (np.pi * radius[rim].min() ** 2)
        extra += _drift(z, means, errors, near_focus, halo)[:, None, None]
    dim = _dim(counts - extra, valid) & (radius > _APART * core[-2:].max())
    for axis in (1, 2):
        stripes = _rough(*_line_means(counts - extra, dim, axis, variance))
        extra += stripes[:, None] if axis == 1 else stripes
    extra += _blotches(counts - extra, valid, z, radius, core, variance)
    if not extra.any():
        return bead.background
    level = float(np.mean((counts - extra)[_dim(counts - extra, valid)]))
    return np.maximum(level + extra, 0.05 * bead.background).reshape(bead.grid.shape)


def least_rise(bead: Bead, core: Array, peak: float) -> float:
    """Return a bound from below on how far the true background lies above the bead's.

    The darkest planes of the window's rim hold no more of the PSF than the tail of an
    Airy pattern of this ``peak``. Without the bound, wide kernels could take over the background.
    """
    if not _has_rim(bead):
        return -np.inf
    excess = _planes(bead.poisson.counts - bead.poisson.background)
    _, radius, rim = _geometry(bead)
    chosen = _planes(bead.valid) & rim
    means, errors = _line_means(excess, chosen, 0, _noise_variance(excess, chosen))
    seen = errors <= 10 * errors.min()
    tail = 0.7 * peak * (core[-2:].max() / np.median(radius[rim])) ** 3
    return float(np.min((_averaged(means) - errors)[seen]) - tail)


def _has_rim(bead: Bead) -> bool:
    return bead.grid.ndim > 1 and min(bead.grid.shape[-2:]) >= 15


def _planes(array: Array) -> Array:
    return array.reshape(-1, *array.shape[-2:])


def _geometry(bead: Bead) -> tuple[list[Array], Array, Array]:
    """Return the voxels' offsets on three axes, each pixel's radius, and the outer pixels."""
    offsets = [a / s for a, s in zip(bead.grid.axes(bead.position), bead.grid.voxel_size)]
    radius = np.hypot(offsets[-2][:, None], offsets[-1])
    return [np.zeros(1), *offsets][-3:], radius, radius >= np.quantile(radius, 0.6)


def _blotches(
    counts: Array, valid: Array, z: Array, radius: Array, core: Array, variance: float
) -> Array:
    """Return the lateral pattern of the planes near focus, if the far planes have it too."""
    near_focus, apart = _near_focus(z, core), radius > _APART * core[-2:].max()
    if np.count_nonzero(apart) < 200 or np.count_nonzero(~near_focus) < 4:
        return np.zeros(radius.shape)
    near, far = (_smooth_mean(counts[p], valid[p] & apart) for p in (near_focus, ~near_focus))
    # What depends on the radius alone is no evidence, since the PSF has that too.
    rings = np.unique(radius[apart].astype(int), return_inverse=True)[1]
    a, b = (
        each[apart] - (np.bincount(rings, each[apart]) / np.bincount(rings))[rings]
        for each in (near, far)
    )
    noise = variance / (near_focus.sum() * 4 * np.pi * _BLOTCH**2)
    if a @ a < 3 * noise * len(a) or a @ b < 0.5 * a @ a or (a @ b) ** 2 < 0.3 * (a @ a) * (b @ b):
        return np.zeros(radius.shape)
    # Near the axis the core hides the pattern. The darker end of the stack shows it, under a halo
    # that is about flat there.
    border = apart & (radius < (_APART + 2) * core[-2:].max())
    ends = [p for p in (z < 0.7 * z[0], z > 0.7 * z[-1]) if p.any() and not (p & near_focus).any()]
    inner = [_smooth_mean(counts[planes], valid[planes]) for planes in ends]
    inner = [each + np.mean((near - each)[border]) for each in inner] or [near]
    pattern = np.where(apart, near, min(inner, key=lambda each: each[~apart].sum()))
    return pattern - pattern.mean()


def _smooth_mean(counts: Array, chosen: Array) -> Array:
    """Return the planes' smoothed mean; where nothing is chosen, it tends to the overall one."""
    smooth = partial(scipy.ndimage.gaussian_filter, sigma=_BLOTCH)
    level = counts[chosen].mean() if chosen.any() else 0.0
    excess = smooth(np.sum((counts - level) * chosen, axis=0))
    return level + excess / (smooth(chosen.sum(axis=0, dtype=float)) + 0.02)


def _near_focus(z: Array, core: Array) -> Array:
    return np.abs(z) <= max(2 * core[0], np.abs(z).min() + 0.5)


def _noise_variance(counts: Array, chosen: Array) -> float:
    """Measure the noise from voxels three apart, so that mild smoothing does not hide it."""
    both = chosen[..., 3:] & chosen[..., :-3]
    return (
        float(np.mean((counts[..., 3:] - counts[..., :-3])[both] ** 2) / 2)
        if both.any()
        else np.inf
    )


def _line_means(counts: Array, chosen: Array, axis: int, variance: float) -> tuple[Array, Array]:
    """Return the mean of the chosen voxels at each index of an axis, and its standard error."""
    others = tuple(other for other in range(3) if other != axis)
    number, index = chosen.sum(axis=others), np.arange(counts.shape[axis])
    seen = number > 0
    if not seen.any():
        return np.zeros(len(index)), np.full(len(index), 1e30)
    means = np.sum(counts * chosen, axis=others)[seen] / number[seen]
    return np.interp(index, index[seen], means), np.sqrt(
        min(variance, 1e30) / np.maximum(number, 1e-6)
    )


def _slopes(counts: Array, chosen: Array, y: Array, x: Array, variance: float) -> Array:
    """Fit a tilt to the rim of the planes near focus, which no halo reaches."""
    _, rows, columns = np.nonzero(chosen)
    design = np.column_stack([np.ones(len(rows)), y[rows], x[columns]])
    if np.linalg.matrix_rank(design.T @ design) < 3:
        return np.zeros((len(y), len(x)))
    covariance = np.linalg.inv(design.T @ design)
    fitted = covariance @ (design.T @ counts[chosen])
    if np.sum(fitted[1:] ** 2 / covariance.diagonal()[1:]) < _SIGNIFICANT**2 * variance:
        return np.zeros((len(y), len(x)))
    return fitted[1] * y[:, None] + fitted[2] * x


def _rough(means: Array, errors: Array) -> Array:
    """Return the part of a profile that jumps from one index to the next by more than noise."""
    white = np.mean(np.diff(means, 2) ** 2) / 6
    noise = np.mean(errors**2) * (1 + 6 / np.sqrt(len(means)))
    if white > noise and np.var(means) < 3 * white:
        # Jumps this large explain the profile's slow part as well.
        return means - means.mean()
    padded = np.pad(means, 4, "reflect", reflect_type="odd")
    jumps = means - scipy.ndimage.median_filter(padded, 9)[4:-4]
    scores = np.abs(jumps) / errors
    spread = (np.median(scores) / 0.6745) ** 2
    shared = 1 - 1 / spread if spread > 1.5 + 10 / np.sqrt(len(means)) else 0.0
    return jumps * np.where(scores > _SIGNIFICANT + 0.5, 1, shared)


def _drift(z: Array, means: Array, errors: Array, near_focus: Array, halo: float) -> Array:
    """Return the part of the rim's plane means that is not the halo.

    A halo is smooth in z, adds light on both sides of the focus, and adds at most ``halo``.
    """
    error = float(np.median(errors))
    # A halo can curve sharply enough to leave this much after the median filter.
    rough = _rough(means, np.hypot(errors, 0.02 * halo))
    smooth = means - rough
    far = z[(z > 0) & (z <= -z[0])]
    far = far[len(far) // 2 :]
    trend = np.zeros(len(z))
    if far.size:
        above, below = (
            np.interp(side, z, smooth).mean() - np.interp(0, z, _averaged(smooth))
            for side in (far, -far)
        )
        if min(above, below) < -_SIGNIFICANT * error / np.sqrt(min(len(far), 5)) - 0.05 * halo:
            trend = z * (above - below) / (2 * far.mean())
    rest = _averaged(smooth - trend)
    rest -= rest[near_focus].mean()
    slack = _SIGNIFICANT * error / np.sqrt(3)
    if rest.min() < -slack - 0.2 * halo or rest.max() > slack + 1.5 * halo:
        return means - means[near_focus].mean()
    return rough + trend


def _averaged(profile: Array) -> Array:
    return scipy.ndimage.uniform_filter1d(profile, 5, mode="nearest")
