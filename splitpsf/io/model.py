"""The file ``psf.json``."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from splitpsf import __version__
from splitpsf._checks import Array
from splitpsf.errors import InputError
from splitpsf.io.atomic import PathLike, staged_outputs
from splitpsf.optics import Camera, GaussianMixture, Grid, VaryingMixture

if TYPE_CHECKING:
    from splitpsf.calibration.result import Calibration

FORMAT, VERSION = "splitpsf-psf", 1
_LARGEST_FILE = 100_000_000
# Fifty times what the smallest useful penalty leaves, and still read in seconds.
_MOST_KERNELS = 100_000
_MOST_NODES = 400  # Each costs a PSF's work, and calibration gives at most 25.
# In µm. Far beyond any optics, and well within what floating point can square and multiply.
_SHORTEST, _LONGEST = 1e-9, 1e9


@dataclass(frozen=True, eq=False)
class PSFFile:
    """What a ``psf.json`` holds. A model that was not calibrated has None for all but ``psf``.

    Attributes
    ----------
    psf
        A `VaryingMixture`, if the file has a ``field``.
    window
        For each axis, the lowest and the highest offset in µm at which the model is valid.
    calibration
        The file's whole ``calibration`` entry.
    """

    psf: GaussianMixture
    voxel_size: Array | None
    window: Array | None
    camera: Camera | None
    calibration: Mapping[str, Any] = field(repr=False)

    def grid(self, voxel_size: Array) -> Grid:
        """Return the centred grid that fills the window or, without one, the kernels' reach."""
        reach = np.outer(self.psf.reach, [-1, 1])
        return Grid.within(reach if self.window is None else self.window, voxel_size)


