"""PSFs with two lobes: one spot for each bead, and the same lobe for all."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from splitpsf._checks import Array
from splitpsf.beads.search import Spot

# In FWHM. Two spots that are farther apart are two beads.
_LOBE_DISTANCE = 4.0


def join_lobes(fields: list[list[Spot]], fwhm: Array) -> list[list[Spot]]:
    """Make one spot of each pair, if most spots of all stacks come in pairs of the same offset."""
    spots = [spot for spots in fields for spot in spots]
    if len(spots) < 2:
        return fields
    centers = np.array([spot.center for spot in spots])
    heights = np.array([spot.height for spot in spots])
    homes = np.repeat(np.arange(len(fields)), [len(spots) for spots in fields])
    # A fourth coordinate keeps the stacks apart.
    points = np.column_stack([centers / fwhm, 10 * _LOBE_DISTANCE * homes])
    distances, nearest = KDTree(points).query(points, k=3)
    partner = nearest[:, 1]
    offsets = centers[partner] - centers
    paired = (distances[:, 1] < _LOBE_DISTANCE) & (distances[:, 2] > 1.2 * distances[:, 1])
    paired &= (partner[partner] == np.arange(len(spots))) & (heights > 0.1 * heights[partner])
    starts = np.flatnonzero(paired & paired[partner])
    if not starts.size:
        return fields
    weights = np.sqrt(heights)
    alike = cdist(offsets[starts] / fwhm, offsets[starts] / fwhm) < 0.6
    # Of the two directions, the one that starts from the brighter lobes wins.
    first = starts[alike[(alike @ weights[starts]).argmax()]]
    if weights[first].sum() + weights[partner[first]].sum() < 0.65 * weights.sum():
        return fields
    lobe = np.median(offsets[first], axis=0)
    joined: list[list[Spot]] = [[] for _ in fields]
    for index in np.setdiff1d(np.arange(len(spots)), partner[first]):
        saturated = spots[index].saturated or (index in first and spots[partner[index]].saturated)
        joined[homes[index]].append(replace(spots[index], lobe=lobe, saturated=saturated))
    return joined


def align_twins(fields: list[list[Spot]], fwhm: Array) -> list[list[Spot]]:
    """Centre all spots on the same lobe, where noise decided between two of like brightness."""
    spots = [spot for spots in fields for spot in spots]
    twins = np.array([spot.twin for spot in spots if spot.twin.any()])
    if len(twins) < max(2, len(spots) / 2):
        return fields
    usual = twins[(cdist(twins / fwhm, twins / fwhm) < 0.6).sum(axis=1).argmax()]
    return [
        [
            spot.moved(spot.twin)
            if spot.twin.any() and np.linalg.norm((spot.twin + usual) / fwhm) < 0.6
            else spot
            for spot in spots
        ]
        for spots in fields
    ]
