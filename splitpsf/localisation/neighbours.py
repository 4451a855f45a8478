"""Which emitters are near each other, and what a bright one could pass off as another.

A point is a frame's number and three coordinates. Points of different frames are never near.
"""

from itertools import chain

import numpy as np
from scipy.spatial import KDTree

from splitpsf._checks import Array
from splitpsf.localisation.spot import Spot

_APART = 1e9  # The distance between frames.
_LARGEST_GROUP = 8  # A joint fit costs the cube of its emitters.
# An envelope of an aberrated PSF's rings, as shares of its peak: its scale and its top, and the
# radius that its cone gains for each half width of defocus.
_STRAY_SCALE, _STRAY_MOST, _CONE = 0.5, 0.15, 6
_UNNOTICED_DEFOCUS = 0.7  # In half widths, where there is no z axis. It brightens the rings.


def points(frame: Array, positions: Array, scale: Array) -> Array:
    """Return points whose coordinates are in units of ``scale``. An infinite one drops its axis."""
    return np.column_stack([_APART * frame, positions / scale])


def tree(of: Array) -> KDTree:
    return KDTree(of, balanced_tree=False, compact_nodes=False)


def close_pairs(of: Array, radius: float) -> tuple[Array, Array]:
    """Return the pairs of indices, lower first, within a radius, and their distances, ascending."""
    pairs = tree(of).query_pairs(radius, output_type="ndarray")
    lengths = np.linalg.norm(of[pairs[:, 0]] - of[pairs[:, 1]], axis=1)
    order = np.lexsort((*pairs.T, lengths))
    return pairs[order], lengths[order]


def within(sources: Array, radii: Array, targets: Array, norm: float = 2) -> tuple[Array, Array]:
    """Return the indices of a source and of a target, for each target within a source's radius."""
    if not len(sources) or not len(targets):
        return np.zeros(0, int), np.zeros(0, int)
    # One radius for most sources is far faster than a list for each.
    usual, among = np.quantile(radii, 0.9), tree(targets)
    pairs = tree(sources).sparse_distance_matrix(among, 1.01 * usual, norm, output_type="ndarray")
    radius = radii[pairs["i"]]
    pairs = pairs[(pairs["v"] <= radius) & (radius <= usual)]
    wide = np.flatnonzero(radii > usual)
    near = among.query_ball_point(sources[wide], radii[wide], norm)
    source = np.repeat(wide, np.fromiter(map(len, near), int, len(near)))
    target = np.fromiter(chain.from_iterable(near), int, len(source))
    return np.r_[pairs["i"], source], np.r_[pairs["j"], target]


def groups(of: Array, radius: float) -> Array:
    """Label each point by its group's first. A long chain is cut at its longest links."""
    members: dict[int, list[int]] = {}
    for first, second in close_pairs(of, radius)[0].tolist():
        one, other = members.setdefault(first, [first]), members.setdefault(second, [second])
        if one is not other and len(one) + len(other) <= _LARGEST_GROUP:
            one += other
            members.update(dict.fromkeys(other, one))
    labels = np.arange(len(of))
    labels[list(members)] = list(map(min, members.values()))
    return labels


def stray_light(spot: Spot, sources: Array, heights: Array, targets: Array, own: Array) -> Array:
    """Return how high a false spot at each target could be, from emitters brighter than it.

    No model is trusted to hold every ring. Whatever the model, diffraction bounds them: they fall
    as the square of the distance inside the cone of light, and as its cube outside. Points are
    in half widths.
    """
    if not len(sources) or not len(targets):
        return np.zeros(len(targets))
    frames = [np.round(each[:, 0] / _APART).astype(int) for each in (sources, targets)]
    dimmest = np.full(max(frames[0].max(), frames[1].max()) + 1, np.inf)
    np.minimum.at(dimmest, frames[1], own)
    # The light of a PSF with several lobes falls off on the scale of the whole pattern.
    pattern = np.r_[1, np.maximum(spot.lobed * spot.span / spot.half_width, 1)]
    sources, targets = sources / pattern, targets / pattern
    ratios = heights / np.maximum(dimmest[frames[0]], 1e-6 * heights)
    source, target = within(sources, 4 + 3 * np.sqrt(ratios), targets)
    brighter = own[target] < heights[source]
    source, target = source[brighter], target[brighter]
    offsets = np.abs(targets[target] - sources[source])[:, 1:]
    across = np.linalg.norm(offsets[:, spot.lateral], axis=1)
    along = offsets[:, ~spot.lateral].sum(axis=1)
    defocus = 0.0 if (~spot.lateral & ~spot.flat).any() else _UNNOTICED_DEFOCUS
    share = _STRAY_SCALE / (1 + along**2 + across**3 / (1 + _CONE * np.maximum(along, defocus)))
    squares = (heights[source] * np.minimum(share, _STRAY_MOST)) ** 2
    return np.sqrt(np.bincount(target, squares, len(targets)))
