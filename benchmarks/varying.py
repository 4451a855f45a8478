"""A PSF that varies across the field, against one PSF: its error, its uses and its cost."""

import time
from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.signal import fftconvolve

from benchmarks.common import publish, sample
from benchmarks.varying_scene import slide
from splitpsf.beads.blind_fit import refit
from splitpsf.calibration.varying.method import varied
from splitpsf.io import read_stack
from splitpsf.optics import VaryingMixture
from splitpsf.problems import calibrate, deconvolve, localize_frames, refine

ABERRATIONS = {"coma": 0.25, "astigmatism": 0.25}
# Shares of the field, all between the lattice's cells, where no bead lies.
PLACES = np.array([(y, x) for y in (0.02, 1 / 6, 0.5, 5 / 6) for x in (1 / 6, 1 / 3, 2 / 3, 0.98)])
CORNERS = np.array([(y, x) for y in (0.07, 0.93) for x in (0.07, 0.93)])
FOLDS = 4


def cpu_timed(job, *arguments, **options):
    start = time.process_time()
    answer = job(*arguments, **options)
    return answer, time.process_time() - start


def extent_of(scene):
    return np.multiply(scene.shape, scene.voxel)[1:]


def calibrations(name, scene):
    """Return both models of a scene, and the row that compares them."""
    grey = scene.grey()
    (one, first), (local, second) = (
        cpu_timed(calibrate, grey, scene.voxel, varying=flag) for flag in (False, True)
    )
    at = local.psf.at if isinstance(local.psf, VaryingMixture) else lambda _: local.psf
    places = PLACES * extent_of(scene)
    errors = np.array([[scene.core_error(psf, p) for psf in (one.psf, at(p))] for p in places])
    figures = (f"{mean:.3f}, {most:.3f}" for mean, most in zip(errors.mean(0), errors.max(0)))
    ratio, told = errors[:, 1].mean() / errors[:, 0].mean(), "--varying" in " ".join(one.notes)
    row = [name, len(local.used), "yes" if told else "no", *figures, f"{ratio:.2f}"]
    return (one.psf, local.psf), [*row, f"{second / first:.1f}"]


def localisation(scene, models, frames=1500):
    """Return each model's bias in z at the corners, against the field's centre, and its time."""
    places, rng = np.vstack([CORNERS, [0.5, 0.5]]) * extent_of(scene), np.random.default_rng(0)
    depths, means = np.linspace(-0.3, 0.3, 5), []
    for depth in depths:
        points = np.column_stack([np.full(len(places), depth), places])
        plane = replace(scene, shape=(1, *scene.shape[1:]), points=points, peaks=np.ones(5))
        means.append(mean := np.zeros(plane.shape))
        for point in points:
            box, axes = plane.axes(point, 2.0)
            light = plane.optics(point[1:]).light(*axes)
            mean[box] += 3000 * light / light.sum()
    movie = [rng.poisson(20 + means[n % len(depths)][0]).astype("f4") for n in range(frames)]
    list(localize_frames(movie[:20], models[0], scene.voxel))  # Loads the compiled code.
    figures = []
    for psf in models:
        found, seconds = cpu_timed(list, localize_frames(movie, psf, scene.voxel))
        errors = [[] for _ in places]
        for number, each in enumerate(found):
            for z, *place in each.positions:
                nearest = np.linalg.norm(places - place, axis=1).argmin()
                errors[nearest].append(z - depths[number % len(depths)])
        *corners, centre = map(np.mean, errors)
        figures.append((1000 * np.abs(np.subtract(corners, centre)).mean(), seconds))
    return figures


