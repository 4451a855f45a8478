"""Photon counts from grey values, with the camera estimated where it is not known."""

from dataclasses import dataclass
from types import EllipsisType

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from splitpsf._checks import Array, float_type, real_array, whole_number
from splitpsf.camera.choice import NoiseModel, choose_camera
from splitpsf.camera.inspection import inspect
from splitpsf.errors import InputError
from splitpsf.optics.camera import Camera


@dataclass(frozen=True, eq=False)
class Counts:
    """A stack with what is needed to read it as Poisson counts.

    Attributes
    ----------
    grey
        The input, not copied.
    camera
        The given or estimated camera. An estimated offset includes the read noise.
    valid
        False on saturated, NaN, infinite, hot, dead and blank voxels.
    saturated
        True where the detector was at its ceiling.
    estimated
        False if both offset and gain were given.
    trusted
        False if a fallback was used: photons are on an arbitrary scale, or not Poisson.
    notes
        Warnings for the user, as whole sentences.
    background
        The typical background of `photons`.
    read_variance
        Photons that `photons` adds to every voxel to absorb read noise. It is zero unless the
        offset was given. `noise` adds it to a background, and takes it off again.
    """

    grey: Array
    camera: Camera
    valid: Array
    saturated: Array
    estimated: bool
    trusted: bool
    notes: tuple[str, ...]
    background: float = 0.0
    read_variance: float = 0.0

    @property
    def noise(self) -> NoiseModel:
        """The camera together with its read noise."""
        return NoiseModel(self.camera, self.read_variance)

    def photons(
        self, region: tuple[slice, ...] | slice | EllipsisType = ..., dtype: DTypeLike = np.float64
    ) -> Array:
        """Return the finite, non-negative photon counts of a region, as a new array.

        Saturated voxels keep their value. Other invalid ones get the mean of their usable
        neighbours, or the background if they have none.

        Parameters
        ----------
        region
            One slice for each leading axis; the whole stack by default.
        dtype
            float32 or float64.
        """
        slices = () if region is ... else region if isinstance(region, tuple) else (region,)
        if len(slices) > self.grey.ndim or not all(isinstance(s, slice) for s in slices):
            raise InputError(f"region must be at most {self.grey.ndim} slices, not {region!r}")
        slices += (slice(None),) * (self.grey.ndim - len(slices))
        zero = np.float64(self.noise.zero)
        photons = np.empty(self.grey[slices].shape, float_type(dtype))
        np.subtract(self.grey[slices], zero, out=photons)
        photons /= self.camera.gain

        holes = np.unravel_index(np.flatnonzero(~self.valid[slices]), photons.shape)
        index = [np.arange(n)[s][hole] for n, s, hole in zip(self.grey.shape, slices, holes)]
        total, count = np.zeros((2, holes[0].size))
        for axis, length in enumerate(self.grey.shape):
            for step in (-1, 1):
                moved = np.clip(index[axis] + step, 0, length - 1)
                neighbour = (*index[:axis], moved, *index[axis + 1 :])
                usable = self.valid[neighbour] | self.saturated[neighbour]
                total += np.where(usable, self.grey[neighbour] - zero, 0) / self.camera.gain
                count += usable
        fill = np.where(count > 0, total / np.maximum(count, 1), self.background)
        photons[holes] = np.where(self.saturated[slices][holes], photons[holes], fill)
        return np.maximum(photons, 0, out=photons)


def to_counts(
    grey: ArrayLike,
    *,
    offset: float | None = None,
    gain: float | None = None,
    significant_bits: int | None = None,
) -> Counts:
    """Find the camera of a stack, and the voxels that a fit must leave out.

    What is not given comes from a line through local variance against local mean. Where the
    noise is clipped, smoothed or absent, a fallback is used and stated in the notes.

    Parameters
    ----------
    grey
        Real values on one to three axes, ordered z, y, x.
    offset, gain
        As in ``grey = offset + gain × detected photons``. Given values are always used.
    significant_bits
        The depth of the digitiser, if the file states it. It helps to recognise saturation.

    Raises
    ------
    InputError
        If the stack is constant or has no finite value.
    """
    grey = real_array("grey", grey)
    if not 1 <= grey.ndim <= 3 or not grey.size:
        raise InputError(
            f"grey must have 1 to 3 axes and some voxels, but has shape {grey.shape}: "
            "choose one channel and one time"
        )
    given = Camera(0.0 if offset is None else offset, 1.0 if gain is None else gain)
    offset, gain = None if offset is None else given.offset, None if gain is None else given.gain
    if significant_bits is not None:
        significant_bits = whole_number("significant_bits", significant_bits)
    stack = grey.squeeze()
    stack = stack[(np.newaxis,) * (3 - stack.ndim)]
    # Infinite voxels turn their neighbours' differences into NaN, which is how they are skipped.
    with np.errstate(invalid="ignore"):
        valid, saturated, noise, notes = inspect(stack, significant_bits)
    model, trusted, camera_notes = choose_camera(noise, offset, gain)
    return Counts(
        grey=grey,
        camera=model.camera,
        valid=valid.reshape(grey.shape),
        saturated=saturated.reshape(grey.shape),
        estimated=offset is None or gain is None,
        trusted=trusted,
        notes=(*camera_notes, *notes),
        background=max(float(model.counts(noise.background)), 0.0),
        read_variance=model.read_variance,
    )
