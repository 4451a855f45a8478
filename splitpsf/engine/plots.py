"""Figures of a run and of a race. Importing this loads Matplotlib."""

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

from splitpsf.engine.state import Result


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
    plot.legend(frameon=False)
    return figure
