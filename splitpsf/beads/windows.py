"""How far a bead's light reaches, and the window and mask that follow from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from splitpsf._checks import Array
from splitpsf.beads.peaks import read_box
from splitpsf.beads.search import CONE_SLOPE, Spot, quiet_level

_LONE_VOXELS = 2_600_000
_LONE_WIDTH = 160
_WINDOW_VOXELS = 700_000
_ALL_WINDOWS_VOXELS = 18_000_000
#: The core and its near surroundings, in FWHM along z, y and x.
CORE = np.array([1.0, 1.5, 1.5])


@dataclass(frozen=True, eq=False)
class Footprint:
    """A rough PSF: a core of ``fwhm`` voxels, and a cone that is 1 for an ideal widefield."""

    fwhm: Array
    cone: float

    @classmethod
    def of(cls, spots: Sequence[Spot], fwhm: Array) -> Self:
        """Measure the cone on the light beside the axis, some way out of focus."""
        strengths = []
        for spot in sorted(spots, key=lambda spot: -spot.height)[:30]:
            box = spot.box(fwhm * [2.2, 3.5, 3.5])
            z, y, x = (offsets / width for offsets, width in zip(spot.offsets(box), fwhm))
            radius = np.hypot(y[:, None], x)
            planes, ring = np.abs(z) > 1.25, (radius > 2.2) & (radius < 3.5)
            if planes.any() and ring.any():
                light = read_box(spot.counts, box)[planes][:, ring].mean() - spot.background
                strengths.append(light / (spot.height * np.mean(0.033 / z[planes] ** 2)))
        cone = float(np.median(strengths)) if strengths else 1.0
        return cls(fwhm, min(cone, 3.0) if cone > 0.5 else 0.0)

    def light(self, z: Array, y: Array, x: Array) -> Array:
        """Return the light at these offsets in voxels, as a share of the peak."""
        depth = np.abs(z / self.fwhm[0]).astype(np.float32)
        radius = np.hypot(y / self.fwhm[1], x / self.fwhm[2]).astype(np.float32)
        # Real cores have wider skirts than a Gaussian.
        light = np.exp(-np.minimum(2 * depth**2, 30)) * np.exp(-np.minimum(2 * radius**2, 30))
        if self.cone:
            edge = CONE_SLOPE * depth + 1
            inside = np.minimum(edge / (radius + 1e-3), 1)
            light += self.cone * 0.033 / (depth**2 + 0.5) * inside * inside * inside
        return light

    def crowded(self, spots: Sequence[Spot]) -> Array:
        """Tell which spots of one stack have a neighbour that cannot be masked out."""
        centers, heights = _sources(spots)
        owners = np.arange(len(centers)) % len(spots)
        crowded = np.zeros(len(spots), bool)
        for index, center in enumerate(centers):
            others = owners != owners[index]
            offsets, shares = centers[others] - center, heights[others] / heights[index]
            close = np.linalg.norm(offsets / self.fwhm, axis=1) < (3.5 if self.cone else 2.5)
            glare = shares @ self.light(*offsets.T)
            crowded[owners[index]] |= (close & (shares > 0.1)).any() or glare > 0.1
        return crowded

    def reach(
        self, used: Sequence[Spot], stacks: Sequence[Sequence[Spot]], lateral: Array | None
    ) -> Array:
        """Return the windows' half-widths in voxels; the ``lateral`` ones may be given."""
        depth, radius = 3.5, 4.0
        if self.cone:
            ratio = np.median([spot.height / np.sqrt(spot.background + 1) for spot in used])
            # The defocus at which the cone sinks to a tenth of the noise.
            depth = float(np.clip(np.sqrt(0.33 * self.cone * ratio), 3.5, 10))
            radius = CONE_SLOPE * depth
        gaps = []
        for spots in filter(None, stacks):
            centers = np.array([spot.center for spot in spots]) / self.fwhm
            gaps += KDTree(centers).query(centers, k=2)[0][:, 1].tolist()
        radius = min(radius, max(0.7 * float(np.median(gaps)), 3))
        if lateral is not None:
            radius = float((lateral / self.fwhm[1:]).max())
        reach = self.fwhm * [min(depth, max(radius / 2, 3.5)), radius, radius]
        reach += np.abs(used[0].lobe)
        if lateral is not None:
            return np.array([reach[0], *lateral])
        shape = np.max([spot.shape for spot in used], axis=0)
        most = min(_WINDOW_VOXELS, _ALL_WINDOWS_VOXELS / len(used))
        least = 1.3 * CORE * self.fwhm + np.abs(used[0].lobe)
        while np.minimum(2 * np.ceil(reach) + 1, shape).prod() > most and (reach > least).any():
            reach = np.maximum(0.95 * reach, least)
        return reach

    def survey(
        self, spot: Spot, others: Sequence[Spot], box: tuple[slice, ...], photons: Array
    ) -> tuple[Array, float]:
        """Return the mask of a window (invalid, or lit by other spots), and its background."""
        mask = ~spot.counts.valid.reshape(spot.shape)[box]
        axes = np.ix_(*spot.offsets(box))
        noise = spot.noise * float(np.sqrt(spot.background + 1))
        own = self._shine([spot], spot.center, axes, 0)
        foreign = self._shine(others, spot.center, axes, 0.2 * noise)

        # The background shows where the least light falls, and failing that, farthest out.
        sample = (slice(None, None, 2 if photons.size > 100_000 else 1),) * 3
        distances = sum((offsets[sample] / width) ** 2 for offsets, width in zip(axes, self.fwhm))
        light = (own[sample] + foreign[sample] + 1e-3 / (1 + distances))[~mask[sample]]
        level = spot.background
        if light.size > 20:
            level = quiet_level(photons[sample][~mask[sample]][light <= np.quantile(light, 0.1)])

        lit = foreign > np.maximum(0.5 * noise, 0.3 * own)
        mask |= lit & (own < 0.2 * spot.height)
        return mask, max(level, 1e-3, 1e-6 * spot.height)

    def _shine(
        self, spots: Sequence[Spot], origin: Array, axes: Sequence[Array], least: float
    ) -> Array:
        """Sum, on a grid about ``origin``, the light of the spots that exceed ``least`` on it."""
        z, y, x = axes
        total = np.zeros((z.size, y.size, x.size), np.float32)
        if not spots:
            return total
        centers, heights = _sources(spots)
        centers = centers - origin
        # In each plane, the voxel that is nearest to a spot gets most of its light.
        gaps = centers - np.clip(centers, [a.min() for a in axes], [a.max() for a in axes])
        most = self.light(z[:, 0] - centers[:, 0], gaps[:, 1], gaps[:, 2]).max(axis=0) * heights
        for at, height in zip(centers[most > least], heights[most > least]):
            total += np.float32(height) * self.light(z - at[0], y - at[1], x - at[2])
        return total


def fits_whole(spot: Spot) -> bool:
    """Tell whether a lone bead's stack is small enough to be its window."""
    return bool(spot.shape.prod() <= _LONE_VOXELS and spot.shape[1:].max() <= _LONE_WIDTH)


def _sources(spots: Sequence[Spot]) -> tuple[Array, Array]:
    """Return the centres and heights of the spots, followed by those of their second lobes."""
    centers = [spot.center for spot in spots]
    # Saturation hides how bright a spot is.
    heights = [spot.height * (2 if spot.saturated else 1) for spot in spots]
    if spots[0].lobe.any():
        centers, heights = centers + [spot.center + spot.lobe for spot in spots], heights * 2
    return np.array(centers), np.array(heights)
