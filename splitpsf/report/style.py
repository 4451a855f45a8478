"""What all figures share. None uses pyplot, so none touches the user's backend or state."""

import base64
import io
from typing import Any

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import imsave

from splitpsf._checks import Array

# From the Okabe-Ito palette, which readers with any colour vision can tell apart.
DATA, MODEL, GAUSSIAN, PAPER, REJECTED = "#222222", "#0072B2", "#E69F00", "#009E73", "#D55E00"


def new_plot(width: float = 3.7, height: float = 3.0, **labels: Any) -> tuple[Figure, Axes]:
    """Return a figure of this size in inches, whose margins adapt to its labels and legends."""
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, _open_axes(figure.add_subplot(), labels)


def fixed_figure(width: float, height: float) -> Figure:
    """Return a figure whose axes stay where they are put, whatever the user's settings."""
    figure = Figure(figsize=(width, height))
    figure.set_layout_engine("none")
    return figure


def small_plot(*, right: float = 0.98, **labels: Any) -> tuple[Figure, Axes]:
    """Return one of a row of figures. Fixed margins align them, and halve the time to draw."""
    figure = fixed_figure(3.7, 3.0)
    axes = _open_axes(figure.add_axes((0.19, 0.17, right - 0.19, 0.76)), labels)
    axes.ticklabel_format(scilimits=(-3, 4), useMathText=False)
    axes.locator_params(nbins=5)
    return figure, axes


def _open_axes(axes: Axes, labels: dict[str, Any]) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.set(**labels)
    return axes


def data_uri(figure: Figure) -> str:
    """Return the figure as a PNG that a page can hold inline."""
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=150, metadata={"Software": None})
    return _inline(stream)


def picture_uri(shares: Array, colours: str) -> str:
    """Return values from 0 to 1 as an inline PNG of one pixel each. NaN is grey."""
    stream = io.BytesIO()
    pixels = colormaps[colours].with_extremes(bad="#808080")(shares, bytes=True)
    imsave(stream, pixels, format="png", origin="upper", metadata={"Software": None})  # type: ignore[dict-item]
    return _inline(stream)


def _inline(png: io.BytesIO) -> str:
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
