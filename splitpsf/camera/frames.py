"""Photon counts for a stream of frames, from one camera estimate."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from splitpsf._checks import Array
from splitpsf.camera.counts import to_counts
from splitpsf.errors import InputError
from splitpsf.optics import Camera

_SAMPLE_VOXELS = 2_000_000


@dataclass(frozen=True, eq=False)
class FrameCounts:
    """Frames as masked arrays of photons, each raised by ``read_variance`` as in ``Counts``."""

    frames: Iterator[Array]
    read_variance: float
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
        if len(first) * frame.size >= _SAMPLE_VOXELS:
            break
    if not first:
        raise InputError("frames is empty")
    sample = np.concatenate(
        [frame.reshape(-1, *np.atleast_2d(frame).shape[-2:]) for frame in first]
    )
    counts = to_counts(sample, offset=offset, gain=gain, significant_bits=significant_bits)
    notes = counts.notes
    if not counts.trusted and fallback is not None and offset is None and gain is None:
        counts = to_counts(
            sample, offset=fallback.offset, gain=fallback.gain, significant_bits=significant_bits
        )
        notes = (
            "The noise does not reveal the camera, so that of the PSF's calibration is used "
            f"(offset {fallback.offset:.5g}, gain {fallback.gain:.3g}). Give --offset and --gain "
            "if it differs.",
            *counts.notes,
        )
    ceiling = sample[counts.saturated].min() if counts.saturated.any() else np.inf
    if sample.dtype.kind in "iu":
        ceiling = min(ceiling, np.iinfo(sample.dtype).max)
    defective = (
        np.mean(~counts.valid & ~counts.saturated, axis=0).reshape(first[0].shape[-2:]) > 0.5
    )

    def convert(frame: Array) -> Array:
        photons = counts.camera.to_photons(frame) + counts.read_variance
        ignored = defective | ~np.isfinite(photons) | (frame >= ceiling)
        return np.ma.masked_array(
            np.where(np.isfinite(photons), np.maximum(photons, 0), 0), ignored
        )

    return FrameCounts(map(convert, itertools.chain(first, stream)), counts.read_variance, notes)
