"""Sample a stack of three axes, to measure its noise and to find the voxels that do not count."""

import numpy as np

from splitpsf._checks import Array
from splitpsf.camera import defects
from splitpsf.camera.transfer import Levels, Noise, describe_noise, survey
from splitpsf.errors import InputError
from splitpsf.optics.camera import Camera

SAMPLE_VOXELS = 2_000_000  # Enough for a gain to about 1%, in under a second.
_BLOCK_SIDE = 32  # A block holds one bead with its near halo.
_BRIGHT_BLOCKS, _SPREAD_BLOCKS = 24, 8  # The slope needs beads, and its anchor some background.
_STRIDES = np.array([0.8192, 0.6710, 0.5497])  # Irrational, so blocks resonate with no lattice.
_SYMMETRIC_TIES = 8  # Without noise, symmetry alone makes this many voxels tie at a bead's top.
Blocks = list[tuple[slice, ...]]


def inspect(stack: Array, bits: int | None) -> tuple[Array, Array, Noise, list[str]]:
    """Return the valid and the saturated voxels, the noise of the former, and notes."""
    readable, blocks = _finite_voxels(stack), _sample_blocks(stack)
    sample, sizes = _gather(stack, blocks, readable), [stack.size, np.count_nonzero(readable)]
    if np.isnan(sample).all():
        raise InputError("the stack is nearly all NaN or infinite: crop it to the measured part")
    if (blank := defects.blank_level(sample)) is not None:
        readable &= stack != blank
        sample[sample == blank] = np.nan
    levels = survey(sample)
    valid, noise = _without_defects(stack, readable, blocks, levels, bits)
    kinds = (
        "that are NaN or infinite are left out",
        f"of grey value {blank or 0:g}, far below all others, are left out as dead or blank",
        "of hot or dead pixels and cosmic rays are left out",
    )
    lost = -np.diff([*sizes, np.count_nonzero(readable), np.count_nonzero(valid)])
    notes = [f"Voxels {kind}: {number:,}." for kind, number in zip(kinds, lost) if number]

    saturated = np.zeros(stack.shape, bool)
    pile = defects.saturation_level(stack, valid, levels, significant_bits=bits)
    if pile and (pile[1] > _SYMMETRIC_TIES or not noise.smooth):
        np.equal(stack, pile[0], out=saturated, where=valid)
        valid ^= saturated
        notes.append(
            f"{pile[1]:,} voxels are saturated at grey value {pile[0]:g} and are left out. "
            "Record with a shorter exposure or less light."
        )
    return valid, saturated, noise, notes


def _without_defects(
    stack: Array, readable: Array, blocks: Blocks, levels: Levels, bits: int | None
) -> tuple[Array, Noise]:
    """Defects distort the noise, and the noise decides what is a defect: settle both in turn."""
    kinds = defects.find_spikes(stack, levels.noise), defects.find_stuck_pixels(stack, levels.noise)
    # The first guess is a background of four photons.
    unit, valid = levels.noise or 1.0, readable.copy()
    guess = Camera(levels.median - 2 * unit, unit / 2)
    single, pixels = (kind.defects(guess, levels.median) for kind in kinds)
    valid[single] = valid[:, pixels[0], pixels[1]] = False
    pile = defects.saturation_level(stack, valid, levels, significant_bits=bits)
    for _ in range(2):
        sample = _gather(stack, blocks, valid)
        if pile:
            sample[sample >= pile[0]] = np.nan
        noise = describe_noise(sample, levels)
        single, pixels = (kind.defects(noise.camera, noise.background) for kind in kinds)
        uncovered = valid[single].any() or valid[:, pixels[0], pixels[1]].any()
        np.copyto(valid, readable)
        valid[single] = valid[:, pixels[0], pixels[1]] = False
        if not uncovered:
            break
    return valid, noise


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


def _sample_blocks(stack: Array) -> Blocks:
    """Return all of a small stack; of a large one, its brightest spots and some background."""
    if stack.size <= SAMPLE_VOXELS:
        return [(slice(None),) * 3]
    depth = min(stack.shape[0], _BLOCK_SIDE)
    height = min(stack.shape[1], int((_BLOCK_SIDE**3 / depth) ** 0.5))
    size = np.array([depth, height, min(stack.shape[2], _BLOCK_SIDE**3 // (depth * height))])

    def around(center: tuple[int, ...]) -> tuple[slice, ...]:
        starts = np.clip(center - size // 2, 0, stack.shape - size)
        return tuple(map(slice, starts, starts + size))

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
        reach = size[1:] // 2 - 2
        ends = np.maximum([y, x] - reach, 0), np.add([y, x], np.maximum(reach, 1))
        brightness[tuple(map(slice, *ends))] = -np.inf
    for index in range(1, _SPREAD_BLOCKS + 1):
        blocks.append(around(tuple(((0.5 + index * _STRIDES) % 1 * stack.shape).astype(int))))
    return blocks


def _gather(stack: Array, blocks: Blocks, valid: Array) -> Array:
    """Return the blocks as one array of four axes, with NaN on the voxels that are not valid."""
    return np.stack([np.where(valid[box], stack[box].astype(float), np.nan) for box in blocks])
