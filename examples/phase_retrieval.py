"""
Phase retrieval
===============

A complex signal from the sizes of its random projections. The term is not convex, so converged
means only a stationary point. With eight data an unknown, that is nearly always the signal.
"""

import matplotlib.pyplot as plt
import numpy as np

from splitpsf import Prox, Term, solve

random = np.random.default_rng(0)
time = np.linspace(-1, 1, 64)
truth = np.exp(-4 * time**2 + 12j * time)
matrix = random.normal(size=(512, 64, 2)) @ [1, 1j]
sizes = np.abs(matrix @ truth)

misfit = Prox(
    lambda v, tau: np.sign(v) * (np.abs(v) + tau * sizes) / (1 + tau),
    value=lambda v: np.sum((np.abs(v) - sizes) ** 2) / 2,
)
result = solve([Term(misfit, matrix)], start=random.normal(size=(64, 2)) @ [1, 1j])
found = result.x * np.sign(np.vdot(result.x, truth))  # No data can show a common phase.
print(result)

figure, plot = plt.subplots(figsize=(7, 3.3), layout="constrained")
for name, part in ("real", np.real), ("imaginary", np.imag):
    [line] = plot.plot(time, part(truth), label=f"truth, {name}")
    plot.plot(time, part(found), ".", color=line.get_color(), label=f"found, {name}")
plot.set(xlabel="time", ylabel="signal")
plot.legend()
figure.savefig("phase_retrieval.png")
