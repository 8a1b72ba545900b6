"""Fitting uneven illumination to the slopes within the segments, which tell it apart from the jumps between them."""

from collections.abc import Sequence
from itertools import product
from math import ceil, prod
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from napari_potts.basics.shapes import Region, Shape, origin_of
from napari_potts.model.partition import Partition

SAMPLES = 1 << 13  # pixels of an image, on a grid
DEGREE = 2  # of the polynomial; `class_levels.Classifier` allows for what is left
RIDGE = 3e-4  # of the samples' number; if the segments are too small to show a slope, there is taken to be none
LEAST_WEIGHT = 1e-6  # of a pixel that is not counted, in its segment's mean place


class Samples(NamedTuple):
    """Holds some pixels: their segments, their places (pixels, axes) from −1 to 1, and their data (pixels, channels).

    A pixel that is not counted only says where its segment lies.
    """

    segments: np.ndarray
    places: np.ndarray
    data: np.ndarray
    is_counted: np.ndarray

    @classmethod
    def of(
        cls, partition: Partition, raw: np.ndarray, is_ignored: np.ndarray, region: Region, shape: Shape
    ) -> "Samples":
        """Sample a `region` of an image of this `shape`. A pixel of each segment is added, to miss none."""
        long_axes = [axis for axis, length in enumerate(shape) if length > 1] or [0]
        stride = ceil((prod(shape) / SAMPLES) ** (1 / len(long_axes)))
        lines = [np.arange(-part.start % stride, part.stop - part.start, stride) for part in region]
        grid = np.ravel_multi_index(np.ix_(*lines), is_ignored.shape).ravel()
        pixels = np.concatenate([grid, partition.first_pixels])
        indices = np.unravel_index(pixels, is_ignored.shape)
        data = np.column_stack([channel[indices] for channel in raw]).astype(float)
        is_counted = (np.arange(len(pixels)) < len(grid)) & ~is_ignored[indices] & np.isfinite(data).all(axis=1)
        places = (2 * (np.column_stack(indices) + origin_of(region)) + 1) / shape - 1
        return cls(partition.labels[pixels], places[:, long_axes], np.where(is_counted[:, None], data, 0), is_counted)

    @classmethod
    def joined(cls, blocks: Sequence["Samples"]) -> "Samples":
        return cls(*(np.concatenate(columns) for columns in zip(*blocks, strict=True)))


def illumination(samples: Samples, sizes: np.ndarray) -> np.ndarray:
    """Return how much brighter each segment is for its place, as (segments, channels). The image's mean is 0."""
    segments, places, data, is_counted = samples
    polynomials = legvander(places, DEGREE)  # (pixels, axes, degree)
    axes = np.arange(places.shape[1])
    powers = [each for each in product(range(DEGREE + 1), repeat=len(axes)) if 0 < sum(each) <= DEGREE]
    basis = np.column_stack([polynomials[:, axes, each].prod(axis=1) for each in powers])

    def segment_means(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        totals = np.bincount(segments, weights, len(sizes)).clip(LEAST_WEIGHT)
        return np.column_stack([np.bincount(segments, weights * each, len(sizes)) / totals for each in columns.T])

    means = segment_means(basis, np.where(is_counted, 1, LEAST_WEIGHT))
    slopes = (basis - means[segments]) * is_counted[:, None]
    deviations = data - segment_means(data, is_counted)[segments]
    normal_matrix = slopes.T @ slopes + RIDGE * max(is_counted.sum(), 1) * np.eye(len(powers))
    field = means @ np.linalg.solve(normal_matrix, slopes.T @ deviations)
    return np.asarray(field - np.average(field, axis=0, weights=sizes))
