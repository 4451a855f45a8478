"""A field whose coma and astigmatism grow towards the corners, through the optics of `scenes`."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from benchmarks.scenes import Microscope, Scene, zernikes

OIL = Microscope(0.52, 1.4, 1.518)
VOXEL = np.array([0.13, 0.08, 0.08])


@dataclass(frozen=True, eq=False)
class VaryingScene(Scene):
    """``coma`` and ``astigmatism`` are the corners', and ``lens`` is everywhere: rad RMS."""

    coma: float = 0.0
    astigmatism: float = 0.0
    lens: float = 0.0

    def optics(self, place):
        v, u = np.asarray(place) / (np.array(self.shape) * self.voxel)[1:] * 2 - 1
        field = (u + 1j * v) / np.sqrt(2)
        twice, once = self.lens + self.astigmatism * field**2, self.coma * field
        amounts = np.array([twice.real, twice.imag, once.real, once.imag, 0, 0, 0])
        return replace(self.microscope, phase=lambda r, t: np.tensordot(amounts, zernikes(r, t), 1))

    def light(self, index, reach):
        box, axes = self.axes(self.points[index], reach)
        return box, self.optics(self.points[index, 1:]).light(*axes) * self.peaks[index] / self.top

    def core_error(self, psf, place):
        """Return the relative L2 error within two FWHM, after the best shift and scale."""
        axes = [np.linspace(-2, 2, 17) * width for width in self.microscope.fwhm]
        truth = self.optics(place).light(*axes).astype(float)
        truth /= np.linalg.norm(truth)

        def residual(shift):
            model = psf.on_axes([x - at for x, at in zip(axes, shift)])
            return (model * np.vdot(model, truth) / np.vdot(model, model) - truth).ravel()

        return np.linalg.norm(least_squares(residual, np.zeros(3), x_scale=0.1).fun)


def slide(seed, across=6, gap=4.0, peak=1500, planes=25, **aberrations):
    """Return beads on a jittered lattice."""
    rng, count = np.random.default_rng(seed), across**2
    places = gap * (np.argwhere(np.ones((across, across))) + rng.uniform(0.35, 0.65, (count, 2)))
    heights = (planes - 1) / 2 * VOXEL[0] + rng.normal(0, 0.03, count)
    shape = (planes, *[round(across * gap / VOXEL[1])] * 2)
    peaks, points = peak * np.exp(rng.normal(0, 0.1, count)), np.column_stack([heights, places])
    return VaryingScene(OIL, shape, VOXEL, points, peaks, count, seed=seed, **aberrations)
