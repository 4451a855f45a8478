"""Draw the README's picture: the paper's bead, its model and the best single Gaussian."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks.common import IMAGES
from benchmarks.stacks import VOXEL, paper_bead
from splitpsf.problems import calibrate

if __name__ == "__main__":
    stack = paper_bead()
    result = calibrate(stack.counts, VOXEL)
    images = {
        "A simulated bead": stack.counts,
        "Its truth": stack.mean,
        f"The model: {len(result.psf)} Gaussians": result.fit.beads[0].mean(result.psf),
        "The best single Gaussian": result.gaussian.beads[0].mean(result.gaussian.psf),
    }
    figure = Figure(figsize=(10, 2.2), layout="constrained")
    for plot, (title, image) in zip(figure.subplots(1, 4), images.items()):
        section = np.maximum(image[34:67, 40, 6:75].T - 3.5, 0) ** 0.4
        plot.imshow(section, "magma", vmin=0, vmax=215**0.4, extent=(0, 6.6, 0, 4.485))
        plot.plot([0.3, 1.3], [0.3, 0.3], "w", lw=2)
        plot.text(0.3, 0.5, "1 µm along z", color="w", fontsize=8)
        plot.set(title=title, xticks=[], yticks=[])
    figure.savefig(IMAGES / "headline.png", dpi=100)
