"""The region adjacency graph of the fragments: sums that can be added up when two regions are merged."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from math import prod
from typing import NamedTuple

import numpy as np

from napari_potts.measuring.sums import covariances
from napari_potts.objects.typical_object import unit_ball
from napari_potts.objects.watershed import Fragments

PIXEL_VARIANCE = 1 / 12  # of the places within one
LEAST_INTENSITY = 1e-4  # of the data's range; keeps a logarithm finite


class Ellipsoids(NamedTuple):
    """How regions compare with the ellipsoids that have their second moments. Both fields are logarithms.

    Attributes
    ----------
    misfit
        The ellipsoid's cross-section over the region's, which is 0 for an ellipsoid and else more.
    elongation
        The longest axis over the next.
    """

    misfit: np.ndarray
    elongation: np.ndarray


class Regions(NamedTuple):
    """A row for each region, of which the first is the background's and is empty.

    Attributes
    ----------
    sizes, on_edge
        The number of pixels, and of those on the image's edge.
    places, products, light
        The sums of the coordinates in pixels, of their products in pairs, and of the intensity.
    depths
        The greatest distance from the background.
    """

    sizes: np.ndarray
    on_edge: np.ndarray
    places: np.ndarray
    products: np.ndarray
    light: np.ndarray
    depths: np.ndarray

    @classmethod
    def of(cls, labels: np.ndarray, intensity: np.ndarray, depth: np.ndarray, edges: Sequence[bool]) -> "Regions":
        """Return the regions of a label image. `edges` marks the axes whose ends count as the image's edge."""
        shape = labels.shape
        pixels = np.flatnonzero(labels != 0)
        names = labels.ravel()[pixels].astype(np.intp)
        indices = np.unravel_index(pixels, shape)
        count = int(names.max(initial=0)) + 1

        def total(values: np.ndarray | None) -> np.ndarray:
            return np.bincount(names, values, count).astype(float)

        faces = [labels.take([0, -1], axis).ravel() for axis in np.flatnonzero(edges)]
        depths = np.zeros(count, np.float32)
        np.maximum.at(depths, names, depth.ravel()[pixels])
        return cls(
            sizes=total(None),
            on_edge=np.bincount(np.concatenate(faces), minlength=count).astype(float),
            places=np.stack([total(index) for index in indices], axis=1),
            products=np.stack([total(a * b) for a, b in combinations_with_replacement(indices, 2)], axis=1),
            light=total(intensity.ravel()[pixels]),
            depths=depths,
        )

    def rows(self, names: np.ndarray) -> "Regions":
        """Return the regions with these numbers."""
        return Regions(*(column[names] for column in self))

    def united(self, others: "Regions") -> "Regions":
        """Return the union of each region with the one in the same row of `others`."""
        sums = Regions(*map(np.add, self, others))
        return sums._replace(depths=np.maximum(self.depths, others.depths))

    @property
    def intensities(self) -> np.ndarray:
        return np.asarray((self.light / self.sizes.clip(1)).clip(LEAST_INTENSITY))

    @property
    def centres(self) -> np.ndarray:
        return np.asarray(self.places / self.sizes.clip(1)[:, None])

    def log_areas(self, typical_pixels: float) -> np.ndarray:
        """Return the logarithm of the cross-section over the typical one, which means the same in 2-D and 3-D."""
        return np.asarray(2 / self.places.shape[1] * np.log(self.sizes.clip(1) / typical_pixels))

    def ellipsoids(self, spacing: np.ndarray) -> Ellipsoids:
        ndim = len(spacing)
        sizes = self.sizes.clip(1)
        moments = covariances(sizes, self.centres, self.products)
        moments += PIXEL_VARIANCE * np.eye(ndim)
        axes = np.sqrt((ndim + 2) * _eigenvalues(moments * np.outer(spacing, spacing)))
        ratios = unit_ball(ndim) * axes.prod(axis=1) / (sizes * spacing.prod())
        return Ellipsoids(2 / ndim * np.log(ratios).clip(0), np.log(axes[:, -1] / axes[:, max(ndim - 2, 0)]))


