"""Turn an image through a varying PSF into the image that the field's centre would have given.

No transform makes a varying blur diagonal, so an iteration with it would cost many times more. The
difference between the two blurs is small, and a linear estimate of the sources gives it well.
"""

from dataclasses import replace

import numpy as np

from splitpsf.deconvolution.canvas import Canvas
from splitpsf.deconvolution.observation import Window
from splitpsf.deconvolution.pilot import find_pilot
from splitpsf.optics import VaryingMixture
from splitpsf.optics.psf_blur import varying_blur

_REACH = np.array([3.0, 5.0, 5.0])  # In FWHM. Beyond, the haze of all places is alike.
_ROUNDS = 2  # The first estimate is made with the wrong PSF, and the second nearly is not.


def as_if_uniform(canvas: Canvas, window: Window) -> Window:
    """Return the counts less what the local PSFs add to the centre's. Other PSFs change nothing."""
    if not isinstance(psf := canvas.psf, VaryingMixture):
        return window
    size, margin = canvas.grid.voxel_size[-2:], [span.start for span in canvas.image[-2:]]
    placed = psf.seen_from(psf.origin + np.subtract(window.corner[-2:], margin) * size)
    reach = np.ceil(
        _REACH[-psf.ndim :] * canvas.width + np.abs(psf.mode() / canvas.grid.voxel_size)
    )
    taps = 2 * np.minimum(reach.astype(int), np.subtract(canvas.grid.shape, 1)) + 1
    difference, uniform = varying_blur(placed, canvas.grid, taps, np.float32, less=psf), window
    for _ in range(_ROUNDS):
        sources = find_pilot(canvas, *uniform.excess_and_levels()).sources
        counts = window.counts - (difference @ sources)[canvas.image]
        uniform = replace(window, counts=np.maximum(counts, 0))
    return uniform
