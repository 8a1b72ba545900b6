"""Choosing which object follows which, by linear assignment after Jaqaman et al. (Nature Methods 5, 2008).

Each object continues an earlier one, is the second daughter of one, or is new. The assignment of least cost is found
for a few frames at a time, so that a link across a gap competes with the links to neighbours. Objects are the rows of a
table that is sorted by time, and the result is each row's predecessor.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.spatial import KDTree

NONE = -1  # in place of a row
LONGEST_GAP = 2  # frames in which an object may be missing
NEIGHBOURS = 5  # in each earlier frame, that an object may follow
# Costs, in units of that for having no overlap where objects usually have one.
DISTANCE_COST = 0.3  # of the longest step
SIZE_COST = 0.1  # of the logarithm of the ratio of sizes
NEW_COST = 1.4  # just above that of the worst link, so that one fast cell among slow ones is kept
DIVISION_COST = 0.9  # less what the second daughter adds to the fit
UNEQUAL_COST = 0.15  # of the logarithm of the ratio of two daughters' sizes
USUAL_OVERLAP = 0.7  # of an object; in a series where successors cover less, overlap counts for less
FUSION_MISFIT = 0.25  # two objects whose union fits a later one so well were outlined as one
FUSION_GAIN = 0.3  # that union must also fit so much better than one of them alone


class Objects(NamedTuple):
    """The objects of a series, with a row for each.

    Attributes
    ----------
    overlaps
        A square matrix with the pixels that a row shares with a later one, up to `LONGEST_GAP` frames in between.
    reach, gap_reach
        The longest step from one frame to the next, and across a gap, in the unit of the centroids.
    overlap_cost
        The cost of having no overlap; see `_overlap_cost`.
    """

    times: np.ndarray
    centroids: np.ndarray
    pixels: np.ndarray
    overlaps: csr_array
    reach: float
    gap_reach: float
    overlap_cost: float = 1.0

    def misfit(self, whole: np.ndarray, *parts: np.ndarray) -> np.ndarray:
        """Return how far the objects `whole` differ from the unions of their `parts`, in overlap, place and size."""
        if not len(whole):
            return np.empty(0)
        pixels = sum(self.pixels[part] for part in parts)
        shared = sum(self.overlaps[np.minimum(whole, part), np.maximum(whole, part)] for part in parts)
        centroids = sum(self.centroids[part] * (self.pixels[part] / pixels)[:, None] for part in parts)
        iou = shared / np.maximum(self.pixels[whole] + pixels - shared, shared)
        distance = np.linalg.norm(centroids - self.centroids[whole], axis=1) / self.reach
        growth = abs(np.log(pixels / self.pixels[whole]))
        return np.asarray(self.overlap_cost * (1 - iou) + DISTANCE_COST * distance + SIZE_COST * growth)

    def gain(self, whole: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return how much better two parts of about one size fit a whole than the first does alone."""
        inequality = abs(np.log(self.pixels[first] / self.pixels[second]))
        gain = self.misfit(whole, first) - self.misfit(whole, first, second)
        return np.asarray(gain - UNEQUAL_COST * inequality)


class _Links(NamedTuple):
    """Possible links between rows."""

    earlier: np.ndarray
    later: np.ndarray
    costs: np.ndarray


def link(objects: Objects) -> np.ndarray:
    """Return the row that each row follows in time, or `NONE`. Two daughters follow the same row."""
    count = len(objects.times)
    pairs = _neighbour_pairs(objects)
    guesses = _likeliest_successors(objects, _possible_links(objects, *pairs))
    objects = objects._replace(overlap_cost=_overlap_cost(objects, guesses))
    links = _possible_links(objects, *pairs)
    successors = _likeliest_successors(objects, links)
    births = _possible_births(objects, links, successors)
    # A mother has a second place in the assignment, which comes after all first places.
    choices = _Links(*map(np.append, links, births._replace(earlier=births.earlier + count)))
    places = _assign(choices, objects.times)

    before = np.where(places < count, places, NONE)
    daughters = np.flatnonzero(places >= count)
    mothers = places[daughters] - count
    # If the first place went to another than the expected sister, the two were never seen to fit together.
    stands = (before[successors[mothers]] == mothers) | ~np.isin(mothers, before)
    before[daughters[stands]] = mothers[stands]
    _undo_false_divisions(objects, before, links)
    return before


def _neighbour_pairs(objects: Objects) -> np.ndarray:
    """Return the links from each object to its nearest neighbours in the frames before."""
    times, firsts = np.unique(objects.times, return_index=True)
    rows = dict(zip(times.tolist(), np.split(np.arange(len(objects.times)), firsts[1:]), strict=True))
    pairs = [np.empty((2, 0), int)]
    for time, earlier in rows.items():
        tree = KDTree(objects.centroids[earlier])
        for gap in range(LONGEST_GAP + 1):
            later = rows.get(time + 1 + gap, earlier[:0])
            distances, nearest = tree.query(objects.centroids[later], NEIGHBOURS)
            own, rank = np.nonzero(distances <= (objects.gap_reach if gap else objects.reach))
            pairs.append(np.array([earlier[nearest[own, rank]], later[own]]))
    return np.hstack(pairs)


def _possible_links(objects: Objects, earlier: np.ndarray, later: np.ndarray) -> _Links:
    gaps = objects.times[later] - objects.times[earlier] - 1
    return _Links(earlier, later, _across_gaps(objects.misfit(earlier, later), gaps))


