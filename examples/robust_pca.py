"""
Robust PCA
==========

Split a matrix into one of low rank and a few gross errors.
"""

import matplotlib.pyplot as plt
import numpy as np
import pyproximal

from splitpsf import Term, solve

random = np.random.default_rng(0)
y, x = np.mgrid[0:1:48j, 0:1:64j]
truth = np.sin(9 * y) * np.cos(7 * x) + y * np.sin(20 * x)
data = truth + (random.random(x.shape) < 0.1) * random.choice([-2, 2], x.shape)

result = solve([Term(pyproximal.Nuclear(x.shape)), Term(pyproximal.L1(1 / 8, g=data.ravel()))])
low_rank = result.x.reshape(x.shape)
print(result)

images = {"Data": data, "Low rank": low_rank, "The errors": data - low_rank}
figure, plots = plt.subplots(1, 3, figsize=(9, 2.6), layout="constrained")
for plot, (title, image) in zip(plots, images.items()):
    plot.imshow(image, "coolwarm", vmin=-2, vmax=2)
    plot.set(title=title, xticks=[], yticks=[])
figure.savefig("robust_pca.png")
