"""Linking objects between frames, by linear assignment after Jaqaman et al. (2008, doi:10.1038/nmeth.1237).

Each object continues an earlier object, is the second daughter of one, or is new. The assignment of least cost is found
for a few frames at a time, so that a link across a gap competes with the links between adjacent frames. Objects are the
rows of a table that is sorted by time, and the result is each row's predecessor.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from napari_potts.kernels.assignment import cheapest_assignment

NONE = -1  # the row index that means "no object"
MAX_GAP = 2  # consecutive frames in which an object may be missing
NEIGHBOURS = 5  # an object may link to this many nearest objects in each earlier frame
# Costs. The unit is the cost of a link without overlap, in a series where linked objects usually overlap.
DISTANCE_COST = 0.3  # for a step of the maximum length
SIZE_COST = 0.1  # per unit of the logarithm of the size ratio
NEW_COST = 1.4  # for starting a track; just above the worst link, so that one fast cell among slow ones is still linked
DIVISION_COST = 0.9  # for a division, before subtracting how much the second daughter improves the match
UNEQUAL_COST = 0.15  # per unit of the logarithm of two daughters' size ratio
USUAL_OVERLAP = 0.7  # share of an object that its successor covers; in a series with less, overlap gets less weight
MAX_FUSION_COST = 0.25  # two objects whose union matches a later object at a lower cost were segmented as one
MIN_FUSION_GAIN = 0.3  # that union must also cost this much less than one of the two objects alone
# Objects that slide over each other match their union badly. They show by growth, and by parting in their old sizes.
MIN_FUSION_GROWTH = 0.25  # of the neighbour, as a share of the object whose track ends
MIN_COVERED_SHARE = 0.4  # of the object whose track ends, that the neighbour then covers
MAX_SIZE_CHANGE = 0.15  # in the logarithm of each object's size, from before the fusion to after it
# A cell that grows and divides also has daughters of those sizes. But it hides nothing, and it grows.
MIN_HIDDEN_SHARE = 0.05  # of the two objects, in the last frame before they part
MAX_FUSED_CHANGE = 0.1  # in the logarithm of the size of two objects that only touch, while they are fused


class Objects(NamedTuple):
    """Holds the objects of a time series, with a row for each.

    Attributes
    ----------
    overlaps
        A square matrix of the pixels that each object shares with later ones, with up to `MAX_GAP` frames in between.
    max_step, max_gap_step
        The longest step from one frame to the next, and across a gap, in the unit of the centroids.
    overlap_cost
        The cost of a link without any overlap; see `_overlap_cost`.
    """

    times: np.ndarray
    centroids: np.ndarray
    pixels: np.ndarray
    overlaps: csr_array
    max_step: float
    max_gap_step: float
    overlap_cost: float = 1.0

    def cost(self, single: np.ndarray, *parts: np.ndarray) -> np.ndarray:
        """Return the cost of matching each `single` object with the union of its `parts`, by IoU, distance and size."""
        if not len(single):
            return np.empty(0)
        pixels = sum(self.pixels[part] for part in parts)
        shared = sum(self.overlaps[np.minimum(single, part), np.maximum(single, part)] for part in parts)
        centroids = sum(self.centroids[part] * (self.pixels[part] / pixels)[:, None] for part in parts)
        iou = shared / np.maximum(self.pixels[single] + pixels - shared, shared)
        distance = np.linalg.norm(centroids - self.centroids[single], axis=1) / self.max_step
        growth = abs(np.log(pixels / self.pixels[single]))
        return np.asarray(self.overlap_cost * (1 - iou) + DISTANCE_COST * distance + SIZE_COST * growth)

    def gain(self, single: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return how much less it costs to match a `single` object with two similar-sized parts than with the first."""
        inequality = abs(np.log(self.pixels[first] / self.pixels[second]))
        gain = self.cost(single, first) - self.cost(single, first, second)
        return np.asarray(gain - UNEQUAL_COST * inequality)


class _Links(NamedTuple):
    """Holds candidate links as pairs of rows, with their costs."""

    earlier: np.ndarray
    later: np.ndarray
    costs: np.ndarray


