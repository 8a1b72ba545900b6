"""Learning the levels of the classes from painted strokes."""

import numpy as np

from napari_potts.classes.class_levels import Levels
from napari_potts.classes.segment_graph import SegmentGraph

STRAY_SHARE = 0.1  # of a class's painted pixels may be wrong, since a stroke strays over borders
MOST_LEVELS = 4  # of one class


def learn_levels(graph: SegmentGraph, segments: np.ndarray, examples: np.ndarray) -> Levels:
    """Return levels under which the painted pixels get their numbers. `segments` has the graph's rows, from 1.

    Each class starts with one level. While many of its pixels are nearer to another class, it gets a further one there.
    """
    is_painted = examples > 0
    painted, pixels = np.unique([examples[is_painted].astype(int), segments[is_painted]], axis=1, return_counts=True)
    is_seen = graph.sizes[painted[1] - 1] > 0
    classes, values, pixels = painted[0, is_seen], graph.values[painted[1, is_seen] - 1], pixels[is_seen]
    numbers, own_class = np.unique(classes, return_inverse=True)
    if len(numbers) < 2:
        raise ValueError(
            "The examples show fewer than two classes. Paint a stroke on each class, with a number of its own."
        )
    shares = pixels / np.bincount(own_class, pixels)[own_class]

    def medoid(is_chosen: np.ndarray) -> np.ndarray:
        """Return the chosen value that is nearest to their weighted median."""
        median = np.quantile(values[is_chosen], 0.5, axis=0, weights=shares[is_chosen], method="inverted_cdf")
        return np.asarray(values[is_chosen][np.abs((values[is_chosen] - median) / graph.scales).sum(axis=1).argmin()])

    def wrong_shares(levels: Levels) -> np.ndarray:
        return np.asarray(shares * (levels.classes[levels.nearest(values)] != classes))

    levels = Levels(numbers, np.array([medoid(classes == number) for number in numbers]), graph.scales)
    for index, number in list(enumerate(numbers)) * (MOST_LEVELS - 1):
        wrong = wrong_shares(levels)
        is_own = own_class == index
        if wrong[is_own].sum() <= STRAY_SHARE:
            continue
        new = medoid(is_own & (wrong > 0))
        more = Levels(np.append(levels.classes, number), np.vstack([levels.values, new]), graph.scales)
        if wrong_shares(more).sum() < wrong.sum():
            levels = more

    found = levels.classes[levels.nearest(values)]
    if lost := [str(number) for number in numbers if number not in found[classes == number]]:
        raise ValueError(
            f"The examples of class {' and '.join(lost)} lie on the segments of another class. "
            "Paint them elsewhere, or lower γ (--gamma) until they have segments of their own."
        )
    order = np.argsort(levels.classes, kind="stable")
    return Levels(levels.classes[order], levels.values[order], graph.scales)
