"""
Inpainting
==========

Restore an image from a fifth of its pixels. A data term of weight 0 ignores a pixel.
"""

import matplotlib.pyplot as plt
import numpy as np
import pyproximal

from splitpsf import Term, regularisers, solve

y, x = np.mgrid[-1:1:64j, -1:1:64j]
truth = np.cos(9 * np.hypot(y + 0.2, x - 0.1)) * np.exp(-(y**2) - x**2)
random = np.random.default_rng(0)
seen = random.random(x.shape) < 0.2
data = seen * (truth + random.normal(0, 0.02, x.shape))

fit = Term(pyproximal.L2(b=data, sigma=1.0 * seen))
images = {"Truth": truth, "A fifth of it": np.where(seen, data, np.nan)}
for name in "total_variation", "hessian":
    images[name] = solve([fit, *getattr(regularisers, name)(x.shape, 0.01)], tol=1e-3).x

figure, plots = plt.subplots(1, 4, figsize=(10, 2.8), layout="constrained")
for plot, (title, image) in zip(plots, images.items()):
    plot.imshow(image, "coolwarm", vmin=-1, vmax=1)
    plot.set(title=title, xticks=[], yticks=[], facecolor="k")
figure.savefig("inpainting.png")
