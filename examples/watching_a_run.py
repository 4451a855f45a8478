"""
Watching a run
==============

A callback keeps some iterates, and the result draws its own residuals.
"""

import matplotlib.pyplot as plt
import numpy as np
import pyproximal

from splitpsf import Term, regularisers, solve
from splitpsf.operators import GaussianBlur

truth = np.repeat([0.0, 2.0, 1.0, 3.0, 0.0, 1.5], [30, 25, 40, 10, 45, 50])
blur = GaussianBlur(truth.shape, sigma=5.0)
data = blur @ truth + np.random.default_rng(0).normal(0, 0.02, truth.shape)
kept = {}


def keep(iterate):
    if iterate.iteration in (1, 10):
        kept[f"iteration {iterate.iteration}"] = iterate.x


terms = [Term(pyproximal.L2(b=data), blur), *regularisers.total_variation(truth.shape, 0.02)]
result = solve(terms, callback=keep)
print(result)

figure, plot = plt.subplots(figsize=(7.5, 3.3), layout="constrained")
plot.fill_between(range(truth.size), truth, color="0.9", label="truth")
for name, x in {**kept, f"converged, at {result.iterations}": result.x}.items():
    plot.plot(x, label=name)
plot.set(xlabel="sample", ylabel="signal")
plot.legend()
figure.savefig("watching_a_run.png")
result.plot().savefig("watching_a_run_residuals.png")
