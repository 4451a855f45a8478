"""A picture of a table of localisations, gathered as they stream by."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from scipy import ndimage

from splitpsf._checks import Array
from splitpsf.localisation.pipeline import Emitters
from splitpsf.report.style import fixed_figure

_PIXELS, _DPI = 1600, 200  # Along the field's longer side, and to an inch.
_LEAST_INK = 0.004  # The share of the picture that emitters cover at least, however few they are.
_SATURATED, _GAMMA = 0.98, 0.6  # The quantile of density that is fully bright, and its curve.
_DEPTH_TAILS = 0.01  # The share of emitters beyond each end of the colour bar.
_MARGIN, _TITLE, _BAR, _SMALLEST = 0.15, 0.45, 1.15, 3.0  # In inches.


class Picture:
    """The number of emitters in each pixel of a fine grid, and their mean depth."""

    def __init__(self, shape: Sequence[int], voxel_size: Sequence[float]) -> None:
        """Cover frames of this shape. Only the last two axes are shown."""
        self._voxel = np.array([voxel_size[-1], *voxel_size][-2:])
        field = np.array(shape[-2:]) * self._voxel
        self.pixel = field.max() / _PIXELS
        self.counts, self._depths = np.zeros((2, *np.ceil(field / self.pixel - 1e-6).astype(int)))
        self._has_depth = False

    def add(self, found: Emitters) -> None:
        """Count the emitters that the table has."""
        positions = np.zeros((np.count_nonzero(found.converged), 3))
        positions[:, -found.positions.shape[1] :] = found.positions[found.converged]
        self._has_depth |= found.positions.shape[1] == 3 and bool(
            np.isfinite(positions[:, 0]).any()
        )
        positions = np.nan_to_num(positions)
        pixels = np.floor((positions[:, 1:] + self._voxel / 2) / self.pixel).astype(int)
        inside = ((pixels >= 0) & (pixels < self.counts.shape)).all(axis=1)
        np.add.at(self.counts, tuple(pixels[inside].T), 1)
        np.add.at(self._depths, tuple(pixels[inside].T), 1000 * positions[inside, 0])

    def colours(self) -> tuple[Array, ScalarMappable | None]:
        """Return the image as red, green and blue, and its scale of depths if it has one."""
        filled = self.counts > 0
        if not filled.any():
            return np.zeros((*filled.shape, 3)), None
        sigma = max(1.0, np.sqrt(_LEAST_INK / filled.mean() / (4 * np.pi)))
        sigma = min(sigma, _PIXELS / 200)
        density, depths = (ndimage.gaussian_filter(x, sigma) for x in (self.counts, self._depths))
        light = (
            np.minimum(density / np.quantile(density[filled], _SATURATED), 1)[..., None] ** _GAMMA
        )
        if not self._has_depth:
            return light * np.ones(3), None
        ends = np.quantile(
            self._depths[filled] / self.counts[filled],
            [_DEPTH_TAILS, 1 - _DEPTH_TAILS],
            weights=self.counts[filled],
            method="inverted_cdf",
        )
        # Brightness shows density, so the map's dark ends are left out.
        hues = ListedColormap(colormaps["turbo"](np.linspace(0.1, 0.9, 256)))
        scale = ScalarMappable(Normalize(ends[0] - 1, ends[1] + 1), hues)
        return light * scale.to_rgba(depths / np.maximum(density, 1e-30))[..., :3], scale

    def save(self, path: Path, title: str) -> None:
        """Write it in the format of the path's suffix, with y downwards as in the frames."""
        image, scale = self.colours()
        height, width = np.array(self.counts.shape) / _DPI
        tall = max(height, _SMALLEST)
        size = np.array(
            [max(width, _SMALLEST) + 2 * _MARGIN + _BAR * bool(scale), tall + _MARGIN + _TITLE]
        )
        figure, inches = fixed_figure(*size), np.tile(size, 2)
        axes = figure.add_axes(tuple([_MARGIN, _MARGIN + tall - height, width, height] / inches))
        axes.imshow(image, interpolation="none", aspect="auto", origin="upper")
        axes.set_axis_off()
        axes.set_title(title, loc="left", color="white", parse_math=False)
        self._scale_bar(axes)
        if scale is not None:
            box = [2 * _MARGIN + width, _MARGIN, 0.18, tall] / inches
            bar = figure.colorbar(scale, figure.add_axes(tuple(box)))
            bar.set_label("z (nm)", color="white")
            bar.ax.tick_params(colors="white")
        figure.savefig(path, dpi=_DPI, facecolor="#202020")

    def _scale_bar(self, axes: Axes) -> None:
        height, width = self.counts.shape
        most = width * self.pixel / 4
        decade = 10 ** np.floor(np.log10(most))
        length = max(step * decade for step in (1, 2, 5) if step * decade <= most)
        right, y = 0.96 * width, height - min(0.04 * _PIXELS, 0.1 * height)
        left = right - length / self.pixel
        axes.plot([left, right], [y, y], color="white", linewidth=4, solid_capstyle="butt")
        label = f"{length:g} µm" if length >= 1 else f"{1000 * length:g} nm"
        style = {"color": "white", "size": 13, "ha": "center", "textcoords": "offset points"}
        axes.annotate(label, ((left + right) / 2, y), (0, 7), **style)  # type: ignore[arg-type]
