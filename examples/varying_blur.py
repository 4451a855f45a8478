"""
A blur that varies
==================

Spots grow towards the right of the field. The varying blur is an operator like any other, and
undoes that where the blur of the centre cannot.
"""

import matplotlib.pyplot as plt
import numpy as np
import pyproximal

from splitpsf import Poisson, Term, solve
from splitpsf.optics import Grid, VaryingMixture
from splitpsf.problems import psf_blur

grid, sigmas = Grid((36, 60), 0.1), [[0.08, 0.08], [0.22, 0.13]]
psf = VaryingMixture([[[1, 0], [0, 1]]] * 2, np.zeros((2, 2)), sigmas, extent=(3.6, 6.0))
truth = np.zeros(grid.shape)
truth[6::12, 6::12] = 2000
blurs = {"With the centre's PSF": psf_blur(psf.at((1.8, 3.0)), grid)}
blurs["With the varying PSF"] = blur = psf_blur(psf, grid)
counts = np.random.default_rng(0).poisson(blur @ truth + 3)

images = {"Counts": counts}
for name, each in blurs.items():
    terms = [Term(Poisson(counts, background=3), each), Term(pyproximal.L1(0.2))]
    images[name] = solve([*terms, Term(pyproximal.Box(lower=0))], tol=1e-3).x

figure, plots = plt.subplots(1, 3, figsize=(10, 2.4), layout="constrained")
for plot, (title, image) in zip(plots, images.items()):
    plot.imshow(np.sqrt(image), "magma")
    plot.set(title=title, xticks=[], yticks=[])
figure.savefig("varying_blur.png")
