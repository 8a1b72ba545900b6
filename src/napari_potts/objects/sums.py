"""What is known of each part of the foreground, in a form that can be added up when parts are joined."""

from itertools import combinations_with_replacement
from math import gamma, pi
from typing import NamedTuple

import numpy as np

from napari_potts.objects.hierarchy import TINY
from napari_potts.objects.parts import Terrain

PIXEL_VARIANCE = 1 / 12  # of the places within one


class Parts(NamedTuple):
    """Sums over the pixels of each part, so that those of a union can be added up. Row 0 is the background's.

    Attributes
    ----------
    places, products
        Of the coordinates, and of their products in pairs.
    light, cores, core_light
        Of the height; of the squared depth; and of the relief times that, which tells the height in the middle.
    cut_off
        The pixels on the image's edge.
    """

    sizes: np.ndarray
    places: np.ndarray
    products: np.ndarray
    light: np.ndarray
    cores: np.ndarray
    core_light: np.ndarray
    cut_off: np.ndarray

    @classmethod
    def of(cls, terrain: Terrain, flat: np.ndarray, heights: np.ndarray, count: int) -> "Parts":
        """Over some `flat` pixels, which have these heights."""
        shape = terrain.parts.shape
        pixels = np.unravel_index(flat, shape)
        names = terrain.parts.ravel()[flat].astype(np.intp)

        def total(values: np.ndarray | None) -> np.ndarray:
            return np.bincount(names, values, count).astype(float)

        cores = terrain.depth.ravel()[flat].astype(float) ** 2 + TINY
        on_edge = np.any([(index == 0) | (index == n - 1) for index, n in zip(pixels, shape, strict=True)], axis=0)
        return cls(
            sizes=total(None),
            places=np.stack([total(index) for index in pixels], axis=1),
            products=np.stack([total(a * b) for a, b in combinations_with_replacement(pixels, 2)], axis=1),
            light=total(heights),
            cores=total(cores),
            core_light=total(cores * terrain.relief.ravel()[flat]),
            cut_off=total(on_edge),
        )

    def united(self, first: np.ndarray, second: np.ndarray) -> "Parts":
        """The union of each pair."""
        return Parts(*(column[first] + column[second] for column in self))

    def regrouped(self, table: np.ndarray) -> "Parts":
        """Part i goes into row table[i]."""
        columns = [np.zeros_like(column) for column in self]
        for total, column in zip(columns, self, strict=True):
            np.add.at(total, table, column)
        return Parts(*columns)

    def log_areas(self, typical_size: float) -> np.ndarray:
        """The logarithm of the cross-section over the typical one, which means the same in a plane and in a volume."""
        return np.asarray(2 / self.places.shape[1] * np.log(self.sizes.clip(1) / typical_size))

    @property
    def heights(self) -> np.ndarray:
        return np.asarray(self.light / self.sizes.clip(1))

    @property
    def core_heights(self) -> np.ndarray:
        return np.asarray(self.core_light / self.cores.clip(TINY))

    @property
    def roundness(self) -> np.ndarray:
        """The logarithm of the size over that of the ellipsoid with the same moments: 0 for one, and else less."""
        ndim = self.places.shape[1]
        sizes = self.sizes.clip(1)
        centres = self.places / sizes[:, None]
        moments = np.empty((len(sizes), ndim, ndim))
        for column, (a, b) in enumerate(combinations_with_replacement(range(ndim), 2)):
            moments[:, a, b] = moments[:, b, a] = self.products[:, column] / sizes - centres[:, a] * centres[:, b]
        moments += PIXEL_VARIANCE * np.eye(ndim)
        ellipsoids = (pi * (ndim + 2)) ** (ndim / 2) / gamma(ndim / 2 + 1) * np.sqrt(np.linalg.det(moments))
        return np.asarray(np.log(sizes / ellipsoids))
