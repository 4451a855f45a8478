"""The six models side by side: slices, highest-density regions and where the deviance lies."""

import matplotlib.pyplot as plt
import numpy as np
import scipy.special
from matplotlib.colors import PowerNorm
from study import main

QUANTILES = np.array([0.5, 0.75, 0.95])


def density_regions(image):
    """Count the smallest regions, holding each quantile of the light, that a pixel lies in."""
    falling = np.sort(image, axis=None)[::-1]
    levels = falling[np.searchsorted(np.cumsum(falling), QUANTILES * falling.sum())]
    return np.sum(image[..., None] >= levels, axis=-1)


def gallery(study):
    """The gallery of models"""
    figure, plots = plt.subplots(6, 7, figsize=(16, 13), layout="constrained")
    single = study.gaussian
    focus = round(single.bead.position[0] / study.voxel_size[0])
    step = round(1.5 * single.psf.sigma[0] / study.voxel_size[0])
    planes = np.clip([focus - step, focus, focus + 2 * step], 0, study.grid.shape[0] - 1)
    light = {"cmap": "magma", "norm": PowerNorm(0.4, 0, study.counts.max())}
    for row, (name, (psf, bead)) in zip(plots, study.models.items()):
        signal, mean = bead.signal(psf), bead.mean(psf)
        misfit = bead.valid * scipy.special.kl_div(study.counts, mean)
        for plot, plane in zip(row, planes):
            study.show(plot, signal[plane], "yx", **light)
            plot.set_title(f"{name}, z = {(plane - focus) * study.voxel_size[0]:.1f} µm")
        for column, axis, axes in ((3, 0, "yx"), (4, 2, "zy")):
            study.show(row[column], density_regions(signal.sum(axis)), axes, cmap="Blues", vmin=0)
            row[column].set_title("50, 75, 95% of the light")
            image = study.show(row[column + 2], misfit.mean(axis), axes, vmin=0.4, vmax=1.5)
            row[column + 2].set_title("mean deviance")
    figure.colorbar(image, ax=plots[:, -1], aspect=60, extend="max")
    study.save("gallery", figure)


if __name__ == "__main__":
    main(gallery)
