"""The file ``psf.json``."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from splitpsf import __version__
from splitpsf._checks import Array, finite, per_axis, positive
from splitpsf.errors import InputError
from splitpsf.io.atomic import PathLike, staged_outputs
from splitpsf.optics import Camera, GaussianMixture, Grid
from splitpsf.problems.calibration import Calibration

FORMAT, VERSION = "splitpsf-psf", 1
_LARGEST_FILE = 100_000_000


@dataclass(frozen=True, eq=False)
class PSFFile:
    """What a ``psf.json`` holds. A model that was not calibrated has None for all but ``psf``.

    Attributes
    ----------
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
    model: Calibration | GaussianMixture,
    *,
    provenance: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> None:
    """Write a calibration, or a bare mixture, as ``psf.json``."""
    psf = model.psf if isinstance(model, Calibration) else model
    document: dict[str, Any] = {
        "format": FORMAT,
        "version": VERSION,
        "unit": "um",
        "axes": "zyx"[-psf.ndim :],
    }
    document["kernels"] = [
        {"weight": weight, "center": center, "sigma": sigma}
        for weight, center, sigma in zip(psf.weights, psf.centers, psf.sigmas)
    ]
    if isinstance(model, Calibration):
        document["calibration"] = _calibration_entry(model)
    document["provenance"] = {"splitpsf": __version__, **(provenance or {})}
    with staged_outputs([path], overwrite=overwrite) as (temporary,):
        temporary.write_text(_layout(_plain(document)) + "\n", encoding="ascii")


def _calibration_entry(result: Calibration) -> dict[str, Any]:
    return {
        "method": result.method,
        "penalty": result.fit.penalty,
        "voxel_size": result.voxel_size,
        "window": result.window,
        "camera": {"offset": result.camera.offset, "gain": result.camera.gain},
        "gaussian": {"sigma": result.gaussian.psf.sigmas[0], "deviance": result.gaussian.deviance},
        "deviance": result.fit.deviance,
        "reduced_deviance": result.reduced_deviance,
        "fwhm": result.fwhm,
        "bead_diameter": result.bead_diameter,
        "beads": [
            {
                "position": b.position,
                "photons": b.photons,
                "background": b.background,
                "stack": b.stack,
            }
            for b in result.used
        ],
        "warnings": result.notes,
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
    try:
        with file.open("rb") as stream:
            content = stream.read(_LARGEST_FILE)
    except OSError as error:
        raise InputError(f"{file} cannot be read: {error.strerror}") from error
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{file} is not whole JSON ({error}). Give the psf.json that calibrate wrote."
        ) from error
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f'{file} is no PSF model: its "format" must be "{FORMAT}"')
    version = document.get("version")
    if type(version) not in (int, float) or not version >= 1:
        raise InputError(f'{file} is damaged: its "version" is {version!r}')
    if version > VERSION:
        raise InputError(
            f"{file} has format version {version}, and this splitpsf reads up to {VERSION}: upgrade it"
        )
    try:
        return _parse(document)
    except KeyError as error:
        raise InputError(
            f"{file} is damaged: the key {error} is missing. Calibrate again."
        ) from error
    except (TypeError, AttributeError) as error:
        raise InputError(
            f"{file} is damaged: an entry has the wrong type. Calibrate again."
        ) from error
    except InputError as error:
        raise InputError(f"{file} is damaged: {error}. Calibrate again.") from error


def _parse(document: dict[str, Any]) -> PSFFile:
    if document["unit"] != "um":
        raise InputError(f'"unit" must be "um", not {document["unit"]!r}')
    weights, centers, sigmas = (
        finite(key, [k[key] for k in document["kernels"]]) for key in ("weight", "center", "sigma")
    )
    psf = GaussianMixture(weights, centers, sigmas)
    if sigmas.shape != centers.shape or document["axes"] != "zyx"[-psf.ndim :]:
        raise InputError(f'"axes" is {document["axes"]!r}, which each center and sigma must follow')
    if abs(weights.sum() - 1) > 1e-3:
        raise InputError(f"the weights sum to {weights.sum():.6g}, not 1")
    entry = document.get("calibration") or {}
    size, window, camera = (entry.get(key) for key in ("voxel_size", "window", "camera"))
    if window is not None and (window := finite("window", window)).shape != (psf.ndim, 2):
        raise InputError('"window" must hold two offsets for each axis')
    return PSFFile(
        psf,
        None if size is None else per_axis("voxel_size", positive("voxel_size", size), psf.ndim),
        window,
        None if camera is None else Camera(camera["offset"], camera["gain"]),
        entry,
    )
