"""Photon counts from grey values, with the camera estimated where it is not known."""

from dataclasses import dataclass
from types import EllipsisType

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from splitpsf._checks import Array, float_type, real_array, whole_number
from splitpsf.camera import defects
from splitpsf.camera.transfer import Noise, describe_noise, survey
from splitpsf.errors import InputError
from splitpsf.optics.camera import Camera

__all__ = ["Counts", "to_counts"]

_WHOLE_STACK_VOXELS = 2_000_000
_BLOCK_VOXELS = 32**3
_BRIGHT_BLOCKS = 24
_SPREAD_BLOCKS = 8
_REMEDY = "Use the camera's raw data if you have them."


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
        offset was given; add it to any background that is stated relative to that offset.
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
        zero = np.float64(self.camera.offset - self.camera.gain * self.read_variance)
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
    grey = _checked(grey)
    given = Camera(0.0 if offset is None else offset, 1.0 if gain is None else gain)
    offset, gain = None if offset is None else given.offset, None if gain is None else given.gain
    if significant_bits is not None:
        significant_bits = whole_number("significant_bits", significant_bits)
    stack = grey.squeeze()
    stack = stack[(np.newaxis,) * (3 - stack.ndim)]
    # Infinite voxels turn their neighbours' differences into NaN, which is how they are skipped.
    with np.errstate(invalid="ignore"):
        valid, saturated, noise, notes = _inspect(stack, significant_bits)
    camera, read_variance, trusted, camera_notes = _choose_camera(noise, offset, gain)
    return Counts(
        grey=grey,
        camera=camera,
        valid=valid.reshape(grey.shape),
        saturated=saturated.reshape(grey.shape),
        estimated=offset is None or gain is None,
        trusted=trusted,
        notes=(*camera_notes, *notes),
        background=max(float(camera.to_photons(noise.background)) + read_variance, 0.0),
        read_variance=read_variance,
    )


def _checked(grey: ArrayLike) -> Array:
    array = real_array("grey", grey)
    if not 1 <= array.ndim <= 3 or not array.size:
        raise InputError(
            f"grey must have 1 to 3 axes and some voxels, but has shape {array.shape}: "
            "choose one channel and one time"
        )
    return array


def _inspect(stack: Array, significant_bits: int | None) -> tuple[Array, Array, Noise, list[str]]:
    """Return the valid and the saturated voxels, the noise of the former, and notes."""
    readable = _finite_voxels(stack)
    notes = []
    if missing := stack.size - np.count_nonzero(readable):
        notes.append(f"Voxels that are NaN or infinite are left out: {missing:,}.")
    blocks = _sample_blocks(stack)
    sample = _gather(stack, blocks, readable)
    if np.isnan(sample).all():
        raise InputError("the stack is nearly all NaN or infinite: crop it to the measured part")
    if (blank := defects.blank_level(sample)) is not None:
        readable &= stack != blank
        sample[sample == blank] = np.nan
        notes.append(
            f"Voxels of grey value {blank:g}, far below all others, are left out as dead or "
            f"blank: {stack.size - missing - np.count_nonzero(readable):,}."
        )
    levels = survey(sample)
    spikes = defects.find_spikes(stack, levels.noise)
    stuck = defects.find_stuck_pixels(stack, levels.noise)

    # Defects distort the noise, and the noise decides what is a defect. Start from a background
    # of four photons, and measure again if the result uncovers more.
    unit = levels.noise or 1.0
    camera = Camera(levels.median - 2 * unit, unit / 2)
    valid = readable.copy()
    single, pixels = (kind.defects(camera, levels.median) for kind in (spikes, stuck))
    valid[single] = valid[:, pixels[0], pixels[1]] = False
    pile = defects.saturation_level(stack, valid, levels, significant_bits=significant_bits)
    for _ in range(2):
        sample = _gather(stack, blocks, valid)
        if pile:
            sample[sample >= pile[0]] = np.nan
        noise = describe_noise(sample, levels)
        single, pixels = (kind.defects(noise.camera, noise.background) for kind in (spikes, stuck))
        uncovered = valid[single].any() or valid[:, pixels[0], pixels[1]].any()
        np.copyto(valid, readable)
        valid[single] = valid[:, pixels[0], pixels[1]] = False
        if not uncovered:
            break
    if defective := np.count_nonzero(readable) - np.count_nonzero(valid):
        notes.append(f"Voxels of hot or dead pixels and cosmic rays are left out: {defective:,}.")

    saturated = np.zeros(stack.shape, bool)
    pile = defects.saturation_level(stack, valid, levels, significant_bits=significant_bits)
    # Without noise, symmetry alone makes up to eight voxels tie at a bead's top.
    if pile and (pile[1] > 8 or not noise.smooth):
        np.equal(stack, pile[0], out=saturated)
        saturated &= valid
        valid ^= saturated
        notes.append(
            f"{pile[1]:,} voxels are saturated at grey value {pile[0]:g} and are left out. "
            "Record with a shorter exposure or less light."
        )
    return valid, saturated, noise, notes


