"""
Choosing a weight
=================

All regularisers on one blurred image, each with a weight chosen without the truth.
"""

import matplotlib.pyplot as plt
import numpy as np
import pyproximal

from splitpsf import Term, regularisers
from splitpsf.engine import weight_by_holdout
from splitpsf.operators import Convolution

y, x = np.mgrid[-1:1:64j, -1:1:64j]
truth = (np.hypot(y + 0.35, x + 0.3) < 0.45) * (0.7 + 0.8 * (x + 0.3))
truth += np.exp(-12 * ((y - 0.4) ** 2 + (x - 0.4) ** 2))
truth += 0.6 * (np.abs(y - 0.55) < 0.15) * (np.abs(x + 0.5) < 0.25)
blur = Convolution(truth.shape, np.outer([1, 2, 1], [1, 2, 1]) / 16, periodic=True)
data = blur @ truth + np.random.default_rng(0).normal(0, 0.1, truth.shape)
weights = np.geomspace(2, 0.01, 6)


def terms_of(name):
    regulariser, fit = getattr(regularisers, name), Term(pyproximal.L2(b=data), blur)
    return lambda weight: [fit, *regulariser(data.shape, weight, periodic=True)]


def error(image):
    return np.linalg.norm(image - truth) / np.linalg.norm(truth)


choices = {
    name: weight_by_holdout(terms_of(name), weights, tol=1e-3) for name in regularisers.__all__
}

panels = {"truth": truth, f"data\nerror {error(data):.1%}": data}
for name, choice in choices.items():
    image = choice.result.x
    panels[f"{name}\nweight {choice.weight:.2g}, error {error(image):.1%}"] = image
figure, plots = plt.subplots(2, 4, figsize=(11, 6.4), layout="constrained")
for plot, (title, image) in zip(plots.flat, panels.items()):
    plot.imshow(image, "magma", vmin=0, vmax=1.1)
    plot.set(title=title, xticks=[], yticks=[])
figure.savefig("choose_weights.png")
