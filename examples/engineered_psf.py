"""
Calibrating a double helix
==========================

One bead with two lobes that turn with depth, from a camera of unknown gain. It needs no option.
"""

import matplotlib.pyplot as plt
import numpy as np

from splitpsf.optics import Camera, GaussianMixture, Grid, simulate
from splitpsf.problems import calibrate

z = np.linspace(-0.8, 0.8, 9)
lobe = np.column_stack([z, 0.3 * np.sin(1.6 * z), 0.3 * np.cos(1.6 * z)])
centers, weights = np.vstack([lobe, lobe * [1, -1, -1]]), np.tile(np.exp(-(z**2)), 2)
truth = GaussianMixture(weights / weights.sum(), centers, np.tile([0.16, 0.11, 0.11], (18, 1)))
grid = Grid((21, 33, 33), (0.15, 0.07, 0.07))
grey = simulate(truth, grid, grid.center, 1e5, background=8, camera=Camera(offset=100, gain=2))

result = calibrate(grey, grid.voxel_size)
print(result.camera, *result.notes, sep="\n")

bead = result.fit.beads[0]
images = {"Bead": bead.poisson.counts, f"{len(result.psf)} Gaussians": bead.mean(result.psf)}
figure, plots = plt.subplots(2, 5, figsize=(9, 3.9), layout="constrained")
for row, (name, image) in zip(plots, images.items()):
    for plot, plane in zip(row, range(6, 15, 2)):
        plot.imshow(image[plane], "magma", vmin=0, vmax=bead.poisson.counts.max())
        plot.set(xticks=[], yticks=[], title=f"z = {0.15 * (plane - 10):.1f} µm" * (name == "Bead"))
    row[0].set_ylabel(name)
figure.savefig("engineered_psf.png")
