"""Fit a bead's position and brightness, and with them the widths of a parametric PSF."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from splitpsf._checks import Array, grid_shape, non_negative, one_of
from splitpsf._threads import serial_blas
from splitpsf.beads.background import estimate_background
from splitpsf.errors import InputError
from splitpsf.functionals import Poisson
from splitpsf.operators import GaussianBlur
from splitpsf.optics import PSF, BornWolf, Gaussian, Grid
from splitpsf.optics.bead import Bead
from splitpsf.optics.psf import FWHM_PER_SIGMA
from splitpsf.solvers.cma_search import cma_minimum
from splitpsf.solvers.dense_fits import DenseFits, Limits

# How far a fit may stray from its start: past any real bead, and short of overflow.
_LOG_WIDTH_RANGE, _LOG_LIGHT_RANGE = 5, (-12, 30)
_BLOBS = (1.0, 2.0, 4.0, 8.0)  # The widths tried for a start, in voxels.
_WIDER_BLOB = 1.2  # A halo favours wide blobs, so one must match this much better to win.


@dataclass(frozen=True, eq=False)
class BeadFit:
    """A PSF, the bead as fitted with it (position, photons, background), and their deviance."""

    psf: PSF
    bead: Bead
    deviance: float


def fit_bead(
    counts: ArrayLike,
    voxel_size: ArrayLike,
    *,
    model: str | PSF = "gaussian",
    fit_widths: bool = True,
    background: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    optimiser: str = "gradient",
    seed: int = 0,
) -> BeadFit:
    """Fit one bead by Poisson maximum likelihood: the paper's blind estimation.

    Parameters
    ----------
    model
        ``"gaussian"``, ``"born-wolf"``, or a PSF to start from.
    fit_widths
        Fit an axial and a lateral width too. For Born-Wolf these fix NA/λ and NA²/(nλ), which is
        all that its shape depends on: the refractive index stays as given, by default 1.518.
    background
        In photons. By default it is fitted.
    optimiser
        ``"gradient"`` (Fisher scoring) or the paper's far slower ``"cma"``.
    """
    one_of("optimiser", optimiser, ["gradient", "cma"])
    level = estimate_background(counts, mask=mask) if background is None else background
    poisson = Poisson(counts, np.maximum(non_negative("background", level), 1e-6), mask=mask)
    grid = Grid(grid_shape(poisson.counts.shape, "counts"), voxel_size)
    position, height, sigma = brightest_spot(poisson, grid)
    position, sigma = position * grid.voxel_size, sigma * grid.voxel_size
    sigma[-2:] = sigma[-2:].mean()
    if isinstance(model, PSF):
        psf = model
    elif one_of("model", model, ["gaussian", "born-wolf"]) == "gaussian":
        psf = Gaussian(sigma)
    else:
        objective = {"wavelength": 0.5, "numerical_aperture": 1.3, "refractive_index": 1.518}
        psf = BornWolf(**objective, ndim=grid.ndim)
        psf = psf.stretched(FWHM_PER_SIGMA * sigma / psf.fwhm())
    photons = height / (grid.voxel_volume * psf.render(grid, position).max())
    bead = Bead(poisson, grid, position, photons, np.zeros(grid.ndim))
    free = background is None
    return refit(bead, psf, widths=fit_widths, background=free, optimiser=optimiser, seed=seed)


def brightest_spot(poisson: Poisson, grid: Grid) -> tuple[Array, float, Array]:
    """Return the voxel, height and widths of the Gaussian blob that best matches the counts."""
    excess = poisson.counts - poisson.background.astype(float)
    if poisson.mask is not None:
        excess[poisson.mask] = 0
    # No PSF is shorter than it is wide, however fine the steps in z.
    aspect = np.maximum(np.divide(grid.voxel_size[-1], grid.voxel_size), 1)
    best = (0.0, np.zeros(excess.ndim), 0.0, aspect)
    for sigma in _BLOBS:
        smooth = GaussianBlur(excess.shape, sigma * aspect).apply(excess)
        top = np.unravel_index(smooth.argmax(), smooth.shape)
        if (score := smooth[top] * sigma ** (excess.ndim / 2)) > _WIDER_BLOB * best[0]:
            height = smooth[top] * 2 ** (excess.ndim / 2)
            best = (score, np.array(top, float), height, sigma * aspect)
    if not best[0] > 1e-9:
        raise InputError("counts holds no bead: nothing rises above the background")
    return best[1], float(best[2]), best[3]


class _Model:
    """The mean as a function of shift, log brightness, log background and log widths."""

    def __init__(self, bead: Bead, psf: PSF, *, widths: bool, background: bool) -> None:
        self.bead, self.psf, self.ndim = bead, psf, bead.grid.ndim
        self.image = psf if widths else bead.image_of(psf)
        # One stretch for z and one for y and x together, as in the paper.
        self.ties = np.array([[1, 0, 0], [0, 1, 1]] if self.ndim == 3 else [[1] * self.ndim])
        self.floor = float(bead.poisson.background.min())
        long = np.array(bead.grid.shape) > 1
        self.free = np.concatenate([long, [True, background], widths & (self.ties @ long > 0)])

    def unpack(self, values: Array) -> tuple[Array, float, float, Array]:
        full = np.zeros(len(self.free))
        full[self.free] = values
        shift, (brightness, level), widths = np.split(full, [self.ndim, self.ndim + 2])
        position = self.bead.position + shift * self.bead.grid.voxel_size
        stretch = np.exp(np.clip(widths, -_LOG_WIDTH_RANGE, _LOG_WIDTH_RANGE) @ self.ties)
        brightness, level = np.exp(np.clip([brightness, level], *_LOG_LIGHT_RANGE))
        return position, float(brightness), self.floor * float(level - 1), stretch

    def deviance(self, values: Array) -> float:
        (position, brightness, level, stretch), bead = self.unpack(values), self.bead
        grid = Grid(bead.grid.shape, bead.grid.voxel_size / stretch)
        signal = bead.photons * bead.grid.voxel_volume * self.image.render(grid, position / stretch)
        return bead.poisson.of_mean(brightness * signal + bead.poisson.background + level)

    def linearise(self, points: Array, _rows: Array) -> tuple[Array, Array, Array]:
        """Return the deviance, its downhill gradient and the Fisher matrix, as a batch of one."""
        (position, brightness, level, stretch), bead = self.unpack(points[0]), self.bead
        axes = [x / s for x, s in zip(bead.grid.axes(position), stretch)]
        scale = brightness * bead.photons * bead.grid.voxel_volume
        signal, *gradient = self.image.with_gradient([x[None] for x in axes])[0]
        rows, offsets = np.empty((len(self.free), *bead.grid.shape)), np.ix_(*axes)
        for axis, size in enumerate(bead.grid.voxel_size / stretch):
            np.multiply(gradient[axis], -scale * size, out=rows[axis])
        np.multiply(signal, scale, out=rows[self.ndim])
        rows[self.ndim + 1] = self.floor + level
        for index, tie in enumerate(self.ties, start=self.ndim + 2):
            if self.free[index]:
                rows[index] = sum(gradient[a] * (-scale * offsets[a]) for a in np.flatnonzero(tie))
        mean = (rows[self.ndim] + bead.poisson.background + level).ravel()
        slopes = (rows if self.free.all() else rows[self.free]).reshape(points.shape[1], -1)
        slopes *= (root := bead.valid.ravel() / np.sqrt(mean))
        downhill = slopes @ ((bead.poisson.counts.ravel() - mean) * root)
        return np.array([bead.poisson.of_mean(mean)]), downhill[None], (slopes @ slopes.T)[None]

    def result(self, values: Array) -> BeadFit:
        position, brightness, level, stretch = self.unpack(values)
        psf, bead = self.psf, self.bead
        if self.free[self.ndim + 2 :].any():
            psf, mode = psf.stretched(stretch), psf.mode()
            brightness *= float(self.psf(mode) / psf(mode * stretch))
            bead = replace(bead, spread=np.zeros(self.ndim))
        bead = replace(bead, position=position, photons=bead.photons * brightness)
        bead = bead.with_background(bead.poisson.background + level) if level else bead
        return BeadFit(psf, bead, bead.deviance(psf))


def refit(
    bead: Bead,
    psf: PSF,
    *,
    widths: bool,
    background: bool,
    optimiser: str = "gradient",
    seed: int = 0,
) -> BeadFit:
    """Improve a bead's position and photons, and if asked its background and the PSF's widths.

    Widths are those of the bead's image: its ``spread`` is not taken out of them.
    """
    model = _Model(bead, psf, widths=widths, background=background)
    ones = np.ones(model.free.sum())
    with serial_blas(), np.errstate(divide="ignore", invalid="ignore"):
        if optimiser == "cma":
            return model.result(cma_minimum(model.deviance, len(ones), spread=0.3, seed=seed)[0])
        limits = Limits(-np.inf * ones, np.inf * ones, ones > 0, ones, ones < 0)
        return model.result(DenseFits(model.linearise, 0 * ones[None], limits).run(100).points[0])
