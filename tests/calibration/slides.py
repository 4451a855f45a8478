"""Small scenes through optics that share no code with splitpsf."""

import numpy as np

from benchmarks.scenes import Microscope, Scene
from splitpsf.problems import calibrate

OIL = 0.52, 1.4, 1.518
VOXEL = np.array([0.13, 0.08, 0.08])


def scene(shape, points, peak, *, voxel=VOXEL, optics=OIL, phase=None, **more):
    microscope = Microscope(*optics) if phase is None else Microscope(*optics, phase)
    points = np.atleast_2d(points).astype(float)
    peaks = np.broadcast_to(peak, len(points))
    return Scene(microscope, shape, np.asarray(voxel), points, peaks, len(points), **more)


def calibrated(slide, **options):
    return calibrate(slide.grey(), slide.voxel, **options)


def errors(slide, result):
    """Return the relative L2 error and the share of the light, against the truth."""
    beads = [{"position": each.position, "photons": each.photons} for each in result.used]
    return slide.errors(result.psf, beads, result.camera.gain)