def write_psf(
    path: PathLike,
    model: "Calibration | GaussianMixture",
    *,
    provenance: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> None:
    """Write a calibration, or a bare mixture, as ``psf.json``."""
    psf = model if isinstance(model, GaussianMixture) else model.psf
    document: dict[str, Any] = {
        "format": FORMAT,
        "version": VERSION,
        "unit": "um",
        "axes": "zyx"[-psf.ndim :],
    }
    if not isinstance(model, GaussianMixture):
        document["calibration"] = _calibration_entry(model)
    document["kernels"] = [
        {"weight": weight, "center": center, "sigma": sigma}
        for weight, center, sigma in zip(psf.weights, psf.centers, psf.sigmas)
    ]
    if isinstance(psf, VaryingMixture):
        document["field"] = {
            "extent": psf.extent,
            "centers": psf.all_centers,
            "sigmas": psf.all_sigmas,
            "weights": psf.node_weights,
        }
    document["provenance"] = {"splitpsf": __version__, **(provenance or {})}
    with staged_outputs([path], overwrite=overwrite) as (temporary,):
        temporary.write_text(_layout(_plain(document)) + "\n", encoding="ascii")


def _calibration_entry(result: "Calibration") -> dict[str, Any]:
    cameras = [
        {
            "offset": counts.camera.offset,
            "gain": counts.camera.gain,
            "read_variance": counts.read_variance,
            "estimated": counts.estimated,
            "trusted": counts.trusted,
        }
        for counts in result.counts
    ]
    beads = [
        {
            "position": candidate.position,
            "photons": candidate.photons,
            "background": candidate.background,
            "stack": candidate.stack,
            "origin": candidate.origin,
            "shape": bead.grid.shape,
        }
        for candidate, bead in zip(result.used, result.fit.beads)
    ]
    return {
        "trusted": result.distrust is None,
        "warnings": result.notes,
        "error": result.error,
        "method": result.method,
        "penalty": result.fit.penalty,
        "voxel_size": result.voxel_size,
        "window": result.window,
        "camera": cameras[0],
        **({"cameras": cameras} if len(cameras) > 1 else {}),
        "gaussian": {"sigma": result.gaussian.psf.sigmas[0], "deviance": result.gaussian_deviance},
        "deviance": result.deviance,
        "voxels": result.voxels,
        "reduced_deviance": result.reduced_deviance,
        "fwhm": result.fwhm,
        "principal_fwhm": result.principal_fwhm,
        "tilt": result.tilt,
        "bead_diameter": result.bead_diameter,
        "bead_model": "variance",
        "beads": beads,
    }


def _plain(value: Any) -> Any:
    """Return ``value`` in the types of strict JSON, which has no NaN."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _layout(value: Any, indent: str = "") -> str:
    """Indent the outer two levels, so that each kernel and each bead has one line."""
    inner = indent + "  "
    if isinstance(value, dict) and len(indent) < 4:
        lines, brackets = [f"{json.dumps(k)}: {_layout(v, inner)}" for k, v in value.items()], "{}"
    elif isinstance(value, list) and value and isinstance(value[0], dict | str):
        lines, brackets = [json.dumps(each) for each in value], "[]"
    else:
        return json.dumps(value)
    return brackets[0] + ",".join(f"\n{inner}{line}" for line in lines) + f"\n{indent}{brackets[1]}"


def read_psf(path: PathLike) -> PSFFile:
    """Read a ``psf.json``, or the one in a folder. Unknown keys are ignored."""
    file = Path(path) / "psf.json" if Path(path).is_dir() else Path(path)
    document = _load(file)
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f'{file} is no PSF model: its "format" must be "{FORMAT}"')
    version = document.get("version")
    if isinstance(version, int | float) and version > VERSION:
        raise InputError(
            f"{file} has format version {version}, and this splitpsf reads up to version "
            f"{VERSION}: upgrade splitpsf"
        )
    try:
        return _parse(document)
    except InputError as error:
        raise InputError(f"{file} is damaged: {error}. Restore it, or calibrate again.") from error


def _load(file: Path) -> Any:
    try:
        with file.open("rb") as stream:
            content = stream.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"{file} cannot be read ({error.strerror}): check the path") from error
    remedy = "give the psf.json that calibrate wrote"
    # Only free text can hold letters beyond ASCII, so an editor's code page does no harm.
    text = content.decode(json.detect_encoding(content), "replace")
    # Counting a key spares the seconds and the gigabyte that parsing would take.
    if text.count('"weight"') > _MOST_KERNELS:
        raise InputError(
            f"{file} holds more than the limit of {_MOST_KERNELS:,} kernels: {remedy}, or "
            "calibrate with fewer --kernels"
        )
    if len(content) > _LARGEST_FILE:
        raise InputError(f"{file} is over the limit of {_LARGEST_FILE:,} bytes: {remedy}")
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{file} is damaged or is not JSON ({error}): {remedy}") from error


def _parse(document: dict[str, Any]) -> PSFFile:
    for key, known in (("version", [VERSION]), ("unit", ["um"]), ("axes", ["zyx", "yx", "x"])):
        if (value := _entry(document, key)) not in known or value is True:
            raise InputError(f'"{key}" must be {json.dumps(known[0])}, not {json.dumps(value):.40}')
    axes = (len(document["axes"]),)
    kernels = _entry(document, "kernels")
    if not isinstance(kernels, list) or not kernels:
        raise InputError('"kernels" must be a list of at least one kernel')
    weights = np.array([_numbers(kernel, "weight", (), above=0) for kernel in kernels])
    centers = [_numbers(kernel, "center", axes) for kernel in kernels]
    sigmas = [_numbers(kernel, "sigma", axes, above=_SHORTEST) for kernel in kernels]
    if abs(weights.sum() - 1) > 1e-3:
        raise InputError(f"the weights sum to {weights.sum():.6g}, not 1")

    entry = document.get("calibration") or {}
    if not isinstance(entry, dict):
        raise InputError('"calibration" must be an object')
    size = window = camera = None
    if entry.get("voxel_size") is not None:
        size = _numbers(entry, "voxel_size", axes, above=_SHORTEST)
    if entry.get("window") is not None:
        window = _numbers(entry, "window", (*axes, 2))
        if (window[:, 0] > window[:, 1]).any():
            raise InputError('"window" must give the lower offset first')
    if (stated := entry.get("camera")) is not None:
        offset, gain = (_numbers(stated, key, (), most=math.inf) for key in ("offset", "gain"))
        camera = Camera(float(offset), float(gain))
    psf = GaussianMixture(weights, centers, sigmas)
    if document.get("field") is not None:
        psf = _varying(document["field"], axes)
    return PSFFile(psf, size, window, camera, entry)


def _varying(entry: Any, axes: tuple[int]) -> VaryingMixture:
    shape = np.array(_entry(entry, "weights"), dtype=object).shape
    if len(shape) != 3 or shape[2] > _MOST_KERNELS or shape[0] * shape[1] > _MOST_NODES:
        raise InputError(
            f'"weights" of "field" must be rows × columns × kernels, of up to {_MOST_NODES} nodes'
        )
    return VaryingMixture(
        _numbers(entry, "weights", shape),
        _numbers(entry, "centers", (shape[2], *axes)),
        _numbers(entry, "sigmas", (shape[2], *axes), above=_SHORTEST),
        _numbers(entry, "extent", (2,), above=_SHORTEST),
    )


def _entry(parent: Any, key: str) -> Any:
    if not isinstance(parent, dict) or key not in parent:
        raise InputError(f'the key "{key}" is missing')
    return parent[key]


def _numbers(
    parent: Any, key: str, shape: tuple[int, ...], above: float = -math.inf, most: float = _LONGEST
) -> Array:
    """Return an entry that must be JSON numbers of this shape; NumPy would take text as well."""
    values = np.array(_entry(parent, key), dtype=object)
    shown = f"{json.dumps(parent[key]):.60}"
    if values.shape != shape or any(type(value) not in (int, float) for value in values.flat):
        wanted = " × ".join(map(str, shape)) + " numbers" if shape else "a number"
        raise InputError(f'"{key}" must be {wanted}, not {shown}')
    if not all(above < value and abs(value) < min(most, 1e300) for value in values.flat):
        sign = "positive and " if above >= 0 else ""
        raise InputError(f'"{key}" must be {sign}of a plausible size, not {shown}')
    return values.astype(float)
