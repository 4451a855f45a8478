"""How near calibrated models come to the truth, and to voxels that they have not seen."""

from functools import partial

import numpy as np

from benchmarks.common import publish, sample
from benchmarks.stacks import (
    BACKGROUND,
    SHARP_WAVELENGTH,
    VOXEL,
    aberrated_bead,
    born_wolf,
    paper_bead,
    sharp_bead,
)
from splitpsf.batch import open_executor, ordered_map
from splitpsf.functionals import deviance
from splitpsf.io import read_stack
from splitpsf.optics import Camera
from splitpsf.problems import calibrate, fit_bead, refine

SMALL = (61, 65, 65)
BEADS = {
    "Paper's bead": (paper_bead, born_wolf(), 215, (8, 27, None)),
    "Paper's bead, half a voxel off": (
        partial(paper_bead, shift=0.5),
        born_wolf(),
        215,
        (8, 27, None),
    ),
    "Sharp bead": (sharp_bead, born_wolf(SHARP_WAVELENGTH), 500, (27, None)),
    "Sharp bead, half a voxel off": (
        partial(sharp_bead, shift=0.5),
        born_wolf(SHARP_WAVELENGTH),
        500,
        (27,),
    ),
}
HARD_BEADS = {
    "No aberration": partial(paper_bead, shape=SMALL),
    "Spherical aberration, 0.7 rad RMS": partial(aberrated_bead, spherical=0.7),
    "Astigmatism, 0.7 rad RMS": partial(aberrated_bead, astigmatism=0.7),
    "Two lobes, 0.5 µm apart": partial(aberrated_bead, twin=(0, 0.3, 0.4)),
    "10 times fewer photons": partial(paper_bead, shape=SMALL, peak=21.5),
    "30 times more photons": partial(paper_bead, shape=SMALL, peak=6450),
    "3 times finer sampling": partial(paper_bead, shape=(101, 111, 111), voxel=VOXEL / 3),
}
CAMERAS = {"widefield_dim.tif": Camera(96.8, 2.46), "widefield_deep.tif": Camera(82.4, 3.86)}


def stated_mean(result, stack):
    """Return the mean that ``psf.json`` states for a lone bead, over the whole stack."""
    (bead,) = result.fit.beads
    assert bead.grid.shape == stack.mean.shape
    return bead.background + bead.signal(result.psf)


def against_truth(case):
    name, kernels = case
    make, truth, peak, _ = BEADS[name]
    stack = make()
    result = calibrate(stack.counts, VOXEL, kernels=kernels)
    height = result.used[0].photons * VOXEL.prod() * result.psf(np.zeros(3))
    return [
        name,
        kernels or f"default: {len(result.psf)}",
        f"{result.deviance:,.0f}",
        f"{stack.truth_error(stated_mean(result, stack)):.3f}",
        f"{height / peak:.2f}",
        ", ".join(f"{ratio:.2f}" for ratio in result.psf.fwhm() / truth.fwhm()),
    ]


def robustness(name):
    stack = HARD_BEADS[name]()
    result = calibrate(stack.counts, stack.voxel_size)
    mean = stated_mean(result, stack)
    return [
        name,
        len(result.psf),
        f"{stack.truth_error(mean):.3f}",
        f"{(mean.max() - BACKGROUND) / (stack.mean.max() - BACKGROUND):.2f}",
        f"{result.used[0].background:.2f}",
        f"{result.reduced_deviance:.2f}",
    ]


def held_out(path):
    """Fit four fifths of the voxels of an 81×81 crop, and score the others."""
    stack = read_stack(path)
    counts = np.maximum(CAMERAS[path.name].to_photons(stack.data), 0)
    _, y, x = np.unravel_index(counts.argmax(), counts.shape)
    counts = counts[:, y - 40 : y + 41, x - 40 : x + 41]
    hidden = np.random.default_rng(0).random(counts.shape) < 0.2
    single = fit_bead(counts, stack.require_voxel_size(), mask=hidden)
    fit = refine([single.bead])
    means = single.bead.mean(single.psf), fit.beads[0].mean(fit.psf)
    gaussian, mixture = (2 * deviance(counts, mean, mask=~hidden) / hidden.sum() for mean in means)
    return [f"`{path.name}`", f"{gaussian:.2f}", len(fit.psf), f"{mixture:.3f}"]


def main():
    with open_executor(workers=2) as executor:
        cases = [(name, kernels) for name, each in BEADS.items() for kernels in each[-1]]
        header = [
            "Stack",
            "Kernels",
            "Deviance",
            "Truth error",
            "Peak / truth",
            "FWHM / truth (z, y, x)",
        ]
        publish("truth", header, ordered_map(against_truth, cases, executor))
        header = [
            "Bead",
            "Kernels",
            "Truth error",
            "Peak / truth",
            "Background",
            "Reduced deviance",
        ]
        publish("robustness", header, ordered_map(robustness, HARD_BEADS, executor))
        if all(paths := [sample(f"beads/{name}") for name in CAMERAS]):
            header = ["Stack", "One Gaussian", "Kernels", "Default model"]
            publish("held-out", header, ordered_map(held_out, paths, executor))


if __name__ == "__main__":
    main()
