"""Accuracy against the number of kernels, as a plot and a table."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from splitpsf.calibration.paper.frontier import TradeoffPoint, render_seconds
from splitpsf.calibration.result import Calibration
from splitpsf.io.atomic import PathLike, staged_outputs
from splitpsf.io.tables import write_table
from splitpsf.report import TRADEOFF_FILES
from splitpsf.report.style import DATA, GAUSSIAN, MODEL, PAPER, new_plot

_HEADER = "method penalty second_penalty kernels deviance_before_debiasing deviance render_seconds"


def accuracy_figure(result: Calibration, points: Sequence[TradeoffPoint] = ()) -> Figure:
    """Plot the models that a calibration passed, and those of the paper's method beside them."""
    figure, plot = new_plot(
        5.6, 3.7, xlabel="kernels", ylabel="reduced deviance (lower is better)", xscale="log"
    )
    scale, size = 2 / result.voxels, len(result.psf)
    plot.axhline(
        scale * result.gaussian.deviance, c=GAUSSIAN, ls="--", label="best single Gaussian"
    )
    if points:
        _plot_paper(plot, points, scale)
    if result.method == "refined":
        sizes, values = zip(*((len(psf), scale * value) for psf, value in result.fit.frontier))
        plot.plot(sizes, values, "s-", color=MODEL, ms=4, label="free kernels")
    label = f"chosen model ({size} kernels)"
    plot.plot(size, result.reduced_deviance, "o", color=DATA, fillstyle="none", ms=11, label=label)
    plot.set_xlim(0.8, max(plot.get_xlim()[1], 2 * size))
    plot.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    plot.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    plot.xaxis.set_minor_formatter(NullFormatter())
    figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize=9)
    return figure


def _plot_paper(plot: Axes, points: Sequence[TradeoffPoint], scale: float) -> None:
    sizes = [len(point.psf) for point in points]
    before = [scale * point.biased_deviance for point in points]
    after = [scale * point.deviance for point in points]
    # A grid of penalties is no curve.
    style = "o-" if len(points[0].penalties) == 1 else "o"
    label = "paper's method, L1 only"
    plot.plot(sizes, before, style, color=PAPER, ms=4, fillstyle="none", alpha=0.5, label=label)
    plot.plot(sizes, after, style, color=PAPER, ms=4, label="paper's method, debiased")


def save_tradeoff(
    folder: PathLike,
    result: Calibration,
    points: Sequence[TradeoffPoint],
    *,
    overwrite: bool = False,
) -> None:
    """Write ``tradeoff.csv`` and ``tradeoff.png``. Times are for rendering one bead's window."""
    paths = [Path(folder) / name for name in TRADEOFF_FILES]
    with staged_outputs(paths, overwrite=overwrite) as (table, plot):
        write_table(table, _HEADER.split(), _rows(result, points))
        accuracy_figure(result, points).savefig(plot, dpi=170)


def _rows(result: Calibration, points: Sequence[TradeoffPoint]) -> Iterator[list[Any]]:
    grid, single = result.fit.beads[0].grid, result.gaussian
    yield ["gaussian", None, None, 1, None, single.deviance, render_seconds(single.psf, grid)]
    for point in points:
        figures = point.biased_deviance, point.deviance, render_seconds(point.psf, grid)
        yield ["paper", *(*point.penalties, None)[:2], len(point.psf), *figures]
    for psf, deviance in result.fit.frontier if result.method == "refined" else ():
        yield ["refined", None, None, len(psf), None, deviance, render_seconds(psf, grid)]
