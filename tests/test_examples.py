import csv
import runpy
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pytest

from splitpsf.engine import weight_path
from splitpsf.io import write_image

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
matplotlib.use("agg")


def misplaced(image, truth):
    return np.abs(image / image.sum() - truth / truth.sum()).sum()


def fewer_kernels(paths):
    plain, reweighted = paths["plain L1"][-1], paths["reweighted L1"][-1]
    return reweighted.deviance < plain.deviance and (reweighted.x > 0).sum() < (plain.x > 0).sum()


def near_the_best_weight(choices, terms_of, error, **_):
    def best(name):
        weights = choices[name].weight * np.geomspace(4, 0.25, 5)
        return min(error(each.x) for each in weight_path(terms_of(name), weights, tol=1e-3))

    return len(choices) == 6 and all(
        error(c.result.x) <= 1.15 * best(n) for n, c in choices.items()
    )


# What each example is there to show.
CLAIMS = {
    "poisson_tv": lambda result, truth, counts, **_: (
        misplaced(result.x, truth) < 0.3 * misplaced(counts, truth)
    ),
    "swap_regularisers": lambda errors, **_: errors["TV"] < errors["Tikhonov"] < errors["Counts"],
    "own_parts": lambda result, truth, **_: np.median(np.abs(result.x - truth)) < 0.05,
    "new_scheme": lambda curves, **_: (
        curves["ASB"][-1] < curves["Chambolle-Pock, τ = 20"][-1] < 1e-3
    ),
    "davis_yin": lambda race, **_: all(run.status == "converged" for run in race.runs.values()),
    "choose_weights": near_the_best_weight,
    "undersampled_mri": lambda result, truth, zero_filled, **_: (
        result.x_step == "fft"
        and np.linalg.norm(result.x - truth) < 0.1 * np.linalg.norm(zero_filled - truth)
    ),
    "logistic_regression": lambda result, effects, **_: np.array_equal(
        np.sign(result.x), np.sign(effects)
    ),
    "stars_and_sky": lambda result, sky, **_: (
        result.x_step == "dct" and np.abs(result.x["sky"] - sky).mean() < 0.05
    ),
    "inpainting": lambda images, truth, **_: (
        np.std(images["hessian"] - truth) < 0.5 * np.std(images["total_variation"] - truth)
    ),
    "robust_pca": lambda low_rank, truth, **_: np.allclose(low_rank, truth, atol=0.01),
    "phase_retrieval": lambda found, truth, **_: np.allclose(found, truth, atol=0.01),
    "watching_a_run": lambda result, kept, truth, **_: (
        np.std(result.x - truth) < 0.5 * np.std(kept["iteration 1"] - truth)
    ),
    "psf_models": lambda widths, **_: widths["Widefield"][2] == round(0.5145 * 520 / 1.4),
    "engineered_psf": lambda result, truth, grid, bead, **_: (
        result.distrust is None and misplaced(bead.signal(result.psf), truth.render(grid)) < 0.1
    ),
    "deconvolve_filaments": lambda result, truth, counts, **_: (
        result.x[truth > 0].sum() > 5 * counts[truth > 0].sum()
    ),
    "localise_a_movie": lambda found, truth, **_: np.all(np.std(found - truth, axis=0) < 0.02),
    "varying_blur": lambda images, truth, **_: (
        misplaced(images["With the varying PSF"], truth)
        < 0.5 * misplaced(images["With the centre's PSF"], truth)
    ),
    "tomography": lambda result, truth, **_: misplaced(result.x, truth) < 0.05,
    "reweighted_l1": lambda paths, **_: fewer_kernels(paths),
    "multi_bead": lambda images, **_: (
        misplaced(images["Five beads"], images["Truth"])
        < misplaced(images["One bead"], images["Truth"])
    ),
}


@pytest.mark.parametrize("script", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.stem)
def test_an_example_shows_what_it_claims(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert CLAIMS[script.stem](**runpy.run_path(str(script)))
    assert (tmp_path / f"{script.stem}.png").stat().st_size > 5000


def run_paper(monkeypatch, script, folder, *words):
    """Run a script small, and return its table of deviances."""
    monkeypatch.syspath_prepend(EXAMPLES / "paper")
    monkeypatch.setattr(sys, "argv", [script, "--small", "-o", *map(str, (folder, *words))])
    runpy.run_path(str(EXAMPLES / "paper" / script), run_name="__main__")
    with (folder / "comparison.csv").open(encoding="utf-8") as stream:
        return {row["model"]: float(row["deviance"]) for row in csv.DictReader(stream)}


def test_the_papers_experiments_run_small(tmp_path, monkeypatch):
    deviances = run_paper(monkeypatch, "run_all.py", tmp_path)
    assert deviances["GM1"] < deviances["GM2"] < deviances["SG"] < deviances["SGT"]
    assert len(list(tmp_path.glob("*.png"))) == 9


def test_they_take_any_bead_stack(tmp_path, monkeypatch, small_bead):
    grey = (100 + 2 * small_bead.counts[4:-4, 6:-6, 6:-6]).astype(np.uint16)
    write_image(tmp_path / "bead.tif", grey, small_bead.voxel_size)
    deviances = run_paper(monkeypatch, "comparison.py", tmp_path, tmp_path / "bead.tif")
    assert deviances["BW"] < deviances["SG"]
