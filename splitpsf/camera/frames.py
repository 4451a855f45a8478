"""Photon counts for a stream of frames, from one look at the first of them."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from splitpsf._checks import Array, real_array
from splitpsf.camera.choice import NoiseModel, choose_camera
from splitpsf.camera.excess import excess_factor, excess_note, with_read_noise
from splitpsf.camera.flicker import flickering
from splitpsf.camera.inspection import SAMPLE_VOXELS, inspect
from splitpsf.camera.maps import CameraMaps
from splitpsf.camera.transfer import Noise, describe_noise, survey
from splitpsf.errors import InputError
from splitpsf.optics import Camera

# So many planes show a pixel of twice the usual noise, if they are no more than so many voxels.
_WATCHED_PLANES, _WATCHED_VOXELS = 100, 1 << 25


@dataclass(frozen=True, eq=False)
class FrameCounts:
    """Frames of counts, masked where they are to be ignored, and their noise model.

    Attributes
    ----------
    read_variance
        That of each pixel, if a map gave it. It is not in the counts, which may then be negative.
    photons_per_count
        Over 1 if the noise exceeds what the given gain explains.
    """

    frames: Iterator[Array]
    noise: NoiseModel
    notes: tuple[str, ...]
    read_variance: Array | None = None
    photons_per_count: float = 1.0


class _Look(NamedTuple):
    """What `inspect` finds."""

    valid: Array
    saturated: Array
    noise: Noise
    notes: list[str]


def frame_counts(
    frames: Iterable[Array],
    *,
    offset: float | None = None,
    gain: float | None = None,
    significant_bits: int | None = None,
    fallback: Camera | None = None,
    maps: CameraMaps | None = None,
    falloff: float = 0.0,
) -> FrameCounts:
    """Estimate the camera and its bad pixels from the first frames, and convert each as it is read.

    ``fallback`` is used if their noise does not reveal the camera. ``falloff`` is the share of a
    spot's brightest pixel that the adjacent ones get, which tells noisy pixels from emitters.
    """
    Camera(offset or 0.0, 1.0 if gain is None else gain)
    stream, maps = iter(frames), maps or CameraMaps()
    first, planes, sample = _first(stream)
    usable, look = maps.usable(planes.shape[1:]), _look(sample, significant_bits)
    ceiling = sample[look.saturated].min() if look.saturated.any() else np.inf
    if sample.dtype.kind in "iu":
        ceiling = min(ceiling, np.iinfo(sample.dtype).max)
    notes = [note for note in look.notes if "hot or dead" not in note]
    offset, gain, shift, scale = _evened(maps, usable, look.noise, offset, gain)
    even = sample
    if maps.offset is not None or maps.gain is not None:
        even = np.where(usable & ~look.saturated, (sample - shift) * scale, np.nan)
        look = _look(even, None)._replace(saturated=look.saturated)
    variance = None if maps.variance is None else np.where(usable, maps.variance, 0) * scale**2
    mapped = 0.0 if variance is None else float(variance[look.valid.any(axis=0)].mean())
    noise = _in_planes(even, look) if first[0].size == planes[0].size else look.noise
    model, factor, said = _noise_model(noise, offset, gain, mapped, fallback)
    zero, rate = shift + model.zero / scale, scale / model.camera.gain
    variance = None if variance is None else variance / model.camera.gain**2
    bad = np.mean(~look.valid & ~look.saturated, axis=0) > 0.5
    if look.noise.line is not None:
        bad |= flickering(_counts(planes, zero, rate, variance), falloff)
    if hot := np.count_nonzero(bad & usable & np.isfinite(sample).any(axis=0)):
        notes.append(f"Pixels that are hot, dead or blank are left out: {hot:,}.")
    bad, lowest = bad | ~usable, 0 if variance is None else -np.inf

    def convert(frame: Array) -> Array:
        counts, ignored = _counts(frame, zero, rate), bad | (frame >= ceiling)
        if frame.dtype.kind == "f":
            ignored |= ~np.isfinite(counts)
        counts, ignored = np.fmax(counts, lowest).reshape(frame.shape), ignored.reshape(frame.shape)
        return np.ma.masked_array(counts, ignored) if ignored.any() else counts

    converted = map(convert, itertools.chain(_emptied(first), stream))
    return FrameCounts(converted, model, (*said, *notes), variance, factor)


def _first(stream: Iterator[Array]) -> tuple[list[Array], Array, Array]:
    """Return the first frames, their planes, and those of them that are to show the noise."""
    first = []
    for frame in stream:
        first.append(real_array("frames", frame))
        voxels, area = len(first) * frame.size, int(np.prod(frame.shape[-2:]))
        if voxels >= max(SAMPLE_VOXELS, min(_WATCHED_PLANES * area, _WATCHED_VOXELS)):
            break
    if not first:
        raise InputError("frames is empty")
    each = [frame.reshape(-1, *np.atleast_2d(frame).shape[-2:]) for frame in first]
    planes = np.concatenate(each) if len(each) > 1 else each[0]
    sample = planes[: max(len(each[0]), SAMPLE_VOXELS // 2 // planes[0].size)]
    return first, planes[: max(1, _WATCHED_VOXELS // planes[0].size)], sample


def _emptied(frames: list[Array]) -> Iterator[Array]:
    frames.reverse()
    while frames:
        yield frames.pop()


def _look(sample: Array, bits: int | None) -> _Look:
    stack = sample.squeeze()
    # Infinite voxels turn their neighbours' differences into NaN, which is how they are skipped.
    with np.errstate(invalid="ignore"):
        valid, saturated, noise, notes = inspect(stack[(np.newaxis,) * (3 - stack.ndim)], bits)
    return _Look(valid.reshape(sample.shape), saturated.reshape(sample.shape), noise, notes)


def _in_planes(sample: Array, look: _Look) -> Noise:
    """Measure a movie's noise within its frames: differences in time do not cancel blinking."""
    if look.noise.line is None or len(sample) < 3:
        return look.noise
    planes = np.where(look.valid, sample, np.nan)[:, np.newaxis]
    with np.errstate(invalid="ignore"):
        noise = describe_noise(planes, survey(planes))
    return look.noise if noise.fault else noise


