"""
Localising a movie
==================

Emitters blink on a tilted ring. An astigmatic PSF gives their depth from a single plane.
"""

import matplotlib.pyplot as plt
import numpy as np

from splitpsf.optics import GaussianMixture, Grid, simulate
from splitpsf.problems import localize_frames

# Two line foci, one above the other.
centers, sigmas = [[-0.3, 0, 0], [0.3, 0, 0]], [[0.3, 0.12, 0.26], [0.3, 0.26, 0.12]]
psf, grid = GaussianMixture([0.5, 0.5], centers, sigmas), Grid((1, 24, 24), 0.1)
angles = np.random.default_rng(0).uniform(0, 2 * np.pi, 300)
truth = grid.center + 0.25 * np.column_stack([np.sin(angles), np.sin(angles), np.cos(angles)])
movie = [simulate(psf, grid, at, 3e4, background=10, seed=n) for n, at in enumerate(truth)]

found = np.vstack([each.positions for each in localize_frames(movie, psf, grid.voxel_size)])
print(len(found), "emitters in", len(movie), "frames")

figure, plots = plt.subplots(1, 3, figsize=(10, 3.2), layout="constrained")
for plot, title, image in zip(plots, ["One frame", "All frames"], [movie[0], np.sum(movie, 0)]):
    plot.imshow(image[0], "gray", extent=(-0.05, 2.35, 2.35, -0.05))
    plot.set(title=title, xlabel="x (µm)")
dots = plots[2].scatter(found[:, 2], found[:, 1], 6, 1000 * found[:, 0])
plots[0].set_ylabel("y (µm)")
plots[2].set(title="Localised", xlabel="x (µm)", xlim=(0.7, 1.6), ylim=(1.6, 0.7), aspect=1)
figure.colorbar(dots, label="z (nm)")
figure.savefig("localise_a_movie.png")
