"""Accuracy against kernel count for the dictionaries D1 to D4, and for D2 and D3 together."""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from study import main

from splitpsf.batch import ordered_map
from splitpsf.problems import tradeoff


def follow(single, steps, divisor):
    return tradeoff([single.bead], single.psf, divisors=[divisor], steps=steps)


def one_kernel(study):
    """The trade-off for the dictionaries D1 to D4"""
    figure, plot = plt.subplots(figsize=(6.5, 4.2), layout="constrained")
    job, rows = partial(follow, study.gaussian, 3 if study.small else 20), []
    for divisor, path in enumerate(ordered_map(job, (1, 2, 3, 4), study.executor), start=1):
        sizes, deviances = zip(*((len(point.psf), point.deviance) for point in path))
        plot.semilogx(sizes, deviances, "o-", ms=4, label=f"D{divisor}")
        rows.append([f"D{divisor}", sizes[-1], round(deviances[-1])])
    plot.axhline(study.gaussian.deviance, color="k", label="one Gaussian")
    plot.set(xlabel="kernels", ylabel="deviance")
    plot.legend(frameon=False)
    study.save("one_kernel", figure)
    study.table("one_kernel", ["dictionary", "most kernels", "deviance"], rows)


def two_kernels(study):
    """The trade-off for two kernel sizes, and where each is selected"""
    bead, psf, steps = study.gaussian.bead, study.gaussian.psf, 2 if study.small else 8
    points = tradeoff([bead], psf, divisors=[2, 3], steps=steps, executor=study.executor)
    penalties = sorted({penalty for point in points for penalty in point.penalties})
    maps = np.full((4, len(penalties), len(penalties)), np.nan)
    chances = np.zeros((2, *study.grid.shape))
    for point in points:
        row, column = map(penalties.index, point.penalties)
        maps[:, row, column] = point.deviance, len(point.psf), *point.kernels
        voxels = np.round((point.psf.centers + bead.position) / study.voxel_size).astype(int)
        smaller = (point.psf.sigmas < 0.499 * psf.sigma).any(axis=1)
        chances[smaller.astype(int), *voxels.T] += 1 / len(points)

    figure, plots = plt.subplots(2, 4, figsize=(15, 7), layout="constrained")
    ticks = range(len(penalties)), [f"{penalty:.2g}" for penalty in penalties]
    for plot, title, values in zip(plots[0], ["deviance", "kernels", "larger", "smaller"], maps):
        figure.colorbar(plot.imshow(values, origin="lower", aspect="auto"))
        plot.set(title=title, xlabel="penalty of the smaller", ylabel="penalty of the larger")
        plot.set_xticks(*ticks, rotation=90), plot.set_yticks(*ticks)
    for pair, name, chance in zip(plots[1].reshape(2, 2), ["larger", "smaller"], chances):
        for plot, axis, axes in zip(pair, (0, 2), ("yx", "zy")):
            image = study.show(
                plot, chance.max(axis=axis), axes, cmap="Greys", norm="log", vmin=0.005, vmax=1
            )
            plot.set_title(f"chance of a {name} kernel")
    figure.colorbar(image, label="maximum projection")
    study.save("two_kernels", figure)


if __name__ == "__main__":
    main(one_kernel, two_kernels)