def _counts(grey: Array, zero: Array, rate: Array, more: Array | None = None) -> Array:
    counts = np.subtract(grey, zero, dtype=np.result_type(grey.dtype, np.float32))
    counts = np.multiply(counts, rate, dtype=np.float32)
    return counts if more is None else np.add(counts, more, out=counts)


def _evened(
    maps: CameraMaps, usable: Array, noise: Noise, offset: float | None, gain: float | None
) -> tuple[float | None, float | None, Array, Array]:
    """Return one offset and gain, and the shift and then the scale that give them to each pixel."""
    dark, scale = np.zeros(()), np.ones(())
    if maps.gain is not None:
        gain = float(np.median(maps.gain[usable]))
        scale = gain / np.where(usable, maps.gain, gain)
    if maps.offset is not None:
        offset = float(np.median(maps.offset[usable]))
        dark = np.where(usable, maps.offset, offset)
    elif maps.gain is not None:
        dark = np.array(choose_camera(noise, offset, gain)[0].camera.offset)
    return offset, gain, dark - np.median(dark[usable] if dark.ndim else dark) / scale, scale


def _noise_model(
    noise: Noise, offset: float | None, gain: float | None, mapped: float, fallback: Camera | None
) -> tuple[NoiseModel, float, list[str]]:
    """Return the model, the photons a count, and notes. ``mapped`` is a known read variance."""
    factor = 1.0 if gain is None else excess_factor(noise, offset, gain, mapped)
    model, trusted, notes = choose_camera(noise, offset, gain and gain * factor)
    if not trusted and fallback is not None and offset is None and gain is None:
        model, _, notes = choose_camera(noise, fallback.offset, fallback.gain)
        note = (
            "The noise does not reveal the camera, so that of the PSF's calibration is used "
            f"(offset {fallback.offset:.5g}, gain {fallback.gain:.3g}). Give --offset and --gain "
            "if it differs."
        )
        return model, 1.0, [note, *notes]
    if offset is None:
        # An estimated offset has absorbed the read noise, which the map now accounts for.
        camera = model.camera
        model = NoiseModel(replace(camera, offset=camera.offset + mapped / camera.gain))
    elif (allowing := with_read_noise(model, noise, mapped)) != model:
        model, notes = allowing, [note for note in notes if "read noise" not in note]
        if model.read_variance:
            notes.append(
                "The background is noisier than its photons explain. This is allowed for, as read "
                f"noise of {factor * model.read_variance**0.5:.2g} photons."
            )
    return model, factor, [excess_note(factor, gain), *notes] if gain and factor > 1 else notes
