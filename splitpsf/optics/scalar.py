"""The PSF of a perfect widefield or confocal microscope, at any numerical aperture."""

import copy
import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from scipy.special import j0, roots_legendre

from splitpsf._checks import Array, one_of, positive_number
from splitpsf.errors import InputError
from splitpsf.optics.grid import Grid
from splitpsf.optics.psf import PSF
from splitpsf.optics.theory import diffraction_limit

# Radii are tabulated this far apart, in units of λ / (2π NA). Lines between them err by 2e-4.
_STEP = 0.05
_AIRY_RADIUS = 3.8317  # In the same units: the first zero of J₁.
_WIDEST_PINHOLE = 20.0
# In widefield FWHM. Beyond it a confocal PSF is under 1e-4 of its peak, and is taken as 0.
_CONFOCAL_EXTENT = 8.0
_CHUNK_VALUES = 1 << 21


class ScalarPSF(PSF):
    """The scalar PSF ``|2 ∫₀¹ J₀(k NA r ρ) exp(i k z √(n² − NA² ρ²)) ρ dρ|²``, ``k = 2π/λ``.

    Unlike `BornWolf` it has the right length at a high aperture. A confocal multiplies it by the
    share of it that passes the pinhole; the excitation is taken to have the same wavelength. It is
    1 at its origin, and ``normalised`` makes it a density on a grid.

    Parameters
    ----------
    wavelength
        The emission wavelength in vacuum, in µm.
    modality
        ``"widefield"`` or ``"confocal"``.
    pinhole
        A confocal's pinhole diameter in Airy units, ``1.22 λ / NA``.
    """

    ndim = 3

    def __init__(
        self,
        *,
        wavelength: float,
        numerical_aperture: float,
        refractive_index: float,
        modality: str = "widefield",
        pinhole: float = 1.0,
    ) -> None:
        self._widths = diffraction_limit(
            wavelength=wavelength,
            numerical_aperture=numerical_aperture,
            refractive_index=refractive_index,
        )
        self._confocal = one_of("modality", modality, ["widefield", "confocal"]) == "confocal"
        if positive_number("pinhole", pinhole) > _WIDEST_PINHOLE:
            raise InputError(f"pinhole is in Airy units, about 1 as a rule, and not {pinhole:g}")
        self._pinhole = max(pinhole * _AIRY_RADIUS, 2 * _STEP)
        self._lateral = 2 * math.pi * numerical_aperture / wavelength
        self._axial = 2 * math.pi * refractive_index / wavelength
        self._peak = 1.0
        self._peak /= self._table(np.zeros(1), 0.0)[0, 0]

    @property
    def reach(self) -> Array:
        return 2.5 * self._widths

    @property
    def extent(self) -> Array:
        """For each axis, the distance beyond which it is 0."""
        return self._widths * (_CONFOCAL_EXTENT if self._confocal else np.inf)

    def normalised(self, grid: Grid) -> Self:
        """Return the PSF scaled so that a centred source puts all its photons on ``grid``."""
        from splitpsf.optics.psf_blur import sample_kernel

        result = copy.copy(self)
        result._peak = self._peak / sample_kernel(self, grid).sum()
        return result

    def at_points(self, points: Array) -> Array:
        depths, rows = np.unique(np.abs(points[:, 0]), return_inverse=True)
        index, share, farthest = self._places(np.hypot(points[:, 1], points[:, 2]))
        table = self._table(depths, farthest)
        return (1 - share) * table[rows, index] + share * table[rows, index + 1]

    def on_axes(self, axes: Sequence[Array]) -> Array:
        (depths, rows), (y, down), (x, across) = (
            np.unique(np.abs(axis), return_inverse=True) for axis in axes
        )
        index, share, farthest = self._places(np.hypot(y[:, None], x))
        table = self._table(depths, farthest)
        octant = (1 - share) * table[:, index] + share * table[:, index + 1]
        return octant.take(across, 2).take(down, 1).take(rows, 0)

    def _places(self, radii: Array) -> tuple[Array, Array, float]:
        """Return the table's column under each radius, the way to the next, and the last one."""
        places = np.minimum(radii, 1.01 * self.extent[-1]) * (self._lateral / _STEP)
        index = places.astype(int)
        return index, places - index, float(places.max(initial=0))

    def _table(self, depths: Array, farthest: float) -> Array:
        count = int(farthest) + 2
        if not self._confocal:
            return self._peak * self._intensity(depths, _STEP * np.arange(count))
        radii = _STEP * np.arange(count + math.ceil(self._pinhole / _STEP) + 1)
        light = self._intensity(np.minimum(depths, self.extent[0]), radii)
        table = light[:, :count] * (light @ _rings_within(radii, count, self._pinhole))
        table[depths > self.extent[0]] = 0
        table[:, radii[:count] > self._lateral * self.extent[-1]] = 0
        return self._peak * table

    def _intensity(self, depths: Array, radii: Array) -> Array:
        """Integrate over the rays' angle, in which the phase is smooth up to the pupil's rim."""
        sine = self._lateral / self._axial
        widest = math.asin(sine)
        turns = widest * (radii[-1] / sine + self._axial * sine * depths.max(initial=0))
        nodes, weights = roots_legendre(16 + math.ceil(0.35 * turns))
        angles = widest * (nodes + 1) / 2
        weights = weights * np.sin(2 * angles) * widest / (2 * sine**2)
        phases = np.outer(depths, self._axial * np.cos(angles))
        cosines, sines, pieces = weights * np.cos(phases), weights * np.sin(phases), []
        for part in np.array_split(radii, 1 + len(radii) * len(angles) // _CHUNK_VALUES):
            bessel = j0(np.outer(np.sin(angles) / sine, part))
            pieces.append((cosines @ bessel) ** 2 + (sines @ bessel) ** 2)
        return np.hstack(pieces)


def _rings_within(radii: Array, count: int, pinhole: float) -> Array:
    """Return the area of each ring that a disc covers, centred on each of the first radii."""
    edge, centre = radii[:, None] + _STEP / 2, np.maximum(radii[:count], 1e-9)

    def sector(own: Array | float, other: Array | float) -> Array:
        angle = np.arccos(np.clip((centre**2 + own**2 - other**2) / (2 * centre * own), -1, 1))
        return own**2 * (angle - np.sin(2 * angle) / 2)

    return np.diff(sector(edge, pinhole) + sector(pinhole, edge), axis=0, prepend=0)
