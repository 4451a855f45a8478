"""The 1-D example: a defocused line profile, with one and with two kernel sizes."""

import itertools
import time

import matplotlib.pyplot as plt
import numpy as np
from study import OBJECTIVE, WAVELENGTH, main

from splitpsf.optics import BornWolf, Grid
from splitpsf.problems import debias, fit_bead, mixture_from, sparse_weights

GRID, BACKGROUND = Grid(101, 0.05), 5.0
(X,) = GRID.axes()
LINE = BornWolf(wavelength=WAVELENGTH, ndim=1, defocus=1.5, **OBJECTIVE).render(GRID, [2.5])
TRUTH = BACKGROUND + 100 * LINE / LINE.max()
COUNTS = np.random.default_rng(0).poisson(TRUTH)
ETAS, COLOURS = (0.01, 0.04, 0.07), {0.1: "tab:purple", 0.2: "tab:orange"}


def select(bead, etas):
    """Return the L1 model with one kernel size for each η, thresholded at 0.1 as in the paper."""
    sigmas = [(width / 0.05,) for width in list(COLOURS)[: len(etas)]]
    penalties = np.multiply(etas, COUNTS.size * GRID.voxel_volume)
    weights = sparse_weights(COUNTS, background=BACKGROUND, sigmas=sigmas, penalty=penalties).x
    return mixture_from([bead], weights * (weights > 0.1), sigmas)


def draw(plot, bead, psf, title):
    plot.plot(X, COUNTS, ".", color="0.7", ms=3, label="counts")
    plot.plot(X, TRUTH, ":", color="0.3", label="truth")
    plot.plot(X, bead.mean(psf), "k", lw=1, label="model")
    heights = bead.photons * psf.weights * 0.05 / np.sqrt(2 * np.pi) / psf.sigmas[:, 0]
    for width, colour in COLOURS.items():
        if (own := np.isclose(psf.sigmas[:, 0], width)).any():
            centers = bead.position + psf.centers[own, 0]
            plot.vlines(centers, 0, heights[own], colour, label=f"kernels of {width} µm")
    plot.set_title(title, fontsize=10)


def finish(study, name, figure):
    entries = {}
    for plot in figure.axes:
        handles, labels = plot.get_legend_handles_labels()
        entries |= dict(zip(labels, handles))
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=5, frameon=False)
    figure.supxlabel("x (µm)")
    figure.supylabel("photons")
    study.save(name, figure)


def one_size(study, single):
    figure, plots = plt.subplots(
        3, 5, figsize=(14, 7), sharex=True, sharey=True, layout="constrained"
    )
    draw(plots[0, 0], single.bead, single.psf, f"one Gaussian, at {single.bead.position[0]:.3f} µm")
    plots[1, 0].remove(), plots[2, 0].remove()
    rows = []
    for eta, row in zip(ETAS, plots[:, 1:]):
        biased = select(single.bead, [eta])
        draw(row[0], biased.beads[0], biased.psf, f"η = {eta}, L1: {len(biased.psf)} kernels")
        for plot, optimiser in zip(row[1:], ("cma", "lm", "l-bfgs-b")):
            start = time.perf_counter()
            fit = debias(biased.beads, biased.psf, optimiser=optimiser)
            milliseconds = 1000 * (time.perf_counter() - start)
            draw(plot, fit.beads[0], fit.psf, f"debiased by {optimiser}: {milliseconds:.0f} ms")
            figures = biased.deviance, fit.deviance, milliseconds
            rows.append([eta, optimiser, len(fit.psf), *np.round(figures, 1)])
    study.table("debiasing", ["eta", "optimiser", "kernels", "before", "after", "ms"], rows)
    finish(study, "one_dimension", figure)


def two_sizes(study, single):
    figure, plots = plt.subplots(
        3, 6, figsize=(16, 7), sharex=True, sharey=True, layout="constrained"
    )
    for (i, small), (j, large) in itertools.product(enumerate(ETAS), repeat=2):
        biased = select(single.bead, [small, large])
        fit = debias(biased.beads, biased.psf)
        draw(plots[i, j], biased.beads[0], biased.psf, f"η = {small}, {large}: L1")
        draw(plots[i, 3 + j], fit.beads[0], fit.psf, f"η = {small}, {large}: debiased")
    finish(study, "one_dimension_two_sizes", figure)


def one_dimension(study):
    """The 1-D example, and the three debiasing optimisers"""
    single = fit_bead(COUNTS, GRID.voxel_size, background=BACKGROUND, optimiser="cma")
    one_size(study, single)
    two_sizes(study, single)


if __name__ == "__main__":
    main(one_dimension)
