"""From stacks to their sources of light."""

from collections.abc import Sequence

from splitpsf._checks import Array
from splitpsf.beads.copies import Sources, Survey, find_sources
from splitpsf.beads.peaks import find_peaks
from splitpsf.beads.spots import brightest_spots, find_spots, typical_fwhm
from splitpsf.beads.volume import Overview, volume_shape
from splitpsf.camera.counts import Counts
from splitpsf.errors import InputError

_SCALE_SPOTS = 7  # Measured in each stack for the scale: a median that clumps do not decide.
_FEWEST_PLANES = 9  # Left after averaging, so that the focus still shows.


def survey(stacks: Sequence[Counts], size: Array) -> Sources:
    """Find the objects in each stack, and which of them are copies of one bead."""
    # No PSF is shorter than it is wide, so steps far finer than a pixel are averaged in the search.
    planes = [min(size[2] / size[0], volume_shape(each)[0] / _FEWEST_PLANES) for each in stacks]
    peaks = [find_peaks(stack, max(int(number), 1)) for stack, number in zip(stacks, planes)]
    first = [brightest_spots(stack, *each, _SCALE_SPOTS) for stack, each in zip(stacks, peaks)]
    spots, surveys = [spot for each in first for spot in each], []
    if spots:
        fwhm = typical_fwhm([spot for spot in spots if not spot.saturated] or spots)
        for stack, each in zip(stacks, peaks):
            overview = Overview(stack, fwhm)
            surveys.append(Survey(overview, find_spots(stack, *each, overview, fwhm)))
    if not any(each.regions for each in surveys):
        raise InputError(
            "no bead was found: no spot wider than a pixel stands out from the noise. Check the "
            "file and the channel, or record with more light"
        )
    return find_sources(surveys, fwhm)
