"""Calibrate GM1 to GM3 again under fresh noise, each with its dictionary and penalty."""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from study import MIXTURES, main

from splitpsf.batch import ordered_map
from splitpsf.problems import fit_bead, paper_method

BINS = np.geomspace(1e-4, 1, 21)


def realisation(truth, penalties, seed):
    counts = np.random.default_rng(seed).poisson(truth.bead.mean(truth.psf))
    single = fit_bead(counts, truth.bead.grid.voxel_size, background=truth.bead.background)
    method = partial(paper_method, [single.bead], single.psf, fit_background=False)
    return [
        method(penalty=penalty, divisors=divisors).psf
        for penalty, (_, divisors) in zip(penalties, MIXTURES.values())
    ]


def robustness(study):
    """Robustness over noise realisations"""
    job = partial(realisation, study.born_wolf, [fit.penalty for fit in study.mixtures.values()])
    runs = list(ordered_map(job, range(100, 103 if study.small else 150), study.executor))
    figure, plots = plt.subplots(3, 5, figsize=(17, 9), layout="constrained")
    rows = []
    for row, name, models in zip(plots, MIXTURES, zip(*runs)):
        position = study.gaussian.bead.position
        images = np.array([psf.render(study.grid, position) for psf in models], np.float32)
        images /= images.mean(axis=0).max()
        for pair, title, volume in [
            (row[:2], "mean", images.mean(axis=0)),
            (row[2:4], "standard deviation", images.std(axis=0, ddof=1)),
        ]:
            for plot, axis, axes in zip(pair, (0, 2), ("yx", "zy")):
                style = {"cmap": "magma", "norm": "log", "vmin": 1e-5, "vmax": 0.1}
                image = study.show(plot, volume.mean(axis) + 1e-9, axes, **style)
                plot.set_title(f"{name}: {title}")
        figure.colorbar(image, label="mean projection, over the peak")
        histograms = np.array([np.histogram(psf.weights, BINS)[0] for psf in models])
        mean = histograms.mean(axis=0)
        row[4].stairs(histograms.var(axis=0, ddof=1) / np.maximum(mean, 1e-9), BINS, fill=True)
        row[4].set(xscale="log", xlabel="weight", ylabel="Fano factor of the kernel count")
        sizes = [len(psf) for psf in models]
        rows.append([name, round(np.mean(sizes), 1), round(np.std(sizes, ddof=1), 1)])
    study.save("robustness", figure)
    study.table("robustness", ["model", "mean kernels", "deviation"], rows)


if __name__ == "__main__":
    main(robustness)
