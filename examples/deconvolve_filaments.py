"""
Deconvolving a volume
=====================

Filaments under a widefield microscope. The regulariser and its weight follow from the counts.
"""

import matplotlib.pyplot as plt
import numpy as np

from splitpsf.optics import Grid, ScalarPSF
from splitpsf.problems import deconvolve, psf_blur

grid, random = Grid((20, 72, 72), (0.2, 0.065, 0.065)), np.random.default_rng(1)
truth, along = np.zeros(grid.shape), np.linspace(0, 1, 400)
for _ in range(7):
    knots = random.uniform([5, 4, 4], [14, 67, 67], (3, 3))
    curve = np.polynomial.polynomial.polyval(along, np.polyfit([0, 0.5, 1], knots, 2)[::-1])
    truth[tuple(np.clip(curve.round(), 0, [[19], [71], [71]]).astype(int))] = 8000
psf = ScalarPSF(wavelength=0.52, numerical_aperture=1.4, refractive_index=1.518)
counts = random.poisson(np.maximum(psf_blur(psf, grid) @ truth, 0) + 5)

result = deconvolve(counts, psf, grid.voxel_size, background=5)
print(result)

images = {"Truth": truth, "Counts": counts, "Deconvolved": result.x}
figure, plots = plt.subplots(2, 3, figsize=(8, 5.2), layout="constrained", height_ratios=[4.7, 4])
for (top, side), (title, image) in zip(plots.T, images.items()):
    top.imshow(image.max(axis=0), "magma")
    side.imshow(image.max(axis=1), "magma", aspect=0.2 / 0.065)
    top.set(title=title, xticks=[], yticks=[])
    side.set(xticks=[], yticks=[])
plots[0, 0].set_ylabel("From above")
plots[1, 0].set_ylabel("From the side")
figure.savefig("deconvolve_filaments.png")
