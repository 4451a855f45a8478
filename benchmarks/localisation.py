"""Precision and cost of localisation with each PSF model, all calibrated on the sharp bead."""

import time

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.common import publish_records
from benchmarks.stacks import (
    APERTURE,
    BACKGROUND,
    INDEX,
    SHARP_WAVELENGTH,
    VOXEL,
    born_wolf,
    sharp_bead,
)
from splitpsf import problems
from splitpsf.optics import Grid, theoretical_gaussian
from splitpsf.problems import fit_bead, fit_emitters, paper_method

STACK, WINDOW = Grid((101, 81, 81), VOXEL), Grid((21, 31, 31), VOXEL)
TRUTH = born_wolf(SHARP_WAVELENGTH)
BEAD_PEAK, EMITTER_PEAK = 500, 200
EMITTERS, CMA_EMITTERS = 300, 12


def calibrate(counts):
    """Return each model, with the photons that it gives the calibration bead."""
    blind = fit_bead(counts, VOXEL)
    first = blind.bead
    theory = theoretical_gaussian(
        wavelength=SHARP_WAVELENGTH, numerical_aperture=APERTURE, refractive_index=INDEX
    )
    models = {
        "Born-Wolf (the truth)": (TRUTH, BEAD_PEAK / STACK.voxel_volume),
        "Fitted Gaussian": (blind.psf, first.photons),
        "Theoretical Gaussian": (theory, fit_emitters([counts], theory, VOXEL).photons[0]),
    }
    for name, fit in [
        ("The paper's method", paper_method([first], blind.psf, penalty=0.5)),
        ("27 free kernels", problems.calibrate(counts, VOXEL, kernels=27).fit),
        ("Default model", problems.calibrate(counts, VOXEL).fit),
    ]:
        models[name] = fit.psf, fit.beads[0].photons
    return models


def simulate_emitters(generator):
    """Return windows, the true positions, and the root mean Cramér-Rao variance on each axis."""
    positions = WINDOW.center + generator.uniform(-0.5, 0.5, (EMITTERS, 3)) * VOXEL
    windows, variances = [], []
    for position in positions:
        value, *slopes = TRUTH.with_gradient([x[None] for x in WINDOW.axes(position)])[0]
        mean = BACKGROUND + EMITTER_PEAK * value
        columns = np.reshape([*(EMITTER_PEAK * np.array(slopes)), value, mean**0], (5, -1))
        variances.append(np.diag(np.linalg.inv(columns / mean.ravel() @ columns.T))[:3])
        windows.append(generator.poisson(mean))
    return np.array(windows), positions, np.sqrt(np.mean(variances, axis=0))


def axial_and_lateral(values):
    return np.array([values[0], np.sqrt(np.mean(np.square(values[1:])))])


def precision(name, psf, bead_photons, windows, positions, bound):
    found = fit_emitters(windows, psf, VOXEL)
    scatter = axial_and_lateral((found.positions - positions).std(axis=0, ddof=1))
    reported = axial_and_lateral(np.sqrt(np.mean(found.position_uncertainty**2, axis=0)))
    row = {"model": name, "kernels": len(psf) if hasattr(psf, "weights") else ""}
    for title, pair in [
        ("scatter {} (nm)", 1000 * scatter),
        ("{} / bound", scatter / axial_and_lateral(bound)),
        ("reported / scatter {}", reported / scatter),
    ]:
        row |= {title.format(axis): round(float(x), 2) for axis, x in zip(["z", "xy"], pair)}
    share = found.photons.mean() / bead_photons * BEAD_PEAK / EMITTER_PEAK
    return row | {"photons": round(float(share), 3), "failed": int((~found.converged).sum())}


def cost(models, windows):
    mixture = "27 free kernels"
    cases = {f"{mixture}, CMA-ES": (mixture, "cma", CMA_EMITTERS)}
    for name in [mixture, "Fitted Gaussian", "Theoretical Gaussian", "Default model"]:
        cases[f"{name}, Newton"] = name, "newton", EMITTERS
    cases["Born-Wolf, Newton"] = "Born-Wolf (the truth)", "newton", EMITTERS
    times, fits = dict.fromkeys(cases, np.inf), {}
    # Taking turns keeps a busy spell of the machine from falling on one case only.
    for _ in range(3):
        for case, (name, optimiser, count) in cases.items():
            start = time.process_time()
            fits[case] = fit_emitters(windows[:count], models[name][0], VOXEL, optimiser=optimiser)
            times[case] = min(times[case], (time.process_time() - start) / count)
    unit, exact = times[f"{mixture}, Newton"], fits[f"{mixture}, Newton"]
    evolved = fits[f"{mixture}, CMA-ES"]
    apart = (evolved.positions - exact.positions[:CMA_EMITTERS]) / evolved.position_uncertainty
    remarks = {f"{mixture}, CMA-ES": f"stops within {np.abs(apart).max():.2f} σ of Newton"}
    return [
        {
            "fit": name,
            "milliseconds an emitter": round(1000 * each, 2),
            "over 27 kernels": round(each / unit, 2),
            "remark": remarks.get(name, ""),
        }
        for name, each in times.items()
    ]


def main():
    models = calibrate(sharp_bead().counts)
    emitters = simulate_emitters(np.random.default_rng(1))
    with threadpool_limits(1):
        rows = [precision(name, *model, *emitters) for name, model in models.items()]
        publish_records("localisation", rows)
        publish_records("localisation-cost", cost(models, emitters[0]))


if __name__ == "__main__":
    main()
