"""Photon counts for a stream of frames, from one camera estimate."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from splitpsf._checks import Array
from splitpsf.camera.choice import NoiseModel
from splitpsf.camera.counts import to_counts
from splitpsf.camera.inspection import SAMPLE_VOXELS
from splitpsf.errors import InputError
from splitpsf.optics import Camera


@dataclass(frozen=True, eq=False)
class FrameCounts:
    """Frames as masked arrays of counts, and their noise model."""

    frames: Iterator[Array]
    noise: NoiseModel
    notes: tuple[str, ...]


def frame_counts(
    frames: Iterable[Array],
    *,
    offset: float | None = None,
    gain: float | None = None,
    significant_bits: int | None = None,
    fallback: Camera | None = None,
) -> FrameCounts:
    """Estimate the camera from the first frames, and convert every frame as it is read.

    ``fallback`` is used if the noise of those frames does not reveal the camera.
    """
    stream, first = iter(frames), []
    for frame in stream:
        first.append(frame)
        if len(first) * frame.size >= SAMPLE_VOXELS:
            break
    if not first:
        raise InputError("frames is empty")
    sample = np.concatenate([each.reshape(-1, *np.atleast_2d(each).shape[-2:]) for each in first])
    estimate = partial(to_counts, sample, significant_bits=significant_bits)
    notes = (counts := estimate(offset=offset, gain=gain)).notes
    if not counts.trusted and fallback is not None and offset is None and gain is None:
        counts = estimate(offset=fallback.offset, gain=fallback.gain)
        notes = (
            "The noise does not reveal the camera, so that of the PSF's calibration is used "
            f"(offset {fallback.offset:.5g}, gain {fallback.gain:.3g}). Give --offset and --gain "
            "if it differs.",
            *counts.notes,
        )
    ceiling = sample[counts.saturated].min() if counts.saturated.any() else np.inf
    if sample.dtype.kind in "iu":
        ceiling = min(ceiling, np.iinfo(sample.dtype).max)
    share = np.mean(~counts.valid & ~counts.saturated, axis=0).reshape(first[0].shape[-2:])

    def convert(frame: Array) -> Array:
        known = np.isfinite(photons := counts.noise.counts(frame))
        ignored = (share > 0.5) | ~known | (frame >= ceiling)
        return np.ma.masked_array(np.where(known, np.maximum(photons, 0), 0), ignored)

    return FrameCounts(map(convert, itertools.chain(first, stream)), counts.noise, notes)