def _across_gaps(costs: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Return the costs of links that skip so many frames. What a link saves is shared among the frames it spans."""
    return np.asarray(NEW_COST - (NEW_COST - costs) / (1 + gaps))


def _overlap_cost(objects: Objects, successors: np.ndarray) -> float:
    """Return how much overlap tells in this series. Where objects move fast, it is mostly chance."""
    rows = np.flatnonzero(successors != NONE)
    if not len(rows):
        return 0.0
    covered = objects.overlaps[rows, successors[rows]] / objects.pixels[rows]
    return float(min(np.median(covered) / USUAL_OVERLAP, 1) ** 2)


def _likeliest_successors(objects: Objects, links: _Links) -> np.ndarray:
    """Return for each row the one in the very next frame that it is cheapest to link to, or `NONE`."""
    direct = np.flatnonzero(objects.times[links.later] == objects.times[links.earlier] + 1)
    direct = direct[np.argsort(links.costs[direct], kind="stable")]
    rows, firsts = np.unique(links.earlier[direct], return_index=True)
    successors = np.full(len(objects.times), NONE)
    successors[rows] = links.later[direct[firsts]]
    return successors


def _possible_births(objects: Objects, links: _Links, successors: np.ndarray) -> _Links:
    """Return the links from a mother to a second daughter, who may be missed once, beside her successor."""
    gaps = objects.times[links.later] - objects.times[links.earlier] - 1
    sister = successors[links.earlier]
    is_other = (sister != NONE) & (links.later != sister) & (links.later != successors[sister])
    rows = np.flatnonzero(is_other & (gaps <= 1))
    gains = objects.gain(links.earlier[rows], sister[rows], links.later[rows])
    rows, gains = rows[gains > 0], gains[gains > 0]
    return _Links(links.earlier[rows], links.later[rows], _across_gaps(DIVISION_COST - gains, gaps[rows]))


def _assign(choices: _Links, times: np.ndarray) -> np.ndarray:
    """Return the place that each row takes, or `NONE`. Each frame is settled with the next few in view."""
    useful = np.flatnonzero(choices.costs < NEW_COST)
    order = useful[np.argsort(choices.later[useful], kind="stable")]
    choices = _Links(*(column[order] for column in choices))
    chosen = np.full(len(times), NONE)
    is_taken = np.zeros(2 * len(times), bool)
    for time in np.unique(times):
        first, settled, stop = np.searchsorted(times, [time, time + 1, time + 1 + LONGEST_GAP])
        window = np.arange(*np.searchsorted(choices.later, [first, stop]))
        window = window[~is_taken[choices.earlier[window]]]
        places, columns = np.unique(choices.earlier[window], return_inverse=True)
        rows = np.arange(stop - first)
        # Each row has a column of its own for being new. All costs are raised, since a sparse matrix has no zeros.
        costs = 1 + np.append(choices.costs[window], np.full(len(rows), NEW_COST))
        entries = np.append(choices.later[window] - first, rows), np.append(columns, len(places) + rows)
        _, matched = min_weight_full_bipartite_matching(csr_array((costs, np.array(entries, np.int32))))
        own = np.append(places, np.full(len(rows), NONE))[matched[: settled - first]]
        chosen[first:settled] = own
        is_taken[own[own != NONE]] = True
    return chosen


def _undo_false_divisions(objects: Objects, before: np.ndarray, links: _Links) -> None:
    """Where two objects fuse, they were cut apart by mistake just before, or they touch and will part again."""
    successors: list[list[int]] = [[] for _ in before]
    for row in np.flatnonzero(before != NONE).tolist():
        successors[before[row]].append(row)
    for lost, fused in _fusions(objects, before, links):
        kept = before[fused]
        if kept == NONE:
            continue
        piece, other = lost, kept
        for _ in range(LONGEST_GAP - 1):
            if before[piece] != before[other] and NONE not in (before[piece], before[other]):
                piece, other = before[piece], before[other]
        if before[piece] == before[other] != NONE:
            successors[before[piece]].remove(piece)
            before[piece] = NONE
            continue
        while len(successors[fused]) == 1:
            (fused,) = successors[fused]
        if successors[fused]:
            side = objects.centroids[lost] - objects.centroids[kept]
            parted = max(successors[fused], key=lambda row: objects.centroids[row] @ side)
            successors[fused].remove(parted)
            is_near = np.linalg.norm(objects.centroids[parted] - objects.centroids[lost]) <= objects.gap_reach
            before[parted] = lost if is_near else NONE


def _fusions(objects: Objects, before: np.ndarray, links: _Links) -> list[tuple[int, int]]:
    """Return each object that ends by becoming a part of another in the next frame, with that other one."""
    if not len(links.later):
        return []
    is_last = np.isin(links.earlier, before, invert=True)
    lost, fused = links.earlier[is_last], links.later[is_last]
    is_beside = (before[fused] != NONE) & (objects.times[before[fused]] == objects.times[lost])
    is_beside &= objects.overlaps[links.earlier, links.later][is_last] > 0
    lost, fused = lost[is_beside], fused[is_beside]
    is_fusion = objects.gain(fused, before[fused], lost) > FUSION_GAIN
    is_fusion &= objects.misfit(fused, before[fused], lost) < FUSION_MISFIT
    return sorted(dict(zip(lost[is_fusion].tolist(), fused[is_fusion].tolist(), strict=True)).items())