def _eigenvalues(matrices: np.ndarray) -> np.ndarray:
    """Return those of symmetric matrices in rising order. For a plane, the formula is many times as fast as LAPACK."""
    if matrices.shape[1] != 2:
        return np.asarray(np.linalg.eigvalsh(matrices))
    (a, b), (_, d) = matrices.transpose(1, 2, 0)
    middle, spread = (a + d) / 2, np.hypot((a - d) / 2, b)
    return np.column_stack([middle - spread, middle + spread])


class Contacts(NamedTuple):
    """A row for each pair of regions that touch, the background included. The `first` has the lower number.

    Attributes
    ----------
    depths
        The greatest distance from the background along the contact.
    areas, lines, steps
        The contact's size, and the integrals over it of the curvature of `Fragments` and of the intensity's slope.
        That is taken inwards, and has a meaning only at the background.
    """

    first: np.ndarray
    second: np.ndarray
    depths: np.ndarray
    areas: np.ndarray
    lines: np.ndarray
    steps: np.ndarray

    @classmethod
    def of(cls, fragments: Fragments, intensity: np.ndarray, spacing: np.ndarray) -> "Contacts":
        shape, labels = fragments.labels.shape, fragments.labels.ravel()
        faces = []
        for axis, side in enumerate(spacing):
            stride = prod(shape[axis + 1 :])
            here = np.flatnonzero(labels[stride:] != labels[:-stride])
            here = here[here // stride % shape[axis] < shape[axis] - 1]
            there = here + stride
            area = np.full(len(here), spacing.prod() / side)
            depths, lines = (
                (image.ravel()[here] + image.ravel()[there]) / 2 for image in (fragments.depth, fragments.lines)
            )
            rises = np.where(labels[here] > labels[there], 1, -1)
            slopes = rises * (intensity.ravel()[here] - intensity.ravel()[there]) / side
            faces.append((labels[here], labels[there], depths, area, area * lines, area * slopes))
        return cls(*map(np.concatenate, zip(*faces, strict=True))).renumbered(np.arange(labels.max() + 1))

    def rows(self, which: np.ndarray) -> "Contacts":
        """Return some of the contacts."""
        return Contacts(*(column[which] for column in self))

    def renumbered(self, table: np.ndarray) -> "Contacts":
        """Return the contacts after region i has become region table[i], with each pair listed once."""
        apart = self.rows(table[self.first] != table[self.second])
        ends = table[apart.first].astype(np.int64), table[apart.second]
        keys, rows = np.unique(np.minimum(*ends) * len(table) + np.maximum(*ends), return_inverse=True)
        depths = np.zeros(len(keys), np.float32)
        np.maximum.at(depths, rows, apart.depths)
        integrals = apart.areas, apart.lines, apart.steps
        sums = (np.bincount(rows, column, len(keys)) for column in integrals)
        return Contacts(keys // len(table), keys % len(table), depths, *sums)

    def round_regions(self, values: np.ndarray, count: int) -> np.ndarray:
        """Return, for each of so many regions, the sum of a value over its contacts."""
        return np.bincount(self.first, values, count) + np.bincount(self.second, values, count)


class Graph(NamedTuple):
    """Regions, their contacts, and the region that each fragment lies in."""

    regions: Regions
    contacts: Contacts
    owners: np.ndarray

    def free_total(self, values: np.ndarray) -> np.ndarray:
        """Return, for each region, the value of its contact with the background, or 0."""
        return self.contacts.round_regions(values * (self.contacts.first == 0), len(self.owners))

    def free_slopes(self) -> np.ndarray:
        """Return the mean slope across each region's border with the background, or infinity if it has none."""
        steps, areas = self.free_total(self.contacts.steps), self.free_total(self.contacts.areas)
        return np.asarray(np.divide(steps, areas, out=np.full(len(areas), np.inf), where=areas > 0))

    def merged(self, kept: np.ndarray, lost: np.ndarray) -> "Graph":
        """Return the graph with each `lost` region merged into a `kept` one. No region may occur twice."""
        table = np.arange(len(self.owners))
        table[lost] = kept
        unions = self.regions.rows(kept).united(self.regions.rows(lost))
        regions = Regions(*(column.copy() for column in self.regions))
        for column, values in zip(regions, unions, strict=True):
            column[kept] = values
            column[lost] = 0
        return Graph(regions, self.contacts.renumbered(table), table[self.owners])
