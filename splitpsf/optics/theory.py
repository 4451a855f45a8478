"""PSFs that follow from the objective's data, in the paraxial approximation."""

import copy
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Self

import numpy as np
from scipy.special import j0, j1, roots_legendre

from splitpsf._checks import Array, finite, non_negative, one_of, positive_number
from splitpsf.errors import InputError
from splitpsf.optics.grid import Grid
from splitpsf.optics.mixture import Gaussian
from splitpsf.optics.psf import PSF

_CHUNK_VALUES = 1 << 21
_EXACT_PIXELS = 100_000


def _wavenumber(name: str, wavelength: float) -> float:
    if positive_number(name, wavelength) > 10:
        raise InputError(f"{name} is in µm: for {wavelength:g} nm, give {wavelength / 1000:g}")
    return 2 * math.pi / wavelength


def _check_objective(numerical_aperture: float, refractive_index: float) -> None:
    aperture = positive_number("numerical_aperture", numerical_aperture)
    if aperture > positive_number("refractive_index", refractive_index):
        raise InputError(
            f"numerical_aperture ({aperture:g}) cannot exceed the immersion medium's "
            f"refractive_index ({refractive_index:g})"
        )


@lru_cache(maxsize=64)
def _pupil_rule(nodes: int) -> tuple[Array, Array]:
    """Return Gauss-Legendre radii and weights for the mean over a unit disc."""
    points, weights = roots_legendre(nodes)
    return (points + 1) / 2, weights * (points + 1) / 2


