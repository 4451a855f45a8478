"""Accuracy, kernel count and the time to render a stack, for the six models."""

import timeit
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from study import main


def comparison(study):
    """Accuracy, kernel count and run time"""
    figure, plot = plt.subplots(figsize=(6, 4), layout="constrained")
    rows = []
    for name, (psf, bead) in study.models.items():
        render = partial(psf.render, study.grid, bead.position)
        times = 1000 * np.array(timeit.repeat(render, number=1, repeat=3 if study.small else 100))
        deviance, kernels = round(bead.deviance(psf)), "" if name == "BW" else len(psf)
        rows.append([name, deviance, kernels, round(times.mean(), 1), round(times.std(), 1)])
        plot.semilogx(times.mean(), deviance, "o")
        plot.annotate(name, (times.mean(), deviance), (5, 3), textcoords="offset points")
    plot.set(xlabel="time to render the stack (ms)", ylabel="deviance")
    plot.margins(0.1)
    study.save("comparison", figure)
    study.table("comparison", ["model", "deviance", "kernels", "mean ms", "deviation"], rows)


if __name__ == "__main__":
    main(comparison)