def link(objects: Objects) -> np.ndarray:
    """Return each row's predecessor, or `NONE`. Two daughters have the same predecessor."""
    count = len(objects.times)
    pairs = _neighbour_pairs(objects)
    guesses = _cheapest_successors(objects, _possible_links(objects, *pairs))
    objects = objects._replace(overlap_cost=_overlap_cost(objects, guesses))
    links = _possible_links(objects, *pairs)
    successors = _cheapest_successors(objects, links)
    divisions = _possible_divisions(objects, links, successors)
    # Each object offers two slots in the assignment: its row for a successor, and row + count for a second daughter.
    choices = _Links(*map(np.append, links, divisions._replace(earlier=divisions.earlier + count)))
    slots = _assign(choices, objects.times)

    predecessors = np.where(slots < count, slots, NONE)
    daughters = np.flatnonzero(slots >= count)
    mothers = slots[daughters] - count
    # A division's cost assumed a certain sister, so the division is dropped if another object took the first slot.
    is_confirmed = (predecessors[successors[mothers]] == mothers) | ~np.isin(mothers, predecessors)
    predecessors[daughters[is_confirmed]] = mothers[is_confirmed]
    _undo_false_divisions(objects, predecessors, links)
    return predecessors


def _neighbour_pairs(objects: Objects) -> np.ndarray:
    """Return the rows (earlier, later) that pair each object with its nearest neighbours in the frames before."""
    times, firsts = np.unique(objects.times, return_index=True)
    rows = dict(zip(times.tolist(), np.split(np.arange(len(objects.times)), firsts[1:]), strict=True))
    pairs = [np.empty((2, 0), int)]
    for time, earlier in rows.items():
        tree = KDTree(objects.centroids[earlier])
        for gap in range(MAX_GAP + 1):
            later = rows.get(time + 1 + gap, earlier[:0])
            distances, nearest = tree.query(objects.centroids[later], NEIGHBOURS)
            own, rank = np.nonzero(distances <= (objects.max_gap_step if gap else objects.max_step))
            pairs.append(np.array([earlier[nearest[own, rank]], later[own]]))
    return np.hstack(pairs)


def _possible_links(objects: Objects, earlier: np.ndarray, later: np.ndarray) -> _Links:
    """Return the links between the given pairs of rows, with their costs."""
    gaps = objects.times[later] - objects.times[earlier] - 1
    return _Links(earlier, later, _across_gaps(objects.cost(earlier, later), gaps))


