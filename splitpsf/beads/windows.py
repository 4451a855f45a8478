"""How much of a stack is fitted about each bead."""

from collections.abc import Sequence

import numpy as np

from splitpsf._checks import Array
from splitpsf.beads.field import Scene, Source
from splitpsf.beads.pooling import pools_for
from splitpsf.beads.spots import CONE_SLOPE, FAINT
from splitpsf.errors import InputError
from splitpsf.optics.psf import FWHM_PER_SIGMA

CORE = np.array([1.0, 1.5, 1.5])  # The core and its near surroundings, in FWHM along z, y and x.
# Voxels that keep a calibration under about a minute and a gigabyte: a lone bead's whole stack,
# one window, the sums that the kernels are fitted to, and all windows.
_LONE_VOXELS, _WINDOW_VOXELS, _POOLED_VOXELS, _ALL_VOXELS = (
    2_600_000,
    700_000,
    1_000_000,
    18_000_000,
)
_LONE_WIDTH = 160  # Pixels. A wider stack is mostly background.
_LEAST = np.array([3.0, 5.0, 5.0])  # In FWHM past the outline: all of a confocal PSF.
_DEEPEST = 10  # In FWHM. A cone is flat across a window long before.
_DEFOCUSED = 1.8, 3.5  # In FWHM: past a confocal PSF, and where a cone is still bright.
_VISIBLE = 0.1  # Of the noise: fainter light does not repay the voxels that it takes to fit.


def window_reach(scenes: Sequence[Scene], used: Sequence[Source], width: float | None) -> Array:
    """Return the windows' half-widths in voxels. Their lateral ``width`` in µm may be given."""
    scene = next(scene for scene in scenes if used[0] in scene.sources)
    outline, unit = scene.outline, scene.haze.unit
    shape = np.max([source.spot.shape for source in used], axis=0)
    half = np.maximum(outline.high - outline.middle, outline.middle - outline.low)
    depth = _cone_depth(scene, used)
    reach = np.maximum(half + _LEAST * unit, unit * depth * [1, CONE_SLOPE, CONE_SLOPE])
    if width is not None:
        reach[1:] = width / 2 / scene.size[1:]
        if (reach < outline.fwhm)[1:][shape[1:] > 1].any():
            least = 2.1 * (outline.fwhm * scene.size)[1:][shape[1:] > 1].max()
            raise InputError(
                f"window ({width:g} µm) must be at least twice the beads' lateral FWHM: give "
                f"--window {least:.2g} or more, or leave it out"
            )
        return reach
    rivals = (
        s for each in scenes for s in each.sources if s.spot.height > FAINT * used[0].spot.height
    )
    lone = all(each in used for each in rivals) and len({id(s.spot.counts) for s in used}) == len(
        used
    )
    if lone and shape.prod() <= _LONE_VOXELS and shape[1:].max() <= _LONE_WIDTH:
        return 2.0 * shape
    pools = min(pools_for((outline.fwhm / FWHM_PER_SIGMA)[shape > 1]), len(used))
    most = min(_WINDOW_VOXELS, _POOLED_VOXELS / pools, _ALL_VOXELS / len(used))
    least = half + CORE * unit
    while np.minimum(2 * np.ceil(reach) + 1, shape).prod() > most and (reach > least).any():
        reach = np.maximum(0.95 * reach, least)
    return reach


def _cone_depth(scene: Scene, used: Sequence[Source]) -> float:
    """Return the defocus in FWHM to which the light is visible, or 0 if a pinhole has cut it."""
    haze, profile = scene.haze, scene.background.profile
    area = np.pi * haze.unit[1:].prod()
    # The light within the cone, in planes well out of focus, as a share of that in focus.
    inside = haze.radii <= haze.core + CONE_SLOPE * np.abs(haze.depths)[:, None]
    shares = 2 * area * np.trapezoid(profile * inside * haze.radii, haze.radii)
    defocused = (np.abs(haze.depths) > _DEFOCUSED[0]) & (np.abs(haze.depths) < _DEFOCUSED[1])
    if defocused.any() and shares[defocused].mean() < FAINT:
        return 0.0
    flux = np.median([source.spot.height for source in used]) * scene.outline.flux
    radius = np.sqrt(flux / area / (_VISIBLE * np.sqrt(scene.background.variance / len(used))))
    return float(np.clip(radius / CONE_SLOPE, _LEAST[0], _DEEPEST))
