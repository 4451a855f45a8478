"""
Your own functional and operator
================================

A functional and an operator of one's own: find a rate from its running sum, despite outliers.
"""

import matplotlib.pyplot as plt
import numpy as np
import pylops
import pyproximal

from splitpsf import Term, solve
from splitpsf.operators import Differences


class DeadZone(pyproximal.ProxOperator):
    """``Σ max(|x − data| − width, 0)``: small misfits are free, and large ones cost little."""

    def __init__(self, data, width):
        super().__init__()
        self.data, self.width = data, width

    def __call__(self, x):
        return np.maximum(np.abs(x - self.data) - self.width, 0).sum()

    def prox(self, x, tau):
        misfit = x - self.data
        return x - np.sign(misfit) * np.clip(np.abs(misfit) - self.width, 0, tau)


class RunningSum(pylops.LinearOperator):
    def __init__(self, length):
        super().__init__(shape=(length, length), dtype=np.float64)

    def _matvec(self, x):
        return np.cumsum(x)

    def _rmatvec(self, y):
        return np.cumsum(y[::-1])[::-1]


random = np.random.default_rng(0)
truth = np.repeat([1.0, -2.0, 0.5, 2.0], 25)
data = np.cumsum(truth) + random.uniform(-1, 1, 100)
data[random.choice(100, 8)] += 30

result = solve(
    [Term(DeadZone(data, width=1.0), RunningSum(100)), Term(pyproximal.L1(5.0), Differences(100))],
    tol=1e-3,
)
print(result)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
left.plot(data, "k.", label="data")
left.plot(np.cumsum(result.x), label="fit")
right.plot(truth, "k:", label="truth")
right.plot(result.x, label="estimate")
for plot, label in ((left, "running sum"), (right, "rate")):
    plot.set(xlabel="sample", ylabel=label)
    plot.legend()
figure.savefig("own_parts.png")
