"""Choose a camera from what was given and what the noise shows, and say where they differ."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from splitpsf._checks import Array
from splitpsf.camera.transfer import SIGNIFICANT, Noise
from splitpsf.optics.camera import Camera

_REMEDY = "Use the camera's raw data if you have them."
_VAGUE_GAIN = 0.07  # A larger relative error would show in the photon numbers that users compare.
_WRONG_GAIN = 1.5  # A factor between a datasheet's tolerance and the 2 of an EM camera.
# Shares of the background: clipping that biases a fit, clipping that a user should know of, noise
# in excess that is worth absorbing, and missing noise that no error of the gain explains.
_CLIPPED, _LOST, _NOISIER, _QUIETER = 0.005, 0.03, 0.1, 0.5


@dataclass(frozen=True)
class NoiseModel:
    """Photons plus read noise are about Poisson once the read variance is added to them."""

    camera: Camera
    read_variance: float = 0.0

    @property
    def zero(self) -> float:
        """The grey value of no count."""
        return self.camera.offset - self.camera.gain * self.read_variance

    def counts(self, grey: ArrayLike) -> Array:
        return self.level(self.camera.to_photons(grey))

    def level(self, photons: Any) -> Any:
        """Return the counts of a background in photons. None stays None."""
        return None if photons is None else photons + self.read_variance

    def photons(self, level: Any) -> Any:
        """Return the photons of a background that was fitted to counts."""
        return level - self.read_variance


def choose_camera(
    noise: Noise, offset: float | None, gain: float | None
) -> tuple[NoiseModel, bool, list[str]]:
    """Return the noise model, whether to trust it, and notes."""
    camera = _completed(noise, offset, gain)
    trusted = noise.line is not None and (not noise.fault or gain is not None)
    notes = [_fallback(noise, camera, gain) if not trusted else _vague_gain(noise, camera, gain)]
    notes.append(_wrong_gain(noise, offset, gain))
    model = NoiseModel(camera, 0.0 if offset is None else _read_variance(noise, camera, gain))
    if offset is not None and (model.read_variance or not any(notes)):
        notes.append(_wrong_offset(noise, model))
    return model, trusted, [note for note in (*notes, _lost_light(noise, model)) if note]


def _completed(noise: Noise, offset: float | None, gain: float | None) -> Camera:
    own, line = noise.camera, noise.line
    if gain is not None:
        zero = noise.background - noise.variance / gain if line and gain != own.gain else own.offset
        return Camera(zero if offset is None else offset, gain)
    if offset is None:
        return own
    # With little read noise the background alone gives the gain, more precisely than the line.
    direct = _gain_of_background(noise, offset)
    fits = line is not None and abs(direct - own.gain) < 2 * line.slope_error
    return Camera(offset, direct if fits else own.gain)


def _gain_of_background(noise: Noise, offset: float) -> float:
    return noise.variance / (noise.background - offset) if noise.background > offset else np.inf


def _read_variance(noise: Noise, camera: Camera, gain: float | None) -> float:
    photons, level = camera.to_photons(noise.values), float(camera.to_photons(noise.background))
    shortfall = noise.variance / camera.gain**2 - level if noise.line else 1 - float(photons.min())
    clipped = np.maximum(-photons, 0).mean() > _CLIPPED * level or level <= 0
    noisier = noise.line and gain is None and shortfall > _NOISIER * level
    return max(shortfall, 0.0) if clipped or noisier else 0.0


def _fallback(noise: Noise, camera: Camera, gain: float | None) -> str:
    if gain is not None:
        return (
            f"The stack {noise.fault}. The given gain is used with offset {camera.offset:.4g}, "
            f"but deviances and uncertainties assume Poisson noise. {_REMEDY}"
        )
    return (
        f"The stack {noise.fault}. As a fallback, gain {camera.gain:.3g} and offset "
        f"{camera.offset:.4g} are used to weigh its voxels, so photon numbers and deviances "
        f"are on an arbitrary scale. {'Give the gain if you know it.' if noise.line else _REMEDY}"
    )


def _vague_gain(noise: Noise, camera: Camera, gain: float | None) -> str:
    from_line = gain is None and camera.gain == noise.camera.gain
    error = noise.line.slope_error / camera.gain if noise.line and from_line else 0
    return (error > _VAGUE_GAIN) * (
        f"Few voxels show the gain, so its estimate of {camera.gain:.3g}, and with it every "
        f"photon number, is uncertain by {error:.0%}. Give the gain if you know it."
    )


def _wrong_gain(noise: Noise, offset: float | None, gain: float | None) -> str:
    if (line := noise.line) is None or gain is None:
        return ""
    least, most = (line.slope + sign * SIGNIFICANT * line.slope_error for sign in (-1, 1))
    if noise.fault and offset is not None:
        most = min(most, _gain_of_background(noise, offset))
    return (not least / _WRONG_GAIN < gain < most * _WRONG_GAIN) * (
        f"The given gain of {gain:g} is used, but the noise suggests about "
        f"{min(noise.camera.gain, most):.3g} grey values per photon. Check the offset, and that "
        "the gain is not in electrons per grey value; EM gain doubles what the noise shows."
    )


def _wrong_offset(noise: Noise, model: NoiseModel) -> str:
    offset, gain = model.camera.offset, model.camera.gain
    if model.read_variance:
        return (
            f"At the given offset of {offset:g} the background is too dark for its noise, and "
            f"{np.mean(noise.values < offset):.0%} of the voxels are negative. To absorb this as "
            f"read noise, {model.read_variance:.3g} photons are added to every voxel and to the "
            "background."
        )
    level, suggested = (noise.background - offset) / gain, noise.background - noise.variance / gain
    return bool(noise.line and (suggested - offset) / gain > max(_QUIETER * level, 1)) * (
        f"The given offset of {offset:g} is used, but the background is too quiet for the "
        f"{level:.3g} photons that it leaves. The noise suggests an offset near {suggested:.4g}."
    )


def _lost_light(noise: Noise, model: NoiseModel) -> str:
    counts, level = model.counts(noise.values), float(model.counts(noise.background))
    lost = float(np.maximum(-counts, 0).mean())
    return (lost > _LOST * max(level, 1 / 3)) * (
        f"The background is so dark that {np.mean(counts < 0):.0%} of the voxels "
        f"fall below zero photons. They count as zero, which raises it by {lost:.2g} photons."
    )
