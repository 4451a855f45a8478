"""Calibrate bead slides drawn at random, and hold each saved model against the true light.

python -m benchmarks.slides [FIRST SEED [COUNT]]
"""

import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor

from threadpoolctl import threadpool_limits

from benchmarks.common import publish
from benchmarks.scenes import KINDS, draw
from splitpsf.errors import InputError
from splitpsf.io import read_psf, write_psf
from splitpsf.problems import calibrate

FIRST, COUNT, TOLERANCE = 4000, 60, 0.1


def outcome(seed):
    """Return the kind of PSF, whether the model is right and is trusted, and its two errors."""
    scene = draw(seed)
    grey, start, kind = scene.grey(), time.process_time(), scene.label.split(",")[0]
    try:
        with threadpool_limits(1):
            result = calibrate(grey, scene.voxel)
    except InputError as error:
        print(f"{seed} {scene.label}\n   refused: {error}", flush=True)
        return kind, False, False, float("inf"), float("inf")
    with tempfile.TemporaryDirectory() as folder:
        write_psf(f"{folder}/psf.json", result)
        saved = read_psf(folder)
    error, light = scene.errors(saved.psf, saved.calibration["beads"], saved.camera.gain)
    print(
        f"{seed} {scene.label}\n   error {error:.3f} (estimated {result.error:.3f}), "
        f"light {light:.3f}, {len(result.used)} beads, {len(result.psf)} kernels, "
        f"{time.process_time() - start:.0f} s",
        *(f"\n   {note}" for note in result.notes),
        flush=True,
    )
    right = error < TOLERANCE and abs(light - 1) < TOLERANCE
    return kind, right, saved.calibration["trusted"], error, abs(light - 1)


def row(name, outcomes):
    errors, lights = (sorted(each[column] for each in outcomes) for column in (3, 4))
    tally = [each[1:3] for each in outcomes]
    return [
        name,
        len(outcomes),
        sum(right for right, _ in tally),
        tally.count((True, False)),
        tally.count((False, True)),
        f"{errors[len(errors) // 2]:.3f}",
        f"{lights[len(lights) // 2]:.1%}",
    ]


def main(first=FIRST, count=COUNT):
    with ProcessPoolExecutor(2) as pool:
        outcomes = list(pool.map(outcome, range(first, first + count)))
    groups = {kind: [each for each in outcomes if each[0] == kind] for kind in KINDS}
    rows = [row(kind.capitalize(), group) for kind, group in groups.items() if group]
    header = ["PSF", "Slides", "Right", "Right, but distrusted", "Wrong, but trusted"]
    header += ["Median L2 error", "Median error in light"]
    name = "slides" if (first, count) == (FIRST, COUNT) else "other slides"
    publish(name, header, [*rows, row("All", outcomes)])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
