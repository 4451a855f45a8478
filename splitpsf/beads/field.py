"""Stacks as many sources of one PSF, so that each bead can be fitted without the others' light.

Near a source its light is the mixture's. Beyond the windows, and for what the mixture has still
wrong, it is the radial profile that `Haze` fits to the whole stack.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage

from splitpsf._checks import Array
from splitpsf.beads.background import Background, floored
from splitpsf.beads.blind_fit import refit
from splitpsf.beads.copies import Outline
from splitpsf.beads.haze import Haze
from splitpsf.beads.pooling import LitBead
from splitpsf.beads.spots import Spot
from splitpsf.beads.volume import WHOLE, Box, box_about, box_between, corner, offsets, read_box
from splitpsf.functionals import Poisson
from splitpsf.optics import GaussianMixture, Grid
from splitpsf.optics.bead import Bead

# The share of a neighbour's light that may be wrong: while it is only a radial profile or is no
# copy of the bead, and once it is a mixture.
_ROUGH, _MODELLED = 0.5, 0.05
_FADE = 0.25  # Over this outer share of a window, the mixture gives way to the profile.
_CORE_MARGIN = 2.0  # In FWHM about the outline: the voxels that tell a source's position.
_WITNESSES = 7  # The brightest beads, whose median shows what a window should hold.
_TOLERATED, _SIGNIFICANT = 1.5, 4  # A window may hold this much of that, plus so many deviations.


@dataclass(eq=False)
class Source:
    """A spot as it is fitted so far, in voxels. A ``copy`` is known to look like the PSF."""

    spot: Spot
    copy: bool
    center: Array
    photons: float
    window: Box | None = None
    core: tuple[Box, Bead] | None = field(default=None, repr=False)


class Scene:
    """One stack, its sources and its background."""

    def __init__(self, sources: Sequence[Source], size: Array, outline: Outline) -> None:
        spot = sources[0].spot
        self.sources, self.size, self.outline = list(sources), size, outline
        self.counts, self.shape, self.ndim = spot.counts, spot.shape, spot.counts.grey.ndim
        self.middles = np.array([source.center for source in sources]) + outline.middle
        self.haze = Haze(self.shape, size, outline, self.middles)
        self.fluxes = np.array([source.spot.height * outline.flux for source in sources])
        self.valid = self.counts.valid.reshape(self.shape)
        self.left: Array | None = read_box(self.counts, WHOLE)
        seen = self.valid.mean(axis=0, dtype=np.float32)
        self.background = Background(self.haze, self.left, seen, spot.noise)
        self.background.fit(self.left, self.fluxes)
        self.known, self.stamps = 0 * self.haze.envelope, {}  # type: Array, dict[int, tuple[Box, Array]]

    def relight(self, psf: GaussianMixture, reach: Array) -> None:
        """Take each source's light off the counts, and fit haze and background to the rest."""
        self.left, self.stamps = read_box(self.counts, WHOLE), {}
        for index, (source, middle) in enumerate(zip(self.sources, self.middles)):
            box = box_about(middle, reach, self.shape)
            stamp = self._render(psf, offsets(box, source.center)) * np.float32(source.photons)
            stamp *= _fade(*(x / far for x, far in zip(np.ix_(*offsets(box, middle)), reach)))
            self.left[box] -= stamp
            self.stamps[index] = box, stamp
        photons = np.array([source.photons for source in self.sources])
        flux = np.median(self.fluxes / photons)
        self.fluxes, self.known = flux * photons, self._profile(psf, reach) / flux
        self.background.fit(self.left, self.fluxes, self.known)

    def _render(self, psf: GaussianMixture, axes: Sequence[Array]) -> Array:
        """Return one photon's counts at these offsets in voxels."""
        size = self.size[-self.ndim :]
        image = psf.on_axes([x * step for x, step in zip(axes[-self.ndim :], size)]) * size.prod()
        return image.astype(np.float32).reshape(tuple(map(len, axes)))

    def _profile(self, psf: GaussianMixture, reach: Array) -> Array:
        """Return the radial means of one photon's faded counts, on the haze's knots."""
        haze, size = self.haze, self.size[-self.ndim :]
        angles = np.linspace(0, 2 * np.pi, 12 if self.shape[1] > 1 else 2, endpoint=False)
        across = haze.radii[:, None] * np.array([np.sin(angles), np.cos(angles)])[:, None]
        z, y, x = np.broadcast_arrays(haze.depths[:, None, None], *across)
        points = np.stack([z, y, x], axis=-1) * haze.unit
        middle = np.median(self.middles - [source.center for source in self.sources], axis=0)
        values = psf((points + middle)[..., -self.ndim :] * size) * size.prod()
        return np.mean(values * _fade(*np.moveaxis(points / reach, -1, 0)), axis=2)

    def cut(self, spread: Array, level: float | None) -> dict[Source, Bead]:
        """Return the windows of the used sources, and keep each source's core for `register`."""
        haze, profile = self.haze, self.background.profile
        smooth, odd = haze.light(profile, self.fluxes), None
        if strangers := [i for i, source in enumerate(self.sources) if not source.copy]:
            odd = haze.light(np.abs(profile + self.known), self.fluxes, strangers)
        margin, beads = _CORE_MARGIN * self.outline.fwhm, {}
        for index, source in enumerate(self.sources):
            others = smooth - haze.light(profile, self.fluxes, [index])
            ends = (
                source.center + self.outline.low - margin,
                source.center + self.outline.high + margin,
            )
            core = box_between(*ends, self.shape)
            source.core = core, self._bead(index, core, others, None, spread, level)
            if source.window is not None:
                own = (
                    None
                    if source.copy
                    else haze.light(np.abs(profile + self.known), self.fluxes, [index])
                )
                foreign = odd if own is None else odd - own
                beads[source] = self._bead(index, source.window, others, foreign, spread, level)
        self.left, self.stamps = None, {}
        return beads

    def _bead(
        self,
        index: int,
        box: Box,
        others: Array,
        odd: Array | None,
        spread: Array,
        level: float | None,
    ) -> Bead:
        source, alone, size = self.sources[index], len(self.sources) == 1, self.size[-self.ndim :]
        counts = self.counts.photons(box[-self.ndim :], np.float64 if alone else np.float32)
        shape, volume = counts.shape, self.valid[box].shape
        own = self.background.on(box) if level is None else np.array(level, np.float32)
        own = floored(own, max(float(own.mean()), 1e-3, 1e-6 * source.spot.height))
        mask = ~self.valid[box].reshape(shape)
        position = ((source.center - corner(box)) * self.size)[-self.ndim :]
        rest = Grid(shape, size), position, source.photons, spread
        mask = mask if not mask.all() else ~mask
        if alone:
            flat = np.broadcast_to(own, volume).reshape(shape) if np.ptp(own) else float(own.max())
            return Bead(Poisson(counts, flat, mask=mask), *rest)
        assert self.left is not None
        light = counts.reshape(volume) - self.left[box] + self.haze.unbin(others, box)
        if index in self.stamps:
            _subtract(light, box, *self.stamps[index])
        light = np.maximum(light, -own / 2)
        doubt = np.abs(light) * (_MODELLED if self.stamps else _ROUGH)
        if odd is not None:
            doubt += _ROUGH * self.haze.unbin(odd, box)
        poisson = Poisson(counts, (own + light).reshape(shape), mask=mask)
        return LitBead(poisson, *rest, light.reshape(shape), np.square(doubt).reshape(shape))


