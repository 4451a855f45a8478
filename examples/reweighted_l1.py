"""
Reweighted L1
=============

Reweighted L1 against plain L1: fewer kernels for the same deviance.
"""

import matplotlib.pyplot as plt
import numpy as np

from splitpsf.optics import BornWolf, Grid
from splitpsf.problems import reweighted_weights, sparse_weights

grid = Grid((31, 41, 41), (0.2, 0.065, 0.065))
psf = BornWolf(wavelength=0.72, numerical_aperture=1.45, refractive_index=1.518)
counts = np.random.default_rng(0).poisson(3.5 + 215 * psf.render(grid))

problem = {"counts": counts, "background": 3.5, "sigmas": [(1.4, 1.3, 1.3)]}
penalties = np.geomspace(4, 0.4, 7)
paths = {
    "plain L1": [sparse_weights(**problem, penalty=penalty) for penalty in penalties],
    "reweighted L1": [reweighted_weights(**problem, penalty=penalty) for penalty in penalties],
}

figure, plot = plt.subplots(figsize=(5.5, 3.8), layout="constrained")
for name, path in paths.items():
    kernels = [np.count_nonzero(result.x) for result in path]
    plot.semilogx(kernels, [result.deviance for result in path], "o-", label=name)
plot.set(xlabel="kernels", ylabel="deviance, before debiasing")
plot.legend()
figure.savefig("reweighted_l1.png")
