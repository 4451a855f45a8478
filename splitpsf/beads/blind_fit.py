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
    position, height, sigma = brightest_spot(poisson)
    position, sigma = position * grid.voxel_size, sigma * grid.voxel_size
    sigma[-2:] = sigma[-2:].mean()
    if isinstance(model, PSF):
        psf = model
    elif one_of("model", model, ["gaussian", "born-wolf"]) == "gaussian":
        psf = Gaussian(sigma)
    else:
        psf = BornWolf(
            wavelength=0.5, numerical_aperture=1.3, refractive_index=1.518, ndim=grid.ndim
        )
        psf = psf.stretched(FWHM_PER_SIGMA * sigma / psf.fwhm())
    photons = height / (grid.voxel_volume * psf.render(grid, position).max())
    bead = Bead(poisson, grid, position, photons, np.zeros(grid.ndim))
    return refit(
        bead, psf, widths=fit_widths, background=background is None, optimiser=optimiser, seed=seed
    )


def brightest_spot(poisson: Poisson) -> tuple[Array, float, Array]:
    """Return the voxel, height and widths of the Gaussian blob that best matches the counts."""
    excess = poisson.counts - poisson.background.astype(float)
    if poisson.mask is not None:
        excess[poisson.mask] = 0
    best = (0.0, np.zeros(excess.ndim), 0.0, 1.0)
    for sigma in (1.0, 2.0, 4.0, 8.0):
        smooth = GaussianBlur(excess.shape, sigma).apply(excess)
        top = np.unravel_index(smooth.argmax(), smooth.shape)
        if (score := smooth[top] * sigma ** (excess.ndim / 2)) > 1.2 * best[0]:
            best = (score, np.array(top, float), smooth[top] * 2 ** (excess.ndim / 2), sigma)
    if not best[0] > 1e-9:
        raise InputError("counts holds no bead: nothing rises above the background")
    return best[1], float(best[2]), np.full(excess.ndim, best[3])


class _Model:
    """The mean as a function of shift, log brightness, background change and log widths."""

    def __init__(self, bead: Bead, psf: PSF, *, widths: bool, background: bool) -> None:
        self.bead, self.psf, self.ndim = bead, psf, bead.grid.ndim
        self.image = psf if widths else bead.image_of(psf)
        # One stretch for z and one for y and x together, as in the paper.
        self.ties = (
            np.array([[1.0, 0, 0], [0, 1, 1]]) if self.ndim == 3 else np.ones((1, self.ndim))
        )
        self.floor = float(bead.poisson.background.min())
        long = np.array(bead.grid.shape) > 1
        self.free = np.concatenate([long, [True, background], widths & (self.ties @ long > 0)])

    def unpack(self, values: Array) -> tuple[Array, float, float, Array]:
        full = np.zeros(len(self.free))
        full[self.free] = values
        shift, (brightness, level), widths = np.split(full, [self.ndim, self.ndim + 2])
        position = self.bead.position + shift * self.bead.grid.voxel_size
        stretch = np.exp(np.clip(widths, -5, 5) @ self.ties)
        return (
            position,
            float(np.exp(min(brightness, 50))),
            self.floor * float(np.expm1(np.clip(level, -12, 30))),
            stretch,
        )

    def mean(self, values: Array, *, slopes: bool = False) -> tuple[Array, Array]:
        """Return the flat mean and, if asked, its derivative in each free variable."""
        position, brightness, level, stretch = self.unpack(values)
        grid = self.bead.grid
        axes = [x / s for x, s in zip(grid.axes(position), stretch)]
        scale = brightness * self.bead.photons * grid.voxel_volume
        if not slopes:
            signal = self.image.render(
                Grid(grid.shape, grid.voxel_size / stretch), position / stretch
            )
            return (scale * signal + self.bead.poisson.background + level).ravel(), np.empty(0)
        signal, *gradient = self.image.with_gradient([x[None] for x in axes])[0]
        offsets = np.ix_(*axes)
        rows = np.empty((len(self.free), *grid.shape))
        for axis in range(self.ndim):
            np.multiply(
                gradient[axis], -scale * grid.voxel_size[axis] / stretch[axis], out=rows[axis]
            )
        np.multiply(signal, scale, out=rows[self.ndim])
        rows[self.ndim + 1] = self.floor + level
        for index, tie in enumerate(self.ties, start=self.ndim + 2):
            if self.free[index]:
                rows[index] = sum(gradient[a] * (-scale * offsets[a]) for a in np.flatnonzero(tie))
        mean = rows[self.ndim] + self.bead.poisson.background + level
        return mean.ravel(), (rows if self.free.all() else rows[self.free]).reshape(len(values), -1)

    def deviance(self, values: Array) -> float:
        return self.bead.poisson.of_mean(self.mean(values)[0])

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
    with serial_blas():
        if optimiser == "cma":
            return model.result(
                cma_minimum(model.deviance, int(model.free.sum()), spread=0.3, seed=seed)
            )
        return model.result(_fisher_scoring(model))


def _fisher_scoring(model: _Model) -> Array:
    counts, valid = model.bead.poisson.counts.ravel(), model.bead.valid.ravel()
    values = np.zeros(model.free.sum())
    for _ in range(100):
        mean, slopes = model.mean(values, slopes=True)
        deviance, root = model.bead.poisson.of_mean(mean), valid / np.sqrt(mean)
        slopes *= root
        fisher, descent = slopes @ slopes.T, slopes @ ((counts - mean) * root)
        step = np.linalg.solve(fisher + np.diag(1e-9 * fisher.diagonal() + 1e-9), descent)
        if step @ descent < 0.02:
            return values + np.clip(step, -0.01, 0.01)
        step /= max(1.0, np.abs(step).max())
        # A parametric PSF fits badly, so the Fisher matrix misjudges the step's length.
        length, best = 1.0, model.deviance(values + step)
        for factor in (2.0, 0.5):
            while 1e-4 < length < 8 and (best >= deviance or length != 1 or step @ descent > 5):
                if (trial := model.deviance(values + factor * length * step)) >= best:
                    break
                length, best = factor * length, trial
            if length != 1:
                break
        if not best < deviance:
            break
        values = values + length * step
    return values
