"""
Several beads, one PSF
======================

One mixture from five beads, each with its own position, brightness and background.
"""

import matplotlib.pyplot as plt
import numpy as np

from splitpsf.optics import BornWolf, Grid
from splitpsf.problems import debias, fit_bead, mixture_from, multi_bead_weights

grid, random = Grid((25, 33, 33), (0.2, 0.065, 0.065)), np.random.default_rng(0)
truth = BornWolf(wavelength=0.72, numerical_aperture=1.45, refractive_index=1.518)
beads = []
for peak, background in [(60, 3), (50, 4), (80, 2), (70, 5), (40, 3)]:
    position = grid.center + random.uniform(-0.5, 0.5, 3) * grid.voxel_size
    counts = random.poisson(background + peak * truth.render(grid, position))
    beads.append(fit_bead(counts, grid.voxel_size, background=background).bead)

sigmas, images = [(1.3, 1.2, 1.2)], {"Truth": truth.render(grid)}
for name, chosen in (("One bead", beads[:1]), ("Five beads", beads)):
    weights = multi_bead_weights(chosen, sigmas=sigmas, penalty=0.4 / np.sqrt(len(chosen))).x
    biased = mixture_from(chosen, weights, sigmas)
    images[name] = debias(biased.beads, biased.psf).psf.render(grid)

figure, plots = plt.subplots(1, 3, figsize=(6.5, 4.6), layout="constrained", sharey=True)
for plot, (name, image) in zip(plots, images.items()):
    plot.imshow(np.sqrt(image[:, 16]), "magma", extent=(-1.07, 1.07, 2.5, -2.5))
    plot.set(title=name, xlabel="x (µm)")
plots[0].set_ylabel("z (µm)")
figure.savefig("multi_bead.png")