def _across_gaps(costs: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Return the costs of links that skip frames: the saving over a new track is divided by the frames spanned."""
    return np.asarray(NEW_COST - (NEW_COST - costs) / (1 + gaps))


def _overlap_cost(objects: Objects, successors: np.ndarray) -> float:
    """Return the weight of overlap in this series, from 0 to 1. Where objects move fast, overlap is mostly chance."""
    rows = np.flatnonzero(successors != NONE)
    if not len(rows):
        return 0.0
    covered = objects.overlaps[rows, successors[rows]] / objects.pixels[rows]
    return float(min(np.median(covered) / USUAL_OVERLAP, 1) ** 2)


def _cheapest_successors(objects: Objects, links: _Links) -> np.ndarray:
    """Return for each row the row in the next frame with the cheapest link, or `NONE`."""
    direct = np.flatnonzero(objects.times[links.later] == objects.times[links.earlier] + 1)
    direct = direct[np.argsort(links.costs[direct], kind="stable")]
    rows, firsts = np.unique(links.earlier[direct], return_index=True)
    successors = np.full(len(objects.times), NONE)
    successors[rows] = links.later[direct[firsts]]
    return successors


def _possible_divisions(objects: Objects, links: _Links, successors: np.ndarray) -> _Links:
    """Return the candidate links from a mother to a second daughter, which may be missing in the first frame."""
    gaps = objects.times[links.later] - objects.times[links.earlier] - 1
    sister = successors[links.earlier]
    is_other = (sister != NONE) & (links.later != sister) & (links.later != successors[sister])
    rows = np.flatnonzero(is_other & (gaps <= 1))
    gains = objects.gain(links.earlier[rows], sister[rows], links.later[rows])
    rows, gains = rows[gains > 0], gains[gains > 0]
    return _Links(links.earlier[rows], links.later[rows], _across_gaps(DIVISION_COST - gains, gaps[rows]))


def _assign(choices: _Links, times: np.ndarray) -> np.ndarray:
    """Return the slot that each row is assigned to, or `NONE`. Each frame is solved together with the next few."""
    useful = np.flatnonzero(choices.costs < NEW_COST)
    order = useful[np.argsort(choices.later[useful], kind="stable")]
    choices = _Links(*(column[order] for column in choices))
    chosen = np.full(len(times), NONE)
    is_taken = np.zeros(2 * len(times), bool)
    for time in np.unique(times):
        first, settled, stop = np.searchsorted(times, [time, time + 1, time + 1 + MAX_GAP])
        window = np.arange(*np.searchsorted(choices.later, [first, stop]))
        window = window[~is_taken[choices.earlier[window]]]
        slots, columns = np.unique(choices.earlier[window], return_inverse=True)
        rows = np.arange(stop - first)
        # Each row has a column of its own for being new.
        costs = np.append(choices.costs[window], np.full(len(rows), NEW_COST))
        entries = np.append(choices.later[window] - first, rows), np.append(columns, len(slots) + rows)
        matrix = csr_array((costs, entries))
        matched = cheapest_assignment(
            matrix.indptr.astype(int), matrix.indices.astype(int), matrix.data, matrix.shape[1]
        )
        own = np.append(slots, np.full(len(rows), NONE))[matched[: settled - first]]
        chosen[first:settled] = own
        is_taken[own[own != NONE]] = True
    return chosen


def _undo_false_divisions(objects: Objects, predecessors: np.ndarray, links: _Links) -> None:
    """Remove, in place, the divisions that a fusion of two objects shows to be segmentation errors.

    Two objects that fuse were either split by mistake just before, or they touch and will separate again.
    """
    successors: list[list[int]] = [[] for _ in predecessors]
    for row in np.flatnonzero(predecessors != NONE).tolist():
        successors[predecessors[row]].append(row)
    for ended, fused, is_clear in _fusions(objects, predecessors, links):
        kept = predecessors[fused]
        if kept == NONE:
            continue
        piece, other = ended, kept
        for _ in range(MAX_GAP - 1):
            if predecessors[piece] != predecessors[other] and NONE not in (predecessors[piece], predecessors[other]):
                piece, other = predecessors[piece], predecessors[other]
        if is_clear and predecessors[piece] == predecessors[other] != NONE:
            successors[predecessors[piece]].remove(piece)
            predecessors[piece] = NONE
            continue
        last = fused
        while len(successors[last]) == 1:
            (last,) = successors[last]
        parts = successors[last]
        if parts and (is_clear or _were_overlapping(objects, ended, kept, fused, last, parts)):
            direction = objects.centroids[ended] - objects.centroids[kept]
            separated = max(parts, key=lambda row: objects.centroids[row] @ direction)
            parts.remove(separated)
            is_near = np.linalg.norm(objects.centroids[separated] - objects.centroids[ended]) <= objects.max_gap_step
            predecessors[separated] = ended if is_near else NONE


def _were_overlapping(objects: Objects, ended: int, kept: int, first: int, last: int, parts: list[int]) -> bool:
    """Return whether two objects, fused from the row `first` to the row `last`, come out in their old sizes."""
    old_sizes, new_sizes = np.sort(objects.pixels[[ended, kept]]), np.sort(objects.pixels[parts])
    first_size, last_size = objects.pixels[[first, last]]
    is_covered = objects.overlaps[ended, first] > MIN_COVERED_SHARE * objects.pixels[ended]
    keep_sizes = (abs(np.log(new_sizes / old_sizes)) < MAX_SIZE_CHANGE).all()
    hides_some = last_size < (1 - MIN_HIDDEN_SHARE) * new_sizes.sum()
    is_steady = abs(np.log(last_size / first_size)) < MAX_FUSED_CHANGE
    return bool(is_covered and keep_sizes and (hides_some or is_steady))


def _fusions(objects: Objects, predecessors: np.ndarray, links: _Links) -> list[tuple[int, int, bool]]:
    """Return the possible fusions: the row whose track ends, the fused row a frame later, and whether it is clear."""
    if not len(links.later):
        return []
    is_last = np.isin(links.earlier, predecessors, invert=True)
    ended, fused = links.earlier[is_last], links.later[is_last]
    is_beside = (predecessors[fused] != NONE) & (objects.times[predecessors[fused]] == objects.times[ended])
    is_beside &= objects.overlaps[links.earlier, links.later][is_last] > 0
    ended, fused = ended[is_beside], fused[is_beside]
    kept = predecessors[fused]
    is_clear = objects.gain(fused, kept, ended) > MIN_FUSION_GAIN
    is_clear &= objects.cost(fused, kept, ended) < MAX_FUSION_COST
    has_grown = objects.pixels[fused] - objects.pixels[kept] > MIN_FUSION_GROWTH * objects.pixels[ended]
    rows = np.flatnonzero(is_clear | has_grown)
    rows = rows[np.lexsort((is_clear[rows], ended[rows]))]
    rows = rows[np.diff(ended[rows], append=NONE) != 0]  # one for each ended track, and a clear one if there is any
    return list(zip(ended[rows].tolist(), fused[rows].tolist(), is_clear[rows].tolist(), strict=True))
