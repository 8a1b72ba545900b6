"""The levels that define the classes, and giving each segment its class."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.cluster.vq import vq

from napari_potts.classes.segment_graph import SegmentGraph
from napari_potts.model.settings import ClassSettings

SHADING = 0.9  # the share of its neighbours' mean offset that a segment is expected to have too
SIZE_WEIGHT = 0.005  # what a pixel of area counts beside one of border; a huge segment goes by its own value alone
SWEEPS = 12  # of estimating the offsets; by then few segments still change their class


class Levels(NamedTuple):
    """Holds typical `values` (levels, channels) in the data's units, and the class of each. A class may have several.

    `scales` are as in `SegmentGraph`. They go with the levels, so that those mean the same in every image.
    """

    classes: np.ndarray
    values: np.ndarray
    scales: np.ndarray

    @classmethod
    def of(cls, settings: ClassSettings) -> "Levels | None":
        """Return the levels that the settings fix, or None if they are to be found."""
        return cls.recorded(settings.model_dump(include={"class_levels", "class_scales"}))

    @classmethod
    def recorded(cls, settings: Mapping[str, Any]) -> "Levels | None":
        """Undo `as_settings`. Return None for settings without levels."""
        if settings.get("class_levels") is None:
            return None
        rows = np.array(settings["class_levels"])
        channels = rows.shape[1] - 1
        scales = np.array(settings["class_scales"] or np.ones(channels))
        if len(scales) != channels:
            raise ValueError(
                f"The levels are for {channels} channels, and {len(scales)} ranges are given. "
                "Give one for each channel (--class-scales), or none."
            )
        return cls(rows[:, 0].astype(int), rows[:, 1:], scales)

    def as_settings(self) -> dict[str, Any]:
        """Return the settings that fix these levels. One channel needs no scale."""
        rows = np.column_stack([self.classes, self.values]).tolist()
        scales = tuple(self.scales.tolist()) if len(self.scales) > 1 else None
        return {"class_levels": tuple(map(tuple, rows)), "class_scales": scales}

    def check_channels(self, channels: int) -> None:
        if len(self.scales) != channels:
            raise ValueError(
                f"The levels of the classes are for {len(self.scales)} channels, and {channels} are solved. "
                "Choose the same channels (--channels), or let the levels be found anew (--class-levels)."
            )

    def nearest(self, values: np.ndarray) -> np.ndarray:
        """Return for each row of values the index of its nearest level."""
        origin = self.values[0]  # or a large offset would cost the distances their precision
        return np.asarray(vq((values - origin) / self.scales, (self.values - origin) / self.scales, False)[0])


class Classifier:
    """Classifies the segments of a graph under any levels.

    Attributes
    ----------
    graph
        The graph without outliers and shells.
    adjacency, weights
        Its matrix of borders, and how much each of its segments counts.
    """

    def __init__(self, graph: SegmentGraph) -> None:
        self.graph, self._hosts = graph.without_outliers().without_shells()
        self.adjacency = self.graph.adjacency()
        self.weights = self.graph.perimeters() + SIZE_WEIGHT * self.graph.sizes
        self._own_values = graph.values

    def classes(self, levels: Levels) -> np.ndarray:
        """Return the class of each segment."""
        return np.asarray(levels.classes[levels.nearest(self.without_shading(levels))])

    def without_shading(self, levels: Levels) -> np.ndarray:
        """Return the values of the segments less their offsets."""
        levels.check_channels(len(self.graph.scales))
        return np.asarray(self._own_values - self._offsets(levels)[self._hosts])

    def centred(self, levels: Levels) -> Levels:
        """Return the levels, each moved to the mean of its segments."""
        values = self.graph.values - self._offsets(levels)
        return levels._replace(values=self._means(levels, values, levels.nearest(values)))

    def _offsets(self, levels: Levels) -> np.ndarray:
        """Return what each segment's neighbours lie above their classes, by iterated conditional modes.

        That is measured from the means that the classes have in this image, and not from their levels. So the offsets
        average to about zero, and cannot undo a level that the user has moved.

        See Besag 1986, doi:10.1111/j.2517-6161.1986.tb01412.x.
        """
        values = self.graph.values
        shares = np.divide(SHADING, self.weights, out=np.zeros(len(values)), where=self.weights > 0)[:, None]
        offsets = np.zeros(values.shape)
        for _ in range(SWEEPS):
            corrected = values - offsets
            nearest = levels.nearest(corrected)
            residuals = values - self._means(levels, corrected, nearest)[nearest]
            # Half steps keep two neighbours from swapping their classes for ever.
            offsets = (offsets + shares * (self.adjacency @ residuals)) / 2
        # Without shading the range can only be narrower. Values beyond it come from a class of mixed brightness.
        used = values[self.graph.sizes > 0]
        return np.asarray(values - (values - offsets).clip(used.min(axis=0), used.max(axis=0)))

    def _means(self, levels: Levels, values: np.ndarray, nearest: np.ndarray) -> np.ndarray:
        """Return the weighted mean of the values that are nearest to each level, or the level if there are none."""
        count = len(levels.values)
        totals = np.bincount(nearest, self.weights, count)[:, None]
        sums = np.column_stack([np.bincount(nearest, self.weights * channel, count) for channel in values.T])
        return np.divide(sums, totals, out=levels.values.astype(float), where=totals > 0)
