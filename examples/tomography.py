"""
Tomography
==========

Tomography from 16 views, with a SciPy sparse matrix as the projector.
"""

import matplotlib.pyplot as plt
import numpy as np
import pyproximal
import scipy.sparse

from splitpsf import Term, solve
from splitpsf.operators import Differences


def projector(size, views):
    """Share each pixel between the two nearest bins of each view."""
    y, x = np.indices((size, size)).reshape(2, -1) - (size - 1) / 2
    bins, pixels, rows = 3 * size // 2 + 2, np.arange(size**2), []
    for angle in np.pi * np.arange(views) / views:
        left, share = np.divmod(x * np.cos(angle) + y * np.sin(angle) + (bins - 1) / 2, 1)
        places = np.r_[left, left + 1].astype(int), np.r_[pixels, pixels]
        rows.append(scipy.sparse.coo_array((np.r_[1 - share, share], places), (bins, size**2)))
    return scipy.sparse.vstack(rows)


y, x = np.mgrid[-1:1:64j, -1:1:64j]
truth = 0.5 * (np.hypot(y / 0.9, x / 0.75) < 1) + 0.5 * (np.hypot(y + 0.3, x - 0.2) < 0.2)
truth -= 0.4 * (np.maximum(np.abs(y - 0.3), np.abs(x + 0.2)) < 0.2)
radon = projector(64, views=16)
sinogram = radon @ truth.ravel() + np.random.default_rng(0).normal(0, 0.3, radon.shape[0])

result = solve(
    [
        Term(pyproximal.L2(b=sinogram), radon),
        Term(pyproximal.L21(2, 1.0), Differences(truth.shape)),
        Term(pyproximal.Box(lower=0)),
    ]
)
print(result)

figure, plots = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
plots[1].imshow(sinogram.reshape(16, -1), cmap="gray", aspect=98 / 16)
plots[1].set(xlabel="detector bin", ylabel="view")
for plot, image in ((plots[0], truth), (plots[2], result.x)):
    plot.imshow(image, cmap="gray", vmin=0, vmax=1)
for plot, title in zip(plots, ("Truth", "Sinogram", "Total variation")):
    plot.set(title=title, xticks=[], yticks=[])
figure.savefig("tomography.png")
