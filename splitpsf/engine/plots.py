"""Figures of a run and of a race. Importing this loads Matplotlib."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from splitpsf.engine.race import Race
from splitpsf.engine.state import Result

# Below this share of the finest accuracy, errors say more about the best run than about the others.
_FLOOR = 0.1
# A logarithmic axis needs this range to have two labels.
_WIDE = 100


def residuals_figure(result: Result) -> Figure:
    """Return a figure of both residuals at each check."""
    figure, plot = plt.subplots(figsize=(6, 3.6), layout="constrained")
    history = result.history
    plot.plot(history.iterations, history.primal, ".-", label="primal: A x against its split")
    plot.plot(history.iterations, history.dual, ".-", label="dual: the terms' net pull on x")
    if history.primal.any() or history.dual.any():
        plot.set_yscale("log", nonpositive="mask")
    title = f"{result.scheme}: {result.status} at iteration {result.iterations}"
    plot.set(xlabel="iteration", ylabel="relative residual", title=title)
    plot.spines[["top", "right"]].set_visible(False)
    plot.xaxis.set_major_locator(MaxNLocator(integer=True))
    plot.legend(frameon=False)
    return figure


def race_figure(race: Race) -> Figure:
    """Return a figure of each scheme's lowest error so far, against seconds and products."""
    figure, plots = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
    floor = _FLOOR * min(race.accuracies)
    counted = any(run.products.any() for run in race.runs.values())
    second = ("products", "operator products") if counted else ("iterations", "iterations")
    for plot, (key, label) in zip(plots, [("seconds", "seconds"), second]):
        for name, run in race.runs.items():
            errors = np.maximum(np.fmin.accumulate(race.errors(name)), floor)
            end = 1 + np.count_nonzero(errors > floor)
            failed = " (failed)" if run.status.startswith("failed") else ""
            plot.plot(getattr(run, key)[:end], errors[:end], label=name + failed)
        first, last = plot.dataLim.intervalx
        wide = 0 < _WIDE * first < last
        plot.set(xlabel=label, xscale="log" if wide else "linear", yscale="log")
        plot.set_xlim(left=None if wide else 0)
        plot.grid(alpha=0.3)
        plot.spines[["top", "right"]].set_visible(False)
    plots[0].set(ylabel="objective's relative error", ylim=(floor, None))
    figure.legend(handles=plots[0].get_lines(), loc="outside upper center", ncols=4, frameon=False)
    return figure
