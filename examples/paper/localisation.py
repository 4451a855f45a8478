"""Errors in position and intensity against the peak signal-to-noise ratio, for the six models."""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.patches import Patch
from study import main

from splitpsf.batch import ordered_map
from splitpsf.optics import GaussianMixture, Grid, expected_counts
from splitpsf.problems import fit_emitters

DECIBELS = (20, 30, 40, 50)


def with_true_centres(study):
    """Return the six models, and each mixture again with its origin on the bead's true position."""
    models = {name: psf for name, (psf, _) in study.models.items()}
    position = study.born_wolf.bead.position if study.position is None else study.position
    for name, fit in study.mixtures.items():
        centers = fit.psf.centers + fit.beads[0].position - position
        models[f"{name}*"] = GaussianMixture(fit.psf.weights, centers, fit.psf.sigmas)
    return models


def errors(truth, models, window, repeats, decibels):
    """Return each model's errors: of the position in nm, and of the peak's height as a share."""
    random, bead = np.random.default_rng(decibels), truth.bead
    positions = window.center + random.uniform(-0.5, 0.5, (repeats, 3)) * window.voxel_size
    image = partial(
        expected_counts, truth.psf, window, photons=bead.photons, background=bead.background
    )
    exposure = image(window.center, peak_snr=decibels).sum() / image(window.center).sum()
    windows = random.poisson([exposure * image(position) for position in positions])
    height, found = exposure * bead.photons * truth.psf(np.zeros(3)), {}
    for name, psf in models.items():
        known = {"start": window.center, "background": exposure * bead.background}
        fit = fit_emitters(windows, psf, window.voxel_size, **known)
        distances = np.linalg.norm(fit.positions - positions, axis=1)
        found[name] = 1000 * distances, np.abs(fit.photons * psf(psf.mode()) / height - 1)
    return found


def localisation(study):
    """Localisation: median errors. A star marks a mixture centred on the bead's true position"""
    models = with_true_centres(study)
    window = Grid((9, 13, 13) if study.small else (21, 31, 31), study.voxel_size)
    job = partial(errors, study.born_wolf, models, window, 4 if study.small else 100)
    results = list(ordered_map(job, DECIBELS, study.executor))

    figure, plots = plt.subplots(
        2, 4, figsize=(14, 6.5), sharex=True, sharey="row", layout="constrained"
    )
    colours = ["tab:red" if "*" in name else "tab:blue" for name in models]
    for column, decibels, found in zip(plots.T, DECIBELS, results):
        for plot, values in zip(column, zip(*found.values())):
            style = {"patch_artist": True, "showfliers": False, "medianprops": {"color": "k"}}
            for box, colour in zip(plot.boxplot(values, **style)["boxes"], colours):
                box.set_facecolor(colour)
            plot.set_yscale("log")
        column[0].axhline(1000 * study.voxel_size[-1], color="grey")
        column[0].set_title(f"peak SNR {decibels} dB")
    for plot in plots[1]:
        plot.set_xticks(range(1, len(models) + 1), models, rotation=90)
    plots[0, 0].set_ylabel("position error (nm); grey is a pixel")
    plots[1, 0].set(ylabel="relative intensity error", ylim=(1e-4, None))
    legend = {"tab:blue": "centred on the estimated bead", "tab:red": "centred on the true bead"}
    patches = [Patch(color=colour, label=label) for colour, label in legend.items()]
    figure.legend(handles=patches, loc="outside upper center", ncols=2, frameon=False)
    study.save("localisation", figure)
    rows = [
        [name, *("{:.1f} nm, {:.1%}".format(*np.median(each[name], axis=1)) for each in results)]
        for name in models
    ]
    study.table("localisation", ["model", *(f"{each} dB" for each in DECIBELS)], rows)


if __name__ == "__main__":
    main(localisation)
