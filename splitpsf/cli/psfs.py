"""Find each channel's PSF: a model, an image, a folder from ``calibrate``, or theory."""

import csv
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from splitpsf._checks import Array
from splitpsf.cli.console import warn
from splitpsf.cli.inputs import about, read_model, stated_optics
from splitpsf.deconvolution.psf_image import psf_from_image
from splitpsf.errors import InputError
from splitpsf.io import StackInfo, inspect_stack, read_stack
from splitpsf.optics import PSF, GaussianMixture, Grid, ScalarPSF, VaryingMixture

_TABLE = "channels.csv"


@dataclass(frozen=True)
class Theory:
    """The flags that describe the optics."""

    wavelengths: Sequence[float]
    aperture: float | None
    index: float | None
    modality: str | None
    pinhole: float | None

    @property
    def given(self) -> bool:
        others = self.aperture, self.index, self.modality, self.pinhole
        return bool(self.wavelengths) or any(each is not None for each in others)

    def psf(self, info: StackInfo, wavelength: float | None) -> tuple[PSF, str]:
        """Return one channel's PSF, and the words that say what it is."""
        optics = stated_optics(info, wavelength, self.aperture, self.index)
        if optics is None:
            raise InputError(
                f"{info.path} states no usable optics for a theoretical PSF: give --psf, or "
                "--wavelength and --numerical-aperture"
            )
        modality = self.modality or info.modality or ("confocal" if self.pinhole else None)
        if modality is None:
            warn("The file does not state its modality, so it is taken as widefield: --modality.")
        modality, pinhole = modality or "widefield", 1.0 if self.pinhole is None else self.pinhole
        if modality == "widefield" and self.pinhole is not None:
            raise InputError("--pinhole needs --modality confocal")
        psf = ScalarPSF(
            wavelength=optics.wavelength,
            numerical_aperture=optics.numerical_aperture,
            refractive_index=optics.index,
            modality=modality,
            pinhole=pinhole,
        )
        words = (
            f"a theoretical {modality} PSF (wavelength {optics.wavelength:g} µm, NA "
            f"{optics.numerical_aperture:g}, index {optics.index:g}"
            f"{f', pinhole {pinhole:g} Airy units' if modality == 'confocal' else ''})"
        )
        return psf.normalised(Grid(info.shape, info.require_voxel_size())), words


def channel_psfs(
    paths: Sequence[Path], infos: Sequence[StackInfo], theory: Theory, *, align: bool
) -> list[tuple[PSF, str]]:
    """Return the PSF of each of these channels of one image, and the words that say what it is."""
    folder = len(paths) == 1 and (paths[0] / _TABLE).is_file()
    if align and not folder:
        raise InputError("--align needs --psf with the folder that calibrate --all-channels wrote")
    if not paths:
        lengths: Sequence[float | None] = [None] * len(infos)
        if theory.wavelengths:
            lengths = _one_each(theory.wavelengths, infos, "--wavelength")
        return list(map(theory.psf, infos, lengths))
    if theory.given:
        raise InputError("the optics describe a theoretical PSF: give them or --psf, not both")
    if folder:
        return _from_folder(paths[0], infos, align=align)
    if len(paths) == 1 and _model_in(paths[0]) is None:
        held = inspect_stack(paths[0]).channels
        if held == infos[0].channels > 1:
            return [_from_image(paths[0], info, info.channel_index) for info in infos]
    return [_from_file(path, info) for path, info in zip(_one_each(paths, infos, "--psf"), infos)]


def files_in(paths: Sequence[Path]) -> list[Path]:
    """Return the files that may be read from the folders among these arguments of ``--psf``."""
    patterns = _TABLE, "psf.json", "channel*/psf.json"
    return [file for path in paths for each in patterns for file in path.glob(each)]


def _one_each(values: Sequence, infos: Sequence[StackInfo], flag: str) -> list:
    if len(values) == len(infos):
        return list(values)
    if len(values) == infos[0].channels:
        return [values[info.channel_index] for info in infos]
    raise InputError(
        f"{infos[0].path} holds {infos[0].channels} channel(s), but {flag} is given "
        f"{len(values)} time(s): give it once for each channel, or choose one with --channel"
    )


def _model_in(path: Path) -> Path | None:
    """Return the psf.json that a path stands for, under whatever name, or None for an image."""
    if path.is_dir():
        return path / "psf.json" if (path / "psf.json").is_file() else None
    try:
        with path.open("rb") as stream:
            start = stream.read(64).lstrip(b"\xef\xbb\xbf \t\r\n")
    except OSError:
        return path
    return path if path.suffix.lower() == ".json" or start.startswith(b"{") else None


def _from_file(path: Path, info: StackInfo) -> tuple[PSF, str]:
    model = _model_in(path)
    return _from_image(path, info, None) if model is None else (read_model(model).psf, str(model))


def _from_image(path: Path, info: StackInfo, channel: int | None) -> tuple[PSF, str]:
    if channel is None and (held := inspect_stack(path).channels) > 1:
        raise InputError(
            f"{path} holds {held} channels, but {info.path} holds {info.channels}: give a PSF "
            "image of one channel for each, or one with them all"
        )
    stack = read_stack(path, channel=channel, time_as_z=True)
    size = tuple(a or b for a, b in zip(stack.info.voxel_size, info.require_voxel_size()))
    axes = 3 if len(stack.data) > 1 else 2
    with about(path):
        psf, notes = psf_from_image(stack.data.reshape(stack.data.shape[-axes:]), size[-axes:])
    doubts = stack.info.notes if any(stack.info.voxel_size) else ()
    warn(*(f"{path}: {note}" for note in (*doubts, *notes)))
    return psf, f"the PSF image {path}"


def _from_folder(folder: Path, infos: Sequence[StackInfo], *, align: bool) -> list[tuple[PSF, str]]:
    shifts = _shifts(folder / _TABLE)
    found: list[tuple[PSF, str]] = []
    if len(shifts) != infos[0].channels:
        raise InputError(
            f"{folder} has models of {len(shifts)} channel(s), but {infos[0].path} holds "
            f"{infos[0].channels}: give --psf {folder / 'channel0'} or another for each"
        )
    for channel in (info.channel_index for info in infos):
        path = folder / f"channel{channel}" / "psf.json"
        psf, words = read_model(path).psf, str(path)
        if align:
            if not np.isfinite(shift := shifts[channel][-psf.ndim :]).all():
                raise InputError(
                    f"{folder / _TABLE} has no shift for channel {channel}: calibrate on beads "
                    "that shine in every channel, or leave out --align"
                )
            # A PSF that lies where this channel shows a source puts it where the first does.
            psf = _moved(psf, shift)
            words += f", less a shift of {', '.join(f'{1000 * each:.0f}' for each in shift)} nm"
        found.append((psf, words))
    return found


def _moved(psf: GaussianMixture, shift: Array) -> GaussianMixture:
    if isinstance(psf, VaryingMixture):
        return VaryingMixture(psf.node_weights, psf.all_centers + shift, psf.all_sigmas, psf.extent)
    return GaussianMixture(psf.weights, psf.centers + shift, psf.sigmas)


def _shifts(path: Path) -> Array:
    try:
        with path.open(newline="", encoding="utf-8-sig") as stream:
            rows = list(csv.DictReader(stream))
        return np.array([[float(row[f"shift_{a}_um"] or "nan") for a in "zyx"] for row in rows])
    except (OSError, ValueError, KeyError, csv.Error) as error:
        raise InputError(f"{path} is damaged: run calibrate --all-channels again") from error
