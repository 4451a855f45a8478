"""The fitted Gaussian against those that theory gives."""

import matplotlib.pyplot as plt
import numpy as np
from study import WAVELENGTH, main


def gaussians(study):
    """Fitted against theoretical Gaussians"""
    wavelengths = [study.options.wavelength, *([] if study.options.stack else [WAVELENGTH])]
    fits = {"fitted": study.gaussian}
    fits |= {f"theory, {1000 * each:.0f} nm": study.theoretical(each) for each in wavelengths}
    rows = [
        [name, *(round(1000 * width) for width in fit.psf.sigma[[2, 0]]), round(fit.deviance)]
        for name, fit in fits.items()
    ]
    study.table("gaussians", ["model", "sigma xy (nm)", "sigma z (nm)", "deviance"], rows)

    position = study.gaussian.bead.position
    center = np.round(position / study.voxel_size).astype(int)
    figure, plots = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained", sharey=True)
    for plot, axis in zip(plots, (0, 2)):
        line = (*center[:axis], slice(None), *center[axis + 1 :])
        offsets = study.grid.axes(position)[axis]
        plot.plot(offsets, study.counts[line], "k.", label="counts")
        for name, fit in fits.items():
            plot.plot(offsets, fit.bead.mean(fit.psf)[line], label=name)
        reach = 5 * study.gaussian.psf.sigma[axis]
        plot.set(xlabel=f"{'zyx'[axis]} (µm)", xlim=(-reach, reach))
    plots[0].set_ylabel("photons")
    plots[1].legend(frameon=False)
    study.save("gaussians", figure)


if __name__ == "__main__":
    main(gaussians)
