"""The histogram on which the levels of the classes are shown and dragged."""

from typing import NamedTuple

import numpy as np

from napari_potts.classes.class_levels import Levels
from napari_potts.classes.segment_graph import SegmentGraph

BINS = 48  # about one for every five pixels of the widget's width
MARGIN = 0.05  # of the range, on each side, so that no level lies on the edge


class Histogram(NamedTuple):
    """Holds the sizes of the segments by class and brightness. With several channels, that is their principal axis.

    Attributes
    ----------
    edges, classes, sizes
        The edges of the bins, the numbers of the classes, and the total size as (classes, bins).
    projection
        The weight of each channel in a position on the axis. A single channel keeps the data's units.
    """

    levels: Levels
    edges: np.ndarray
    classes: np.ndarray
    sizes: np.ndarray
    projection: np.ndarray

    @classmethod
    def of(cls, graph: SegmentGraph, levels: Levels, segment_classes: np.ndarray) -> "Histogram":
        graph = graph.without_outliers()
        projection = graph.principal_axis() / graph.scales if len(graph.scales) > 1 else np.ones(1)
        positions = graph.values @ projection
        shown = np.append(positions[graph.sizes > 0], levels.values @ projection)
        margin = MARGIN * np.ptp(shown) or 1.0
        edges = np.linspace(shown.min() - margin, shown.max() + margin, BINS + 1)
        classes = np.unique(levels.classes)
        sizes = [np.histogram(positions, edges, weights=graph.sizes * (segment_classes == each))[0] for each in classes]
        return cls(levels, edges, classes, np.array(sizes), projection)

    @property
    def positions(self) -> np.ndarray:
        """The position of each level."""
        return np.asarray(self.levels.values @ self.projection)

    def levels_at(self, positions: np.ndarray) -> Levels:
        """Return the levels, each moved along the axis to its new position."""
        direction = self.projection * self.levels.scales**2
        steps = (positions - self.positions) / (direction @ self.projection)
        return self.levels._replace(values=self.levels.values + np.outer(steps, direction))
