"""`splitpsf localize` beside Picasso's spline fit, from file to table, on the same simulated data.

python -m venv picasso-env && picasso-env/bin/pip install picassosr
PICASSO=picasso-env/bin/picasso python -m benchmarks.picasso [SEED]
"""

import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import chdir
from itertools import cycle, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tifffile

from benchmarks import movies
from benchmarks.common import ROOT, publish_records

FRAMES, DENSE_FRAMES, DENSITY, BRIGHT, DIM = 200, 30, 0.5, 3000, 500
CAMERA = f"--offset {movies.OFFSET} --gain {movies.GAIN}"
THEIR_CAMERA = f"-bl {movies.OFFSET} -ga 1 -px {1000 * movies.PIXEL:.0f} -mf 1"
ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "NUMBA")}
# A small process in between, since a child starts with its parent's peak memory.
METER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss / 1e3)
"""
EXPORT = "import h5py, numpy; numpy.save('locs.npy', h5py.File('movie_locs.hdf5')['locs'][:])"


class Run(NamedTuple):
    """A table, in µm and with errors of z, xy and photons, and its CPU seconds and megabytes."""

    frame: np.ndarray
    positions: np.ndarray
    photons: np.ndarray
    errors: np.ndarray | None
    seconds: float
    memory: float


def metered(program, words):
    settings = os.environ | ONE_THREAD | {"QT_QPA_PLATFORM": "offscreen", "PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-c", METER, *program, *words.split()]
    done = subprocess.run(command, env=settings, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    return map(float, done.stdout.split())


def splitpsf(words):
    return metered([sys.executable, "-m", "splitpsf"], words)


def ours(camera=CAMERA):
    cost = splitpsf(f"localize movie.tif --psf out/psf.json -o t.csv --overwrite {camera}")
    table = np.loadtxt("t.csv", delimiter=",", skiprows=1)
    errors = table[:, [8, 7, 9]] / [1000, 1000, 1]
    return Run(table[:, 1] - 1, table[:, [4, 3, 2]] / 1000, table[:, 5], errors, *cost)


def theirs(picasso, photons):
    # The least net gradient is set by hand, so that Picasso finds every lone emitter and no noise.
    flags = f"-b 15 -g {2500 if photons == BRIGHT else 500} -gf 1 -qe 1 -d 0 -s {1 / movies.GAIN}"
    cost = metered([picasso], f"localize movie.tif -a spline-mle -sc s.hdf5 {flags} {THEIR_CAMERA}")
    subprocess.run([Path(picasso).with_name("python"), "-c", EXPORT], check=True)
    rows = np.load("locs.npy")
    positions = np.c_[rows["z"] / 1000, rows["y"] * movies.PIXEL, rows["x"] * movies.PIXEL]
    return Run(rows["frame"], positions, rows["photons"], None, *cost)


def record(rng, scene, photons, camera=movies.poisson, frames=None):
    frames = frames or len(scene.light)
    means = islice(cycle(scene.mean(photons)), frames)
    movies.save("movie.tif", (camera(rng, mean) for mean in means), frames)


def precision(name, scene, photons, runs):
    """Yield a row for each program. The scatter is over the emitters that both found."""
    matched = [movies.matches(scene.positions, run.frame, run.positions) for run in runs.values()]
    both = np.all([rows >= 0 for rows, _ in matched], axis=0)
    for (program, run), (rows, errors) in zip(runs.items(), matched):
        scatter, median = errors[both].std(axis=0), np.median(np.abs(errors[both]), axis=0)
        yield {
            "movie": name,
            "program": program,
            "recall": f"{np.mean(rows >= 0):.1%}",
            "false rows": f"{1 - np.sum(rows >= 0) / len(run.frame):.2%}",
            "scatter z, y, x (nm)": ", ".join(f"{1000 * x:.2f}" for x in scatter),
            "median error z, y, x (nm)": ", ".join(f"{1000 * x:.1f}" for x in median),
            "photons / true": f"{np.median(run.photons) / photons:.2f}",
        }


def honesty(name, scene, photons, run):
    rows, errors = movies.matches(scene.positions, run.frame, run.positions)
    errors, rows = errors[rows >= 0], rows[rows >= 0]
    scatter = errors[:, 0].std(), errors[:, 1:].std(), run.photons[rows].std()
    ratios = np.sqrt(np.mean(run.errors[rows] ** 2, axis=0)) / scatter
    return {
        "camera": name,
        "photons": photons,
        **{f"stated / scatter, {x}": f"{r:.2f}" for x, r in zip(["z", "xy", "photons"], ratios)},
        "photons / true": f"{np.median(run.photons[rows]) / photons:.2f}",
        "false rows": f"{1 - len(rows) / len(run.frame):.2%}",
    }


def cameras(rng, scene):
    sensor = movies.Sensor.draw(rng)
    for name, values in sensor._asdict().items():
        tifffile.imwrite(f"{name}.tif", values.astype("f4"))
    maps = " ".join(f"--{name}-map {name}.tif" for name in sensor._fields)
    nominal = f"--offset {movies.OFFSET} --gain {movies.EM_GAIN}"
    plain = f"--offset {np.median(sensor.offset)} --gain {movies.GAIN}"
    for name, camera, flags in [
        ("Poisson", movies.poisson, CAMERA),
        ("EM, nominal gain", movies.multiplied, nominal),
        ("sCMOS, with maps", sensor, maps),
        ("sCMOS, no maps", sensor, plain),
    ]:
        for photons in (1000, BRIGHT):
            record(rng, scene, photons, camera)
            yield honesty(name, scene, photons, ours(flags))


def cost(rng, scene, picasso):
    """Yield the cost of a movie, of one ten times as long, and of each emitter that it adds."""
    programs = {
        "splitpsf": (ours, 5 * FRAMES),
        "Picasso": (lambda: theirs(picasso, BRIGHT), FRAMES),
    }
    for name, (program, frames) in programs.items():
        runs = []
        for length in (frames, 10 * frames):
            record(rng, scene, BRIGHT, frames=length)
            runs.append(program())
        short, long = runs
        each = (long.seconds - short.seconds) / (len(long.frame) - len(short.frame))
        yield {
            "program": name,
            "frames": f"{frames:,} and {10 * frames:,}",
            "CPU time (s)": f"{short.seconds:.1f} and {long.seconds:.1f}",
            "memory (MB)": f"{short.memory:.0f} and {long.memory:.0f}",
            "of which start-up (s)": f"{short.seconds - each * len(short.frame):.1f}",
            "milliseconds an emitter": f"{1000 * each:.3f}",
        }


def compare(picasso, rng):
    movies.save("beads.tif", beads := movies.beads(rng), len(beads), "ZYX")
    splitpsf(f"calibrate beads.tif -o out {CAMERA}")
    flags = f"-b 15 -g 10000 -s {1000 * movies.STEP:.0f} -se {1 / movies.GAIN} {THEIR_CAMERA}"
    metered([picasso], f"spline-calibrate beads.tif -o s.hdf5 {flags}")
    sparse, dense, rows = movies.scene(rng, FRAMES), movies.scene(rng, DENSE_FRAMES, DENSITY), []
    for name, scene, photons in [
        (f"{DIM} photons", sparse, DIM),
        (f"{BRIGHT:,} photons", sparse, BRIGHT),
        (f"{BRIGHT:,} photons, dense", dense, BRIGHT),
    ]:
        record(rng, scene, photons)
        runs = {"splitpsf": ours(), "Picasso": theirs(picasso, photons)}
        rows += precision(name, scene, photons, runs)
    publish_records("picasso-precision", rows)
    publish_records("picasso-cost", list(cost(rng, sparse, picasso)))
    publish_records("localisation-cameras", list(cameras(rng, sparse)))


def main(seed=0):
    if not (picasso := shutil.which(os.environ.get("PICASSO", "picasso"))):
        print("Skipped: set PICASSO to the picasso command of an environment of its own.")
        return
    picasso = str(Path(picasso).absolute())
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        compare(picasso, np.random.default_rng(seed))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
