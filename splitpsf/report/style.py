"""What all figures share. None uses pyplot, so none touches the user's backend or state."""

import base64
import io
import math
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.offsetbox import AnchoredOffsetbox
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

# From the Okabe-Ito palette, which readers with any colour vision can tell apart.
DATA, MODEL, GAUSSIAN, PAPER, REJECTED = "#222222", "#0072B2", "#E69F00", "#009E73", "#D55E00"


def new_plot(width: float = 3.7, height: float = 3.0, **labels: Any) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(width, height), layout="constrained")
    axes = figure.add_subplot()
    axes.spines[["top", "right"]].set_visible(False)
    axes.set(**labels)
    return figure, axes


def scale_bar(axes: Axes, span: float) -> None:
    """Draw a bar of a round length, about a quarter of ``span`` µm."""
    power = 10 ** math.floor(math.log10(span / 3))
    length = max(step * power for step in (1, 2, 5) if step * power <= span / 3)
    bar: AnchoredOffsetbox = AnchoredSizeBar(
        axes.transData,
        length,
        f"{length:g} µm",
        "lower left",
        color="white",
        size_vertical=span / 80,
        sep=2,
        pad=0.25,
    )
    bar.patch.set(facecolor="black", alpha=0.55, linewidth=0)
    axes.add_artist(bar)


def data_uri(figure: Figure) -> str:
    """Return the figure as a PNG that a page can hold inline."""
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=150, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(stream.getvalue()).decode()