def deconvolution(scene, models, cells=8):
    """Return each model's error in the corners of an image of filaments, and its time."""
    rng, truth = np.random.default_rng(0), np.zeros(scene.shape)
    for _ in range(300):
        turns = gaussian_filter(rng.normal(size=(200, 3)), (25, 0)) * [0.3, 1, 1]
        steps = 0.5 * turns / np.linalg.norm(turns, axis=1, keepdims=True)
        path = np.round(rng.random(3) * scene.shape + steps.cumsum(0)).astype(int)
        np.add.at(truth, tuple(path[((path >= 0) & (path < scene.shape)).all(axis=1)].T), 1)
    mean, side = np.zeros(scene.shape), -(-scene.shape[1] // cells)
    axes = [np.arange(-n, n + 1) * d for n, d in zip((scene.shape[0] - 1, 40, 40), scene.voxel)]
    for y, x in np.ndindex(cells, cells):
        part, box = 0 * truth, np.s_[:, y * side : (y + 1) * side, x * side : (x + 1) * side]
        part[box] = truth[box]
        kernel = scene.optics((np.array([y, x]) + 0.5) * side * scene.voxel[1:]).light(*axes)
        mean += fftconvolve(part.astype("f4"), kernel, "same")
    counts = rng.poisson(10 + 2000 * np.maximum(mean, 0) / mean.max()).astype("f4")
    deconvolve(counts, models[0], scene.voxel)  # Loads the compiled code.
    figures, smooth = [], gaussian_filter(truth, 0.7)
    for psf in models:
        result, seconds = cpu_timed(deconvolve, counts, psf, scene.voxel, background=10)
        ends = np.s_[: 2 * side], np.s_[-2 * side :]
        errors = [_error(result.x[:, y, x], smooth[:, y, x]) for y in ends for x in ends]
        figures.append((np.mean(errors), seconds))
    return figures


def _error(image, truth):
    """Return the relative L2 error after the best scale, and the best shift in twentieths."""
    cross = np.fft.fftn(image) * np.fft.fftn(truth).conj()
    for _ in range(3):
        waves = np.exp(2j * np.pi * np.outer(np.fft.fftfreq(len(cross)), np.arange(-30, 31) / 20))
        cross = np.tensordot(cross, waves, (0, 0))
    overlap = cross.real.max() / image.size / np.linalg.norm(image) / np.linalg.norm(truth)
    return np.sqrt(1 - overlap**2)


def held_out(path):
    """Fit both models to all but some measured beads, and score those."""
    voxel, stack = np.array([0.1, 0.0635, 0.0635]), read_stack(path)
    beads, totals, nodes = calibrate(stack.data, voxel).fit.beads, np.zeros(3), 0
    for fold in range(FOLDS):
        one = refine([bead for n, bead in enumerate(beads) if n % FOLDS != fold])
        extent = np.multiply(stack.data.shape, voxel)[1:]
        local = varied(one, extent, more=True, free=True, progress=lambda *_: None)
        nodes += local is not one
        for bead in beads[fold::FOLDS]:
            fits = (
                refit(bead, bead.image_of(each.psf), widths=False, background=True)
                for each in (one, local)
            )
            totals += [*(each.deviance for each in fits), bead.valid.sum() / 2]
    return [len(beads), *(f"{each:.4f}" for each in totals[:2] / totals[2]), f"{nodes} of {FOLDS}"]


def main():
    scenes = {
        "Coma and astigmatism": slide(1000, **ABERRATIONS),
        "The same behind a cylindrical lens": slide(1001, lens=0.7, **ABERRATIONS),
        "Uniform": slide(1002),
    }
    (plain, lens, _), rows = zip(*map(calibrations, scenes, scenes.values()))
    header = ["Field", "Beads used", "Warned without the flag", "One PSF: mean, worst"]
    publish("varying", [*header, "Varying: mean, worst", "Ratio of means", "Time ratio"], rows)
    first, second, _ = scenes.values()
    uses = {
        "Localisation: bias in z (nm)": localisation(second, lens),
        "Deconvolution: relative error": deconvolution(first, plain),
    }
    rows = [
        [name, f"{one:.3g}", f"{local:.3g}", f"{after / before:.1f}"]
        for name, ((one, before), (local, after)) in uses.items()
    ]
    publish("varying-uses", ["In the corners", "One PSF", "Varying", "Time ratio"], rows)
    if path := sample("beads/astigmatic_field"):
        header = ["Beads", "One PSF", "Varying", "Fits that chose to vary"]
        publish("varying-held-out", header, [held_out(path)])


if __name__ == "__main__":
    main()
