"""The files of a calibration of all channels."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

from splitpsf.calibration.channels import Pairs, matched_beads
from splitpsf.calibration.result import Calibration
from splitpsf.errors import InputError
from splitpsf.io.atomic import PathLike, staged_outputs
from splitpsf.io.tables import write_table
from splitpsf.report import CALIBRATION_FILES, channel_files
from splitpsf.report.page import stack_names, write_calibration, write_page
from splitpsf.report.style import DATA, GAUSSIAN, MODEL, PAPER, REJECTED, new_plot
from splitpsf.report.theory import Optics

_COLOURS = DATA, MODEL, REJECTED, PAPER, GAUSSIAN, "#CC79A7", "#56B4E9"
_ARROW = 0.12  # The longest arrow, as a share of the field.


def save_channels(
    folder: PathLike,
    channels: Sequence[Calibration],
    *,
    names: Sequence[str] | None = None,
    optics: Sequence[Optics | None] | None = None,
    command: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write ``channel0/``, ``channel1/``, …, ``channels.csv`` and ``report.html``: all, or none.

    Parameters
    ----------
    channels
        Calibrations of the same stacks, one for each channel.
    names, optics, command
        As for `save_calibration`, but with optics for each channel.
    """
    pairs, stacks = matched_beads(channels), stack_names(channels[0], names)
    if len(optics := optics or [None] * len(channels)) != len(channels):
        raise InputError(f"optics must hold one entry for each of the {len(channels)} channels")
    paths = [Path(folder) / name for name in channel_files(len(channels))]
    with staged_outputs(paths, overwrite=overwrite) as (table, page, *files):
        for index, result in enumerate(channels):
            own = files[index * len(CALIBRATION_FILES) :][: len(CALIBRATION_FILES)]
            write_calibration(own, result, stacks, optics[index], command)
        _write_table(table, channels, pairs)
        write_page(
            page,
            "channels.html",
            channels=channels,
            pairs=pairs,
            names=stacks,
            command=command,
            axes="zyx"[-channels[0].psf.ndim :],
            notes=channel_notes(channels, np.array([each.shift for each in pairs])),
            distrusted=[index for index, result in enumerate(channels) if result.distrust],
            figures=_figures(channels, pairs),
        )


def channel_notes(channels: Sequence[Calibration], shifts: np.ndarray) -> list[str]:
    """Return the warnings of all channels, those of distrust first."""
    notes = [
        (note != result.distrust, f"Channel {index}: {note}")
        for index, result in enumerate(channels)
        for note in result.notes
    ]
    unmatched = [
        f"Channel {index}: Its beads do not match those of channel 0, so its shift is unknown. "
        "Use beads that shine in every channel."
        for index in np.flatnonzero(np.isnan(shifts).any(axis=1))
    ]
    return [note for _, note in sorted(notes, key=lambda each: each[0])] + unmatched


def _write_table(path: Path, channels: Sequence[Calibration], pairs: Sequence[Pairs]) -> None:
    header = ["channel", *(f"{name}_{axis}_um" for name in ("fwhm", "shift") for axis in "zyx")]
    missing = [np.nan] * (3 - channels[0].psf.ndim)
    rows = (
        [index, *missing, *result.fwhm, *missing, *each.shift]
        for index, (result, each) in enumerate(zip(channels, pairs))
    )
    write_table(path, header, rows)


def _figures(channels: Sequence[Calibration], pairs: Sequence[Pairs]) -> dict[str, Figure]:
    ndim = channels[0].psf.ndim
    planes = {1: [], 2: [(0, 1)], 3: [(1, 2), (0, 2)]}[ndim]
    figures = {
        f"The channels' shifts in {'zyx'[-ndim:][down]} and x": _shifts(channels, pairs, down, x)
        for down, x in planes
    }
    if planes and any(len(each.shifts) > 2 for each in pairs[1:]):
        figures["Each bead's lateral shift, at its place in the field"] = _arrows(
            channels[0], pairs
        )
    return figures


def _shifts(channels: Sequence[Calibration], pairs: Sequence[Pairs], *axes: int) -> Figure:
    """Draw each channel's half maximum where it shows a bead, and a dot for each bead."""
    across, down = ("zyx"[-channels[0].psf.ndim :][axis] for axis in axes[::-1])
    figure, plot = new_plot(3.7, 3.7, xlabel=f"{across} (nm)", ylabel=f"{down} (nm)")
    for index, (result, each) in enumerate(zip(channels, pairs)):
        colour, shown = _COLOURS[index % len(_COLOURS)], list(axes[::-1])
        if len(each.shifts):
            center, widths = 1000 * each.shift[shown], 1000 * result.fwhm[shown]
            plot.add_patch(Ellipse(tuple(center), *widths, fill=False, color=colour))
            plot.plot(*1000 * each.shifts[:, shown].T, ".", color=colour, label=f"channel {index}")
    plot.set_aspect("equal", "datalim")
    plot.invert_yaxis()
    plot.set_title("Each bead's shift, and the half maximum", fontsize=10)
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=9, handletextpad=0)
    return figure


def _arrows(first: Calibration, pairs: Sequence[Pairs]) -> Figure:
    pixels = np.max([counts.grey.shape[-2:] for counts in first.counts], axis=0)
    height, width = pixels * first.voxel_size[-2:]
    longest = max(np.abs(each.shifts[:, -2:]).max(initial=1e-3) for each in pairs)
    scale = float(f"{_ARROW * max(height, width) / longest:.1g}")
    figure, plot = new_plot(
        3.7, 3.7, xlabel="x (µm)", ylabel="y (µm)", xlim=(0, width), ylim=(height, 0), aspect=1
    )
    for index, each in list(enumerate(pairs))[1:]:
        (y, x), (dy, dx) = each.places[:, -2:].T, scale * each.shifts[:, -2:].T
        colour = _COLOURS[index % len(_COLOURS)]
        plot.quiver(x, y, dx, dy, color=colour, angles="xy", scale_units="xy", scale=1, width=0.007)
    plot.set_title(f"Shifts across the field, {scale:g} times enlarged", fontsize=10)
    return figure