class BornWolf(PSF):
    """The scalar PSF ``peak × |2 ∫₀¹ J₀(k NA r ρ) exp(−i k z NA² ρ² / 2n) ρ dρ|²``, ``k = 2π/λ``.

    Every plane carries the same light, so it has no finite integral and is 1 at its origin.
    ``normalised`` makes it a density on a grid.

    Parameters
    ----------
    wavelength
        The emission wavelength in vacuum, in µm.
    ndim, defocus
        With fewer than 3 axes, the PSF is the plane or the line at this defocus in µm.
    """

    def __init__(
        self,
        *,
        wavelength: float,
        numerical_aperture: float,
        refractive_index: float,
        ndim: int = 3,
        defocus: float = 0.0,
    ) -> None:
        _wavenumber("wavelength", wavelength)
        _check_objective(numerical_aperture, refractive_index)
        if ndim not in (1, 2, 3):
            raise InputError(f"ndim must be 1, 2 or 3, not {ndim!r}")
        self.wavelength, self.numerical_aperture = wavelength, numerical_aperture
        self.refractive_index, self.ndim = refractive_index, ndim
        self.defocus, self.peak = float(finite("defocus", defocus)), 1.0

    def __repr__(self) -> str:
        return (
            f"BornWolf(wavelength={self.wavelength:.4g}, numerical_aperture="
            f"{self.numerical_aperture:.4g}, refractive_index={self.refractive_index:.4g})"
        )

    @property
    def _lateral(self) -> float:
        return 2 * math.pi * self.numerical_aperture / self.wavelength

    @property
    def _axial(self) -> float:
        return self._lateral * self.numerical_aperture / (2 * self.refractive_index)

    @property
    def reach(self) -> Array:
        radius = (8 + 3 * self._axial * abs(self.defocus)) / self._lateral
        depth = 4 * math.pi / self._axial + abs(self.defocus)
        return np.array([depth, radius, radius][-self.ndim :])

    def normalised(self, grid: Grid) -> Self:
        """Return the PSF scaled so that a centred source puts all its photons on ``grid``."""
        result = copy.copy(self)
        result.peak = self.peak / (self.render(grid).sum() * grid.voxel_volume)
        return result

    def stretched(self, factors: Array) -> Self:
        # The shape fixes only NA/λ and NA²/(nλ), so the refractive index is kept.
        lateral = float(factors[-1])
        axial = float(factors[0]) if self.ndim == 3 else 1.0
        result = copy.copy(self)
        result.numerical_aperture = self.numerical_aperture * lateral / axial
        result.wavelength = self.wavelength * lateral**2 / axial
        result.defocus = self.defocus * axial
        return result

    def _rule(self, depths: Array, radii: Array) -> tuple[Array, Array]:
        # The integrand turns faster with defocus and radius, so the nodes grow with both.
        farthest, deepest = radii.max(initial=0), np.abs(depths).max(initial=0)
        turns = self._lateral * farthest + 2 * self._axial * deepest
        return _pupil_rule(8 * math.ceil((16 + 0.35 * turns) / 8))

    def at_points(self, points: Array) -> Array:
        depths = self.defocus + (points[:, 0] if self.ndim == 3 else np.zeros(len(points)))
        radii = np.linalg.norm(points[:, -2:], axis=1)
        pupil, weights = self._rule(depths, radii)
        pieces, values = 1 + len(points) * len(pupil) // _CHUNK_VALUES, []
        for z, r in zip(np.array_split(depths, pieces), np.array_split(radii, pieces)):
            defocus = np.exp(np.outer(z, 1j * self._axial * pupil**2))
            field = j0(np.outer(r, self._lateral * pupil)) * defocus
            values.append(np.abs(field @ weights) ** 2)
        return self.peak * np.concatenate(values)

    def on_axes(self, axes: Sequence[Array]) -> Array:
        return self._sample(axes, gradient=False)[0]

    def with_gradient(self, axes: Sequence[Array]) -> Array:
        return np.array([self._sample(grid, gradient=True) for grid in zip(*axes)])

    def superpose(self, positions: Array, weights: Array, targets: Grid | Array) -> Array:
        volume = isinstance(targets, Grid) and self.ndim == 3
        if not volume or len(positions) * math.prod(targets.shape[1:]) < _EXACT_PIXELS:
            return super().superpose(positions, weights, targets)
        # In a large field each source is read from a table in z and radius, out to where its rings
        # and its cone are gone. That is right to 3e-5 of a source's peak.
        assert isinstance(targets, Grid)
        total, step = np.zeros(targets.shape), 0.02 / self._lateral
        for position, weight in zip(positions, weights):
            z, y, x = targets.axes(position)
            far = (60 + 2.4 * self._axial * np.abs(z + self.defocus).max()) / self._lateral
            rows, columns = (slice(*np.searchsorted(axis, [-far, far])) for axis in (y, x))
            radii = np.hypot(y[rows, None], x[columns])
            if radii.size:
                samples = np.arange(0, radii.max() + 2 * step, step)
                table = weight * self.on_axes([z, np.zeros(1), samples])[:, 0]
                index, share = (radii // step).astype(int), radii / step - radii // step
                for plane, line in zip(total[:, rows, columns], table):
                    plane += line.take(index) + share * np.diff(line).take(index)
        return total

    def _sample(self, axes: Sequence[Array], *, gradient: bool) -> Array:
        z, y, x = [np.zeros(1)] * (3 - self.ndim) + list(axes)
        radii = np.hypot(y[:, None], x).ravel()
        pupil, weights = self._rule(z + self.defocus, radii)
        rates, frequencies = self._axial * pupil**2, self._lateral * pupil
        phases = np.outer(z + self.defocus, rates)
        cosines, sines = np.cos(phases) * weights, np.sin(phases) * weights
        result = np.empty((4 if gradient else 1, len(z), len(radii)))
        length = max(1, _CHUNK_VALUES // max(len(pupil), len(z)))
        for start in range(0, len(radii), length):
            part = slice(start, start + length)
            bessel = j0(arguments := np.outer(frequencies, radii[part]))
            real, imaginary = cosines @ bessel, sines @ bessel
            result[0, :, part] = real**2 + imaginary**2
            if gradient:
                rising, falling = cosines * rates @ bessel, sines * rates @ bessel
                result[1, :, part] = imaginary * rising - real * falling
                slope = -frequencies[:, None] * j1(arguments) / np.maximum(radii[part], 1e-300)
                result[2, :, part] = real * (cosines @ slope) + imaginary * (sines @ slope)
        fields: Array = result.reshape(-1, len(z), len(y), len(x))
        if gradient:
            fields[1] *= 2
            fields[3] = 2 * x * fields[2]
            fields[2] *= 2 * y[:, None]
            fields = np.delete(fields, range(1, 4 - self.ndim), axis=0) if self.ndim < 3 else fields
        fields *= self.peak
        return fields.reshape(-1, *map(len, axes))


def theoretical_gaussian(
    *,
    wavelength: float,
    numerical_aperture: float,
    refractive_index: float,
    modality: str = "widefield",
    excitation: float | None = None,
    pinhole: float = 1.0,
    ndim: int = 3,
) -> Gaussian:
    """Return the Gaussian that has the paraxial PSF's curvature at its peak.

    The formulas are those of Zhang, Zerubia and Olivo-Marin (2007).

    Parameters
    ----------
    wavelength, excitation
        The emission and, for a confocal, the excitation wavelength (by default the same), in µm.
    modality
        ``"widefield"`` or ``"confocal"``.
    pinhole
        A confocal's pinhole diameter in Airy units of the excitation, ``1.22 λ / NA``.
    """
    _check_objective(numerical_aperture, refractive_index)
    emission = _wavenumber("wavelength", wavelength) * numerical_aperture
    lateral = axial = emission**2
    if one_of("modality", modality, ["widefield", "confocal"]) == "confocal":
        laser = _wavenumber("excitation", excitation or wavelength) * numerical_aperture
        c = emission * float(non_negative("pinhole", pinhole)) * 1.22 * math.pi / laser
        if c > 1e-2:
            passed = 1 - j0(c) ** 2 - j1(c) ** 2
            lateral *= (8 * j1(c) ** 2 - 4 * c * j0(c) * j1(c)) / (c**2 * passed)
            axial *= (48 * c**2 * (1 - passed) - 192 * j1(c) ** 2) / (c**4 * passed)
        lateral, axial = lateral + laser**2, axial + laser**2
    sigma_xy = math.sqrt(2 / lateral)
    sigma_z = math.sqrt(24 / axial) * refractive_index / numerical_aperture
    return Gaussian([sigma_z, sigma_xy, sigma_xy][-ndim:])


def diffraction_limit(
    *, wavelength: float, numerical_aperture: float, refractive_index: float
) -> Array:
    """Return the FWHM in z, y and x of a perfect widefield microscope.

    The axial width is ``0.886 λ / (n − √(n² − NA²))``, which holds at high NA too.
    """
    _wavenumber("wavelength", wavelength)
    _check_objective(numerical_aperture, refractive_index)
    depth = refractive_index - math.sqrt(refractive_index**2 - numerical_aperture**2)
    return wavelength * np.array([0.886 / depth, *[0.514 / numerical_aperture] * 2])
