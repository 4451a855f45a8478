"""
Swapping regularisers
=====================

One data term under four regularisers. Two at once are simply two terms.
"""

import matplotlib.pyplot as plt
import numpy as np
import pyproximal

from splitpsf import Poisson, Term, solve
from splitpsf.functionals import Huber
from splitpsf.operators import Differences, GaussianBlur

y, x = np.indices((64, 64))
truth = 50.0 * (np.hypot(y - 24, x - 24) < 12) + 90 * ((abs(y - 50) < 3) & (abs(x - 40) < 14))
blur, gradient = GaussianBlur(truth.shape, sigma=1.8), Differences(truth.shape)
counts = np.random.default_rng(0).poisson(blur @ truth + 3)

data = [Term(Poisson(counts, background=3), blur), Term(pyproximal.Box(lower=0))]
total_variation = Term(pyproximal.L21(ndim=2, sigma=0.04), gradient)
regularisers = {
    "Tikhonov": [Term(pyproximal.L2(sigma=0.002), gradient)],
    "Huber": [Term(0.04 * Huber(alpha=3.0), gradient)],
    "TV": [total_variation],
    "TV and L1": [total_variation, Term(pyproximal.L1(sigma=0.03))],
}
images = {name: solve(data + terms).x for name, terms in regularisers.items()}

images = {"Counts": counts - 3, **images}
errors = {name: np.linalg.norm(x - truth) / np.linalg.norm(truth) for name, x in images.items()}
figure, plots = plt.subplots(1, 5, figsize=(12, 2.8), layout="constrained")
for plot, (name, image) in zip(plots, images.items()):
    plot.imshow(image, "magma", vmin=0, vmax=110)
    plot.set(title=f"{name}: error {errors[name]:.0%}", xticks=[], yticks=[])
figure.savefig("swap_regularisers.png")