def _finite_voxels(stack: Array) -> Array:
    """Return the finite voxels of a stack that holds at least two distinct values."""
    finite = np.isfinite(stack) if stack.dtype.kind == "f" else np.ones(stack.shape, bool)
    if not finite.any():
        raise InputError("the stack holds only NaN or infinity: check how it was exported")
    first = stack[np.unravel_index(finite.argmax(), stack.shape)]
    if not any(((plane != first) & mask).any() for plane, mask in zip(stack, finite)):
        raise InputError(
            f"the stack is constant (every voxel is {first:g}), so it shows no bead: "
            "check the file and the channel"
        )
    return finite


def _sample_blocks(stack: Array) -> list[tuple[slice, ...]]:
    """Return all of a small stack; of a large one, its brightest spots and some background."""
    if stack.size <= _WHOLE_STACK_VOXELS:
        return [(slice(None),) * 3]
    depth = min(stack.shape[0], 32)
    height = min(stack.shape[1], int((_BLOCK_VOXELS / depth) ** 0.5))
    size = (depth, height, min(stack.shape[2], _BLOCK_VOXELS // (depth * height)))

    def around(center: tuple[int, ...]) -> tuple[slice, ...]:
        starts = np.clip(
            np.subtract(center, np.array(size) // 2), 0, np.subtract(stack.shape, size)
        )
        return tuple(slice(start, start + length) for start, length in zip(starts, size))

    # The lesser of two neighbours overlooks hot pixels.
    brightness = np.full(stack.shape[1:], -np.inf)[::2, :-1:2].copy()
    for plane in stack:
        np.fmax(brightness, np.minimum(plane[::2, :-1:2], plane[::2, 1::2]), out=brightness)
    blocks = []
    for _ in range(_BRIGHT_BLOCKS if brightness.size else 0):
        y, x = np.unravel_index(brightness.argmax(), brightness.shape)
        if brightness[y, x] == -np.inf:
            break
        column = stack[:, 2 * y, 2 * x : 2 * x + 2].min(axis=1)
        blocks.append(around((int(np.nan_to_num(column).argmax()), int(2 * y), int(2 * x))))
        reach_y, reach_x = size[1] // 2 - 2, size[2] // 2 - 2
        brightness[
            max(y - reach_y, 0) : y + max(reach_y, 1), max(x - reach_x, 0) : x + max(reach_x, 1)
        ] = -np.inf
    # Irrational strides spread the other blocks evenly, with no lattice to resonate with.
    for index in range(_SPREAD_BLOCKS):
        share = (0.5 + (index + 1) * np.array([0.8192, 0.6710, 0.5497])) % 1
        blocks.append(around(tuple((share * stack.shape).astype(int))))
    return blocks


def _gather(stack: Array, blocks: list[tuple[slice, ...]], valid: Array) -> Array:
    """Return the blocks as one array of four axes, with NaN on the voxels that are not valid."""
    return np.stack(
        [np.where(valid[block], stack[block].astype(float), np.nan) for block in blocks]
    )


def _choose_camera(
    noise: Noise, offset: float | None, gain: float | None
) -> tuple[Camera, float, bool, list[str]]:
    """Return the camera, the read variance to add, whether to trust them, and notes."""
    own, line, notes = noise.camera, noise.line, []
    variance = own.gain * (noise.background - own.offset)
    trusted = line is not None and (not noise.fault or gain is not None)
    if gain is not None and offset is not None:
        camera = Camera(offset, gain)
    elif gain is not None:
        zero = noise.background - variance / gain if line and gain != own.gain else own.offset
        camera = Camera(zero, gain)
    elif offset is not None:
        # With little read noise the background alone gives the gain, more precisely than the line.
        direct = variance / (noise.background - offset) if noise.background > offset else np.inf
        fits = line is not None and abs(direct - own.gain) < 2 * line.slope_error
        camera = Camera(offset, direct if fits else own.gain)
    else:
        camera = own

    if not trusted and gain is None:
        notes.append(
            f"The stack {noise.fault}. As a fallback, gain {camera.gain:.3g} and offset "
            f"{camera.offset:.4g} are used to weigh its voxels, so photon numbers and deviances "
            f"are on an arbitrary scale. {'Give the gain if you know it.' if line else _REMEDY}"
        )
    elif not trusted:
        notes.append(
            f"The stack {noise.fault}. The given gain is used with offset {camera.offset:.4g}, "
            f"but deviances and uncertainties assume Poisson noise. {_REMEDY}"
        )
    elif line and gain is None and camera.gain == own.gain and line.slope_error > 0.07 * own.gain:
        notes.append(
            f"Few voxels show the gain, so its estimate of {own.gain:.3g}, and with it every "
            f"photon number, is uncertain by {line.slope_error / own.gain:.0%}. "
            "Give the gain if you know it."
        )
    if line and gain is not None:
        least, most = line.slope - 3 * line.slope_error, line.slope + 3 * line.slope_error
        if noise.fault and offset is not None and noise.background > offset:
            most = min(most, variance / (noise.background - offset))
        if not least / 1.5 < gain < most * 1.5:
            notes.append(
                f"The given gain of {gain:g} is used, but the noise suggests about "
                f"{min(own.gain, most):.3g} grey values per photon. Check the offset, and that "
                "the gain is not in electrons per grey value; EM gain doubles what the noise shows."
            )

    photons = camera.to_photons(noise.values)
    background = float(camera.to_photons(noise.background))
    read_variance = 0.0
    if offset is not None:
        shortfall = variance / camera.gain**2 - background if line else 1 - float(photons.min())
        negative = np.maximum(-photons, 0).mean() > 0.005 * background or background <= 0
        if shortfall > 0 and (negative or (line and gain is None and shortfall > 0.1 * background)):
            read_variance = shortfall
            notes.append(
                f"At the given offset of {offset:g} the background is too dark for its noise, and "
                f"{np.mean(photons < 0):.0%} of the voxels are negative. To absorb this as read "
                f"noise, {shortfall:.3g} photons are added to every voxel and to the background."
            )
        elif line and shortfall < -max(0.5 * background, 1) and not notes:
            notes.append(
                f"The given offset of {offset:g} is used, but the background is too quiet for the "
                f"{background:.3g} photons that it leaves. The noise suggests an offset near "
                f"{noise.background - variance / camera.gain:.4g}."
            )
    lost = np.maximum(-photons - read_variance, 0).mean()
    if lost > max(0.03 * (background + read_variance), 0.01):
        notes.append(
            f"The background is so dark that {np.mean(photons < -read_variance):.0%} of the voxels "
            f"fall below zero photons. They count as zero, which raises it by {lost:.2g} photons."
        )
    return camera, read_variance, trusted, notes
