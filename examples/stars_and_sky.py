"""
Two unknowns
============

Few, sharp stars and a smooth sky, told apart in one blurred image.
"""

import matplotlib.pyplot as plt
import numpy as np
import pyproximal

from splitpsf import Term, solve
from splitpsf.operators import Differences, GaussianBlur

random = np.random.default_rng(0)
y, x = np.mgrid[-1:1:96j, -1:1:96j]
sky = 1 + 0.5 * x + 2 * np.exp(-3 * ((y - 0.2) ** 2 + (x + 0.3) ** 2))
stars = np.where(random.random(x.shape) < 0.005, random.uniform(8, 40, x.shape), 0)
blur = GaussianBlur(x.shape, sigma=1.5)
image = blur @ stars + sky + random.normal(0, 0.05, x.shape)

result = solve(
    [
        Term(pyproximal.L2(b=image), {"stars": blur, "sky": 1}),
        Term(pyproximal.L1(0.03), "stars"),
        Term(pyproximal.Box(lower=0), "stars"),
        Term(pyproximal.L2(sigma=2.0), {"sky": Differences(x.shape)}),
    ]
)
print(result)

panels = {"Image": (image, 4), "Sky": (result.x["sky"], 4), "Stars": (result.x["stars"], 10)}
figure, plots = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for plot, (title, (panel, top)) in zip(plots, panels.items()):
    plot.imshow(panel, cmap="gray", vmin=0, vmax=top)
    plot.set(title=title, xticks=[], yticks=[])
figure.savefig("stars_and_sky.png")
