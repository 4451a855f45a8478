"""Draw the pictures of the README and the tutorials."""

import contextlib
import shutil
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.common import IMAGES, ROOT
from benchmarks.stacks import VOXEL, paper_bead
from docs.builder.snippets import run_snippets
from splitpsf.problems import calibrate


def tutorial(name):
    """Run a tutorial, keep its picture, and return its variables."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        variables = run_snippets(ROOT / "docs" / f"{name}.md")
        for picture in Path().glob("*.png"):
            shutil.copy(picture, IMAGES)
    return variables


def headline(panels):
    """Draw the first tutorial's panels, over the paper's bead and its models."""
    stack = paper_bead()
    result = calibrate(stack.counts, VOXEL)
    beads = {
        "A simulated bead: the truth": stack.mean,
        "Counts": stack.counts,
        f"Calibrated: {len(result.psf)} Gaussians": result.fit.beads[0].mean(result.psf),
        "The best single Gaussian": result.gaussian.beads[0].mean(result.gaussian.psf),
    }
    figure = Figure(figsize=(10, 4.3), layout="constrained")
    above, below = figure.subplots(2, 4, height_ratios=[0.85, 0.68])
    titles = "A picture: the truth", "Counts", "Solved with total variation", "With the Hessian"
    for plot, title, image in zip(above, titles, panels.values()):
        plot.imshow(image[5:87], "magma", vmin=0, vmax=130)
        plot.set(title=title, xticks=[], yticks=[])
    for plot, (title, image) in zip(below, beads.items()):
        section = np.maximum(image[34:67, 40, 6:75].T - 3.5, 0) ** 0.4
        plot.imshow(section, "magma", vmin=0, vmax=215**0.4, extent=(0, 6.6, 0, 4.485))
        plot.plot([0.3, 1.3], [0.3, 0.3], "w", lw=2)
        plot.text(0.3, 0.5, "1 µm along z", color="w", fontsize=8)
        plot.set(title=title, xticks=[], yticks=[])
    figure.savefig(IMAGES / "headline.png", dpi=100)


if __name__ == "__main__":
    tutorial("first-slide")
    headline(tutorial("first-problem")["panels"])
