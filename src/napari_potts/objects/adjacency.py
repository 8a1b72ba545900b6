"""The region adjacency graph of the fragments. Its nodes and edges hold sums, which are added when regions merge."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from math import prod
from typing import NamedTuple

import numpy as np

from napari_potts.measuring.sums import covariances
from napari_potts.objects.typical_object import unit_ball_volume
from napari_potts.objects.watershed import Fragments

PIXEL_VARIANCE = 1 / 12  # the variance of a coordinate within one pixel
MIN_INTENSITY = 1e-4  # share of the data's range; keeps logarithms finite


class Ellipsoids(NamedTuple):
    """Compares each region with the ellipsoid that has the same second moments.

    Attributes
    ----------
    misfit
        The logarithm of the ellipsoid's cross-section over the region's. It is 0 for an ellipsoid, and else positive.
    elongation
        The logarithm of the longest axis over the second longest.
    """

    misfit: np.ndarray
    elongation: np.ndarray


class Regions(NamedTuple):
    """Holds the nodes of the graph, with a row for each region. Row 0 stands for the background, and is unused.

    Attributes
    ----------
    sizes, border_pixels
        The number of pixels, and the number of pixels on the image's border.
    coordinate_sums, product_sums, intensity_sums
        The sums of the pixel coordinates, of their pairwise products, and of the intensity.
    max_distances
        The greatest distance from the background.
    """

    sizes: np.ndarray
    border_pixels: np.ndarray
    coordinate_sums: np.ndarray
    product_sums: np.ndarray
    intensity_sums: np.ndarray
    max_distances: np.ndarray

    @classmethod
    def of(
        cls, labels: np.ndarray, intensity: np.ndarray, distance: np.ndarray, border_axes: Sequence[bool]
    ) -> "Regions":
        """Return the regions of a label image. `border_axes` marks the axes whose ends count as the image's border."""
        shape = labels.shape
        pixels = np.flatnonzero(labels != 0)
        label_ids = labels.ravel()[pixels].astype(np.intp)
        indices = np.unravel_index(pixels, shape)
        count = int(label_ids.max(initial=0)) + 1

        def total(values: np.ndarray | None) -> np.ndarray:
            return np.bincount(label_ids, values, count).astype(float)

        faces = [labels.take([0, -1], axis).ravel() for axis in np.flatnonzero(border_axes)]
        max_distances = np.zeros(count, np.float32)
        np.maximum.at(max_distances, label_ids, distance.ravel()[pixels])
        return cls(
            sizes=total(None),
            border_pixels=np.bincount(np.concatenate(faces), minlength=count).astype(float),
            coordinate_sums=np.stack([total(index) for index in indices], axis=1),
            product_sums=np.stack([total(a * b) for a, b in combinations_with_replacement(indices, 2)], axis=1),
            intensity_sums=total(intensity.ravel()[pixels]),
            max_distances=max_distances,
        )

    def rows(self, label_ids: np.ndarray) -> "Regions":
        """Return the regions with the given labels."""
        return Regions(*(column[label_ids] for column in self))

    def united(self, others: "Regions") -> "Regions":
        """Return the union of each region with the one in the same row of `others`."""
        sums = Regions(*map(np.add, self, others))
        return sums._replace(max_distances=np.maximum(self.max_distances, others.max_distances))

    @property
    def intensities(self) -> np.ndarray:
        return np.asarray((self.intensity_sums / self.sizes.clip(1)).clip(MIN_INTENSITY))

    @property
    def centres(self) -> np.ndarray:
        return np.asarray(self.coordinate_sums / self.sizes.clip(1)[:, None])

    def log_areas(self, typical_pixels: float) -> np.ndarray:
        """Return the logarithm of each cross-section over the typical one, which is comparable in 2-D and 3-D."""
        return np.asarray(2 / self.coordinate_sums.shape[1] * np.log(self.sizes.clip(1) / typical_pixels))

    def ellipsoids(self, spacing: np.ndarray) -> Ellipsoids:
        ndim = len(spacing)
        sizes = self.sizes.clip(1)
        moments = covariances(sizes, self.centres, self.product_sums)
        moments += PIXEL_VARIANCE * np.eye(ndim)
        axes = np.sqrt((ndim + 2) * _eigenvalues(moments * np.outer(spacing, spacing)))
        ratios = unit_ball_volume(ndim) * axes.prod(axis=1) / (sizes * spacing.prod())
        return Ellipsoids(2 / ndim * np.log(ratios).clip(0), np.log(axes[:, -1] / axes[:, max(ndim - 2, 0)]))


