"""
Logistic regression
===================

Sparse logistic regression from a value and a gradient, on features in very different units.
"""

import matplotlib.pyplot as plt
import numpy as np
import pyproximal
from scipy.special import expit

from splitpsf import Smooth, Term, solve

random = np.random.default_rng(0)
units = 10 ** random.uniform(-3, 3, 60)
features = random.normal(size=(400, 60)) * units
effects = np.zeros(60)
effects[[4, 17, 23, 41, 52]] = 2, -1.5, 1, -2, 1.5
labels = np.where(random.random(400) < expit(features @ (effects / units)), 1, -1)

loss = Smooth(
    value=lambda scores: np.logaddexp(0, -labels * scores).sum(),
    gradient=lambda scores: -labels * expit(-labels * scores),
)
spread = features.std(axis=0)
result = solve([Term(loss, features), Term(pyproximal.L1(16 * spread))])
print(result)

figure, plot = plt.subplots(figsize=(7.5, 3.3), layout="constrained")
plot.plot(effects, "ko", fillstyle="none", label="truth")
plot.plot(result.x * spread, ".", label="estimate, shrunk by the penalty")
plot.set(xlabel="feature", ylabel="effect of one standard deviation")
figure.legend(loc="outside upper center", ncols=2, frameon=False)
figure.savefig("logistic_regression.png")
