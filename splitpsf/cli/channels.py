"""The channels that ``deconvolve`` works on: their frames as counts, and what was done to them."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from splitpsf._checks import Array
from splitpsf.camera.counts import to_counts
from splitpsf.camera.frames import frame_counts
from splitpsf.cli.inputs import about, squeezed
from splitpsf.deconvolution.observation import Observation
from splitpsf.deconvolution.pipeline import Deconvolution, Plan
from splitpsf.deconvolution.restore import Settings
from splitpsf.errors import InputError
from splitpsf.io import StackInfo, inspect_stack, read_frames, read_stack
from splitpsf.optics import PSF, Grid


@dataclass(frozen=True)
class Camera:
    """The flags that turn grey values into the sample's photons."""

    offset: float | None
    gain: float | None
    background: float | None


def chosen(path: Path, *, channel: int | None, **choice: Any) -> list[StackInfo]:
    """Describe the chosen channel, or else all. Of a colour image, a lone live colour is all."""
    first = inspect_stack(path, channel=channel, **choice)
    if channel is not None or first.channels == 1:
        read_frames(path, channel=channel, **choice)  # It asks for a series, if one is needed.
        return [first]
    with suppress(InputError):
        return [read_stack(path, time=0, **choice).info]
    read_frames(path, channel=0, **choice)
    return [inspect_stack(path, channel=index, **choice) for index in range(first.channels)]


class Channel:
    """One channel, with its PSF and its camera."""

    def __init__(
        self,
        info: StackInfo,
        psf: PSF,
        source: str,
        camera: Camera,
        time: int | None,
        settings: Settings,
        memory: float,
    ) -> None:
        self.info, self.source, self.camera = info, source, camera
        self.times = info.times if time is None else 1
        self.name = f"Channel {info.channel_index}: " if info.channels > 1 else ""
        self._results: list[tuple[Any, ...]] = []
        self._glow = 0.0
        size, bits = info.require_voxel_size(), info.significant_bits
        choice: dict[str, Any] = {"channel": info.channel_index, "series": info.series_index}
        flags: dict[str, Any] = {"offset": camera.offset, "gain": camera.gain}
        lone = read_stack(info.path, time=time, **choice).data if self.times == 1 else None
        greys = read_frames(info.path, **choice) if lone is None else [lone]
        with about(info.path, part=self.name):
            shape = squeezed(np.broadcast_to(0, info.shape), psf.ndim).shape
            self.plan = Plan(psf, Grid(shape, size[-psf.ndim :]), settings, memory)
            frames = (grey.reshape(shape) for grey in greys)
            if lone is None:
                counts: Any = frame_counts(frames, significant_bits=bits, **flags)
                self._frames = counts.frames
            else:
                counts = to_counts(next(frames), significant_bits=bits, **flags)
                self._frames = (
                    np.ma.masked_array(each.photons(dtype="float32"), ~each.valid)
                    for each in [counts]
                )
        self.noise = counts.noise
        self.notes = [*info.notes, *(self.name + note for note in counts.notes)]

    def next_image(self) -> Observation:
        frame = next(self._frames).astype(np.float32, copy=False)
        with about(self.info.path, part=self.name):
            level = self.noise.level(self.camera.background)
            seen = Observation(frame, level, None, floor=self.noise.read_variance)
        self._glow = self._glow or seen.glow
        return seen

    def noted(self, result: Deconvolution) -> Array:
        """Keep what the summary needs of a result, and return its image."""
        photons = self.noise.photons(result.background)
        self._results.append((result.regulariser, result.weight, photons, result.iterations))
        return result.x

    def summary(self) -> str:
        names, weights, levels, iterations = zip(*self._results)
        camera, tiles = self.noise.camera, len(self.plan.tiles)
        if self.camera.background is not None:
            origin = "as given by --background"
        elif max(levels) > _NOTHING:
            origin = "the darkest regions' level; set it with --background, 0 if that is sample"
        elif (glow := self.noise.photons(self._glow)) > _NOTHING:
            origin = (
                "as the sample seems to fill the field; if its darkest level is background, "
                f"give --background {glow:.4g}"
            )
        else:
            origin = "as the darkest regions are black; set it with --background"
        lines = [
            f"PSF: {self.source}",
            f"Camera: offset {camera.offset:.5g}, gain {camera.gain:.3g}",
            f"Background taken off: {_range(np.maximum(levels, 0))} photons a voxel, {origin}",
            f"Regulariser: {' and '.join(dict.fromkeys(names))}, weight {_range(weights)}, "
            f"{_range(iterations)} iterations, {tiles} tile(s)",
        ]
        return "\n  ".join([self.name.strip(), *lines]) if self.name else "\n".join(lines)


_NOTHING = 1e-3  # Photons: the rounding of the read noise's share.


def images(channels: Sequence[Channel]) -> Iterator[tuple[int, Observation]]:
    """Yield each time's channels in turn, with their numbers."""
    for _ in range(channels[0].times):
        for number, channel in enumerate(channels):
            yield number, channel.next_image()


def _range(values: Any) -> str:
    return " to ".join(dict.fromkeys(f"{each:.4g}" for each in (min(values), max(values))))
