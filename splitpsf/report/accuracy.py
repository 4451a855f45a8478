"""Accuracy against the number of kernels, as a plot and a table."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from splitpsf.io.atomic import PathLike, staged_outputs
from splitpsf.io.tables import write_table
from splitpsf.problems.calibration import Calibration
from splitpsf.problems.frontier import TradeoffPoint, render_seconds
from splitpsf.report.style import DATA, GAUSSIAN, MODEL, PAPER, new_plot

TRADEOFF_FILES = ("tradeoff.csv", "tradeoff.png")


def accuracy_figure(result: Calibration, points: Sequence[TradeoffPoint] = ()) -> Figure:
    """Plot the models that a calibration passed, and those of the paper's method beside them."""
    figure, plot = new_plot(
        5.6, 3.7, xlabel="kernels", ylabel="reduced deviance (lower is better)", xscale="log"
    )
    scale = 2 / result.voxels
    plot.axhline(
        scale * result.gaussian.deviance,
        color=GAUSSIAN,
        linestyle="--",
        label="best single Gaussian",
    )
    if points:
        sizes, line = (
            [len(point.psf) for point in points],
            "-" if len(points[0].penalties) == 1 else "",
        )
        before, after = (
            [scale * p.biased_deviance for p in points],
            [scale * p.deviance for p in points],
        )
        plot.plot(
            sizes,
            before,
            "o" + line,
            color=PAPER,
            fillstyle="none",
            alpha=0.5,
            markersize=4,
            label="paper's method, L1 only",
        )
        plot.plot(
            sizes, after, "o" + line, color=PAPER, markersize=4, label="paper's method, debiased"
        )
    if result.method == "refined":
        sizes, values = zip(*((len(psf), scale * value) for psf, value in result.fit.frontier))
        plot.plot(sizes, values, "s-", color=MODEL, markersize=4, label="free kernels")
    chosen = f"chosen model ({len(result.psf)} kernels)"
    plot.plot(
        len(result.psf),
        result.reduced_deviance,
        "o",
        color=DATA,
        fillstyle="none",
        markersize=11,
        label=chosen,
    )
    plot.set_xlim(0.8, max(plot.get_xlim()[1], 2 * len(result.psf)))
    plot.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    plot.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    plot.xaxis.set_minor_formatter(NullFormatter())
    figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize=9)
    return figure


def save_tradeoff(
    folder: PathLike,
    result: Calibration,
    points: Sequence[TradeoffPoint],
    *,
    overwrite: bool = False,
) -> None:
    """Write ``tradeoff.csv`` and ``tradeoff.png``. Times are those of rendering one bead's window."""
    grid = result.fit.beads[0].grid
    header = [
        "method",
        "penalty",
        "second_penalty",
        "kernels",
        "deviance_before_debiasing",
        "deviance",
        "render_seconds",
    ]
    models = [("gaussian", None, None, result.gaussian.psf, None, result.gaussian.deviance)]
    paper = [
        ("paper", *(*p.penalties, None)[:2], p.psf, p.biased_deviance, p.deviance) for p in points
    ]
    refined = [
        ("refined", None, None, psf, None, value)
        for psf, value in result.fit.frontier
        if result.method == "refined"
    ]
    rows = [
        [method, first, second, len(psf), before, after, render_seconds(psf, grid)]
        for method, first, second, psf, before, after in [*models, *paper, *refined]
    ]
    with staged_outputs([Path(folder) / name for name in TRADEOFF_FILES], overwrite=overwrite) as (
        table,
        plot,
    ):
        write_table(table, header, rows)
        accuracy_figure(result, points).savefig(plot, dpi=170)