def _eigenvalues(matrices: np.ndarray) -> np.ndarray:
    """Return the eigenvalues of symmetric matrices, ascending. For 2 × 2, the formula is much faster than LAPACK."""
    if matrices.shape[1] != 2:
        return np.asarray(np.linalg.eigvalsh(matrices))
    (a, b), (_, d) = matrices.transpose(1, 2, 0)
    middle, spread = (a + d) / 2, np.hypot((a - d) / 2, b)
    return np.column_stack([middle - spread, middle + spread])


class Contacts(NamedTuple):
    """Holds the edges of the graph, with a row for each pair of touching regions, the background included.

    Attributes
    ----------
    first, second
        The labels of the two regions. `first` is the lower.
    max_distances
        The greatest distance from the background along the shared boundary.
    areas
        The length or area of the shared boundary.
    curvatures, gradients
        The integrals over that boundary of `Fragments.curvature` and of the intensity gradient. The gradient points
        into `second`, and is meaningful only if `first` is the background.
    """

    first: np.ndarray
    second: np.ndarray
    max_distances: np.ndarray
    areas: np.ndarray
    curvatures: np.ndarray
    gradients: np.ndarray

    @classmethod
    def of(cls, fragments: Fragments, intensity: np.ndarray, spacing: np.ndarray) -> "Contacts":
        shape, labels = fragments.labels.shape, fragments.labels.ravel()
        faces = []
        for axis, length in enumerate(spacing):
            stride = prod(shape[axis + 1 :])
            here = np.flatnonzero(labels[stride:] != labels[:-stride])
            here = here[here // stride % shape[axis] < shape[axis] - 1]
            there = here + stride
            area = np.full(len(here), spacing.prod() / length)
            max_distances, curvatures = (
                (image.ravel()[here] + image.ravel()[there]) / 2 for image in (fragments.distance, fragments.curvature)
            )
            signs = np.where(labels[here] > labels[there], 1, -1)
            slopes = signs * (intensity.ravel()[here] - intensity.ravel()[there]) / length
            faces.append((labels[here], labels[there], max_distances, area, area * curvatures, area * slopes))
        return cls(*map(np.concatenate, zip(*faces, strict=True))).renumbered(np.arange(labels.max() + 1))

    def rows(self, which: np.ndarray) -> "Contacts":
        """Return the contacts that an index array or a mask selects."""
        return Contacts(*(column[which] for column in self))

    def renumbered(self, table: np.ndarray) -> "Contacts":
        """Return the contacts after region i has become region table[i], with each pair listed once."""
        apart = self.rows(table[self.first] != table[self.second])
        ends = table[apart.first].astype(np.int64), table[apart.second]
        keys, rows = np.unique(np.minimum(*ends) * len(table) + np.maximum(*ends), return_inverse=True)
        max_distances = np.zeros(len(keys), np.float32)
        np.maximum.at(max_distances, rows, apart.max_distances)
        integrals = apart.areas, apart.curvatures, apart.gradients
        sums = (np.bincount(rows, column, len(keys)) for column in integrals)
        return Contacts(keys // len(table), keys % len(table), max_distances, *sums)

    def sum_by_region(self, values: np.ndarray, count: int) -> np.ndarray:
        """Return for each of `count` regions the sum of `values` over its contacts."""
        return np.bincount(self.first, values, count) + np.bincount(self.second, values, count)


class RegionGraph(NamedTuple):
    """Holds the region adjacency graph, and in `fragment_regions` the region that contains each fragment."""

    regions: Regions
    contacts: Contacts
    fragment_regions: np.ndarray

    def at_background(self, values: np.ndarray) -> np.ndarray:
        """Return for each region the entry of `values` for its contact with the background, or 0 if it has none."""
        return self.contacts.sum_by_region(values * (self.contacts.first == 0), len(self.fragment_regions))

    def outline_gradients(self) -> np.ndarray:
        """Return the mean gradient across each region's boundary with the background, or infinity if it has none."""
        gradients, areas = self.at_background(self.contacts.gradients), self.at_background(self.contacts.areas)
        return np.asarray(np.divide(gradients, areas, out=np.full(len(areas), np.inf), where=areas > 0))

    def merged(self, kept: np.ndarray, absorbed: np.ndarray) -> "RegionGraph":
        """Return the graph with each `absorbed` region merged into a `kept` one. No region may occur twice."""
        table = np.arange(len(self.fragment_regions))
        table[absorbed] = kept
        unions = self.regions.rows(kept).united(self.regions.rows(absorbed))
        regions = Regions(*(column.copy() for column in self.regions))
        for column, values in zip(regions, unions, strict=True):
            column[kept] = values
            column[absorbed] = 0
        return RegionGraph(regions, self.contacts.renumbered(table), table[self.fragment_regions])
