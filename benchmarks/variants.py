"""What reweighting gains over plain L1, and five beads over one."""

import numpy as np

from benchmarks.common import publish
from benchmarks.stacks import BACKGROUND, OFF_CENTRE, VOXEL, paper_bead
from splitpsf.optics import Grid
from splitpsf.problems import (
    Bead,
    debias,
    mixture_from,
    multi_bead_weights,
    refine,
    reweighted_weights,
    sparse_weights,
)

SIGMAS = [np.array([0.281, 0.087, 0.087]) / VOXEL]


def known_bead(stack, shift=0.0):
    position = Grid(stack.mean.shape, VOXEL).center + OFF_CENTRE + shift * VOXEL
    return Bead.from_counts(
        stack.counts, VOXEL, position=position, photons=1, background=BACKGROUND
    )


def debiased(beads, weights):
    biased = mixture_from(beads, weights, SIGMAS)
    return debias(biased.beads, biased.psf, optimiser="lm")


def reweighting():
    """For each reweighted model, find the first L1 model on a fine path that fits as well."""
    stack, rows = paper_bead(), []
    problem = {"counts": stack.counts, "background": BACKGROUND, "sigmas": SIGMAS}
    beads, penalties = [known_bead(stack)], iter(np.geomspace(3, 0.1, 60))
    plain, weights = None, None
    for penalty in (2, 1, 0.5):
        fit = debiased(beads, reweighted_weights(**problem, penalty=penalty).x)
        while plain is None or plain.deviance > fit.deviance:
            weights = sparse_weights(**problem, penalty=next(penalties), start=weights).x
            plain = debiased(beads, weights)
        figures = ((len(each.psf), f"{each.deviance:,.0f}") for each in (fit, plain))
        rows.append([penalty, *(figure for pair in figures for figure in pair)])
    header = ["Penalty", "Reweighted: kernels", "Deviance", "Plain L1: kernels", "Deviance"]
    publish("reweighting", header, rows)


def several_beads():
    shifts = np.random.default_rng(0).uniform(-0.5, 0.5, (5, 3))
    stacks = [paper_bead(shape=(61, 65, 65), shift=s, seed=n) for n, s in enumerate(shifts)]
    rows = []
    for count in (1, 5):
        beads = [known_bead(*each) for each in zip(stacks[:count], shifts)]
        # The noise of the gradient, and so the penalty, falls with the root of the count.
        weights = multi_bead_weights(beads, sigmas=SIGMAS, penalty=0.35 / np.sqrt(count)).x
        fits = debiased(beads, weights), refine(beads)
        errors = (stacks[0].truth_error(fit.beads[0].mean(fit.psf)) for fit in fits)
        rows.append([count, *(f"{e:.3f} ({len(fit.psf)} kernels)" for e, fit in zip(errors, fits))])
    publish("several-beads", ["Beads", "`multi_bead_weights`, debiased", "`refine`"], rows)


if __name__ == "__main__":
    reweighting()
    several_beads()
