"""
Poisson deconvolution
=====================

Deconvolve photon counts with total variation: one line a term, and no step size.
"""

import matplotlib.pyplot as plt
import numpy as np
import pyproximal

from splitpsf import Poisson, Term, solve
from splitpsf.operators import Differences, GaussianBlur

y, x = np.indices((96, 96))
truth = 60.0 * (np.hypot(y - 34, x - 32) < 18) + 120 * ((abs(y - 66) < 9) & (x % 12 < 6) & (x > 30))
blur = GaussianBlur(truth.shape, sigma=2.0)
counts = np.random.default_rng(0).poisson(blur @ truth + 3)

result = solve(
    [
        Term(Poisson(counts, background=3), blur),
        Term(pyproximal.L21(ndim=2, sigma=0.03), Differences(truth.shape)),
        Term(pyproximal.Box(lower=0)),
    ]
)
print(result)

figure, plots = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for plot, title, image in zip(plots, ["Truth", "Counts", "Deconvolved"], [truth, counts, result.x]):
    plot.imshow(image, "magma", vmin=0, vmax=140)
    plot.set(title=title, xticks=[], yticks=[])
figure.savefig("poisson_tv.png")