def _subtract(values: Array, box: Box, stamp_box: Box, stamp: Array) -> None:
    both = [(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(box, stamp_box)]
    mine, its = (
        tuple(
            slice(low - part.start, max(high, low) - part.start)
            for (low, high), part in zip(both, each)
        )
        for each in (box, stamp_box)
    )
    values[mine] -= stamp[its]


def _fade(z: Array, y: Array, x: Array) -> Array:
    """Return 1 within a window, falling to 0 at its ends and at the circle within its sides."""
    along, across = (np.clip((1 - each) / _FADE, 0, 1) for each in (np.abs(z), np.hypot(y, x)))
    return along.astype(np.float32) * across.astype(np.float32)


class Field:
    """The scenes of all stacks. Windows ``reach`` so many voxels, and ``spread`` is a bead's."""

    def __init__(self, scenes: Sequence[Scene], reach: Array, spread: Array) -> None:
        self.scenes, self.reach, self.spread = scenes, reach, spread
        self.sources = [source for scene in scenes for source in scene.sources]
        self.used = [source for source in self.sources if source.window is not None]
        self.levels: list[float | None] = [None] * len(scenes)

    def beads(self) -> list[Bead]:
        """Return the used beads' windows, as the scenes explain them now."""
        cut = [scene.cut(self.spread, level) for scene, level in zip(self.scenes, self.levels)]
        beads = [bead for each in cut for bead in each.values()]
        return _doubting_strays(beads, self.scenes[0].outline.fwhm, self.used[0].spot.noise)

    def registered(self, psf: GaussianMixture, beads: Sequence[Bead]) -> list[Bead]:
        """Fit every source to the PSF that was fitted to these beads, and cut the beads again."""
        size, ndim = self.scenes[0].size, psf.ndim
        image = beads[0].image_of(psf)
        scale = self.offset(beads)[1]
        for source in self.sources:
            assert source.core is not None
            box, core = source.core
            doubt = core.doubt if isinstance(core, LitBead) else 0.0
            noisier = (each + doubt for each in (core.poisson.counts, core.poisson.background))
            poisson = Poisson(*noisier, mask=core.poisson.mask)
            start = Bead(poisson, core.grid, core.position, scale * source.photons, 0 * self.spread)
            found = refit(start, image, widths=False, background=True).bead
            moved = corner(box) + np.pad(found.position, (3 - ndim, 0)) / size
            source.center, source.photons = moved, found.photons
        # The mixture was fitted to whole windows, so it keeps its scale and its origin.
        self.relight(psf, beads)
        free = self.levels[0] is None
        return [_levelled(bead, psf) if free else bead for bead in self.beads()]

    def relight(self, psf: GaussianMixture, beads: Sequence[Bead]) -> None:
        """Move all sources as one to where the beads are, and explain the stacks by this PSF."""
        shift, scale = self.offset(beads)
        for source in self.sources:
            source.center, source.photons = source.center + shift, source.photons * scale
        image = beads[0].image_of(psf)
        assert isinstance(image, GaussianMixture)
        for scene in self.scenes:
            scene.relight(image, self.reach)

    def offset(self, beads: Sequence[Bead]) -> tuple[Array, float]:
        """Return the mean shift in voxels, and the factor in photons, from sources to beads."""
        size, photons = self.scenes[0].size, [bead.photons for bead in beads]
        shifts = [
            corner(source.window)
            + np.pad(bead.position, (3 - bead.grid.ndim, 0)) / size
            - source.center
            for source, bead in zip(self.used, beads)
            if source.window
        ]
        return np.average(shifts, 0, photons), sum(photons) / sum(s.photons for s in self.used)


def _levelled(bead: Bead, psf: GaussianMixture) -> Bead:
    """Give a bead the level that fits it best."""
    mean = bead.mean(psf)
    weights = bead.valid / (mean + (bead.doubt if isinstance(bead, LitBead) else 0))
    rise = float(np.sum(weights * (bead.poisson.counts - mean)) / weights.sum())
    return bead.with_background(floored(bead.poisson.background + rise, bead.background))


def _doubting_strays(beads: list[Bead], fwhm: Array, noise: float) -> list[Bead]:
    """Doubt any light in a window that the other beads do not show at the same offset."""
    if len(beads) < 2:
        return beads
    width = np.maximum(np.round(fwhm[-beads[0].grid.ndim :] / 1.5), 1).astype(int) | 1
    nearest = np.array([np.round(bead.position / bead.grid.voxel_size) for bead in beads]).astype(
        int
    )
    shifts = nearest.max(axis=0) - nearest
    boxes = [tuple(map(slice, at, at + bead.grid.shape)) for bead, at in zip(beads, shifts)]

    def smoothed(bead: Bead) -> Array:
        excess = (bead.poisson.counts - bead.poisson.background) * bead.valid
        return ndimage.uniform_filter(excess, width, np.float32)

    witnesses = np.argsort([-bead.photons for bead in beads], kind="stable")[:_WITNESSES]
    shape = (shifts + [bead.grid.shape for bead in beads]).max(axis=0)
    shares = np.full((len(witnesses), *shape), np.nan, np.float32)
    for share, index in zip(shares, witnesses):
        share[boxes[index]] = smoothed(beads[index]) / beads[index].photons
    shares.sort(axis=0)
    middle = np.maximum(np.isfinite(shares).sum(axis=0, keepdims=True) - 1, 0) // 2
    usual = np.fmax(np.take_along_axis(shares, middle, 0)[0], 0)
    # A bead lies up to half a voxel from where the others do.
    usual = _TOLERATED * ndimage.maximum_filter(usual, 3)
    doubted = []
    for bead, box in zip(beads, boxes):
        chance = _SIGNIFICANT * noise * np.sqrt(bead.poisson.background / width.prod())
        stray = np.maximum(smoothed(bead) - np.float32(bead.photons) * usual[box] - chance, 0)
        if isinstance(bead, LitBead):
            bead = replace(bead, doubt=bead.doubt + np.square(2 * stray, dtype=np.float32))
        doubted.append(bead)
    return doubted
