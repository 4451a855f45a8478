"""Grids, cameras and PSF models. Lengths are in µm, and axes run z, y, x."""

from splitpsf.optics.camera import Camera
from splitpsf.optics.grid import Grid
from splitpsf.optics.microscope import expected_counts, intensity, simulate
from splitpsf.optics.mixture import Gaussian, GaussianMixture
from splitpsf.optics.psf import PSF
from splitpsf.optics.sampled import SampledPSF
from splitpsf.optics.scalar import ScalarPSF
from splitpsf.optics.theory import BornWolf, theoretical_gaussian
from splitpsf.optics.varying import VaryingMixture

__all__ = [
    "PSF",
    "BornWolf",
    "Camera",
    "Gaussian",
    "GaussianMixture",
    "Grid",
    "SampledPSF",
    "ScalarPSF",
    "VaryingMixture",
    "expected_counts",
    "intensity",
    "simulate",
    "theoretical_gaussian",
]
