"""How far out each part reaches. This is what the sensitivity changes, so it looks only at pixels near the outlines."""

from itertools import product

import numpy as np
from scipy import ndimage

from napari_potts.objects import constants
from napari_potts.objects.foreground import foreground
from napari_potts.objects.hierarchy import TINY
from napari_potts.objects.parts import Terrain, cut_into_parts
from napari_potts.objects.scene import Scene
from napari_potts.objects.sums import Parts
from napari_potts.objects.view import View

FILTER_COST = 8  # a filter over the image takes as long as looking up so many neighbours for each of its pixels


class Hills:
    """The parts of a view with bright objects, as far as no slider changes them. It is never changed."""

    def __init__(self, view: View, scene: Scene, heights: np.ndarray, is_in: np.ndarray) -> None:
        self.view = view
        self._scene = scene
        self._heights = heights
        self._is_in = is_in
        self._terrain = terrain = cut_into_parts(view, heights, is_in, scene)
        pixels = np.flatnonzero(terrain.parts)
        names = terrain.parts.ravel()[pixels]
        depths = terrain.depth.ravel()[pixels]
        cores = depths.astype(float) ** 2 + TINY
        #: The height in the middle of each part.
        self._tops = np.bincount(names, cores * terrain.relief.ravel()[pixels]) / np.bincount(names, cores).clip(TINY)
        is_safe = (depths > constants.CORE * scene.radius) | self._is_high(pixels, names, constants.SENSITIVITY_RIM)
        is_safe &= (self._tops[names] > 0) | (depths > constants.CORE * scene.radius)
        self._doubtful = pixels[~is_safe]
        self._safe = self._sums(terrain, pixels[is_safe])

    def _levels(self, pixels: np.ndarray) -> np.ndarray:
        return np.asarray(self._heights.astype(np.float32)[self.view.segments.ravel()[pixels]])

    def _is_high(self, pixels: np.ndarray, names: np.ndarray, strictness: float) -> np.ndarray:
        return np.asarray(self._levels(pixels) > strictness * constants.RIM * self._tops[names])

    def _sums(self, terrain: Terrain, pixels: np.ndarray) -> Parts:
        return Parts.of(terrain, pixels, self._levels(pixels), len(self._tops))

    def reaching(self, strictness: float) -> tuple[Terrain, Parts]:
        """Each part out to a share of its own height, on which `strictness` is a factor; and the parts' sums."""
        terrain = self._terrain._replace(parts=self._terrain.parts.copy())
        flat = terrain.parts.reshape(-1)
        doubtful = self._doubtful
        if strictness < 1:
            doubtful = np.append(doubtful, self._add_dim_rims(terrain.parts, strictness))
        is_kept = self._is_high(doubtful, flat[doubtful], strictness)
        flat[doubtful[~is_kept]] = 0
        outer = np.append(doubtful[is_kept], self._add_feet(terrain, strictness))
        return terrain, Parts(*map(np.add, self._safe, self._sums(terrain, outer)))

    def _add_dim_rims(self, parts: np.ndarray, strictness: float) -> np.ndarray:
        """Grow the parts into the segments that only a lower bar lets in, a pixel at a time. Returns those pixels."""
        is_added = foreground(self.view, self._heights, self._scene.radius, strictness * constants.RIM) & ~self._is_in
        waiting = np.flatnonzero(is_added[self.view.segments]) if is_added.any() else np.empty(0, int)
        grown = [waiting[:0]]
        for _ in range(int(2 * constants.RIM_WIDTH * self._scene.radius) + 1):
            nearby = _highest_near(parts, waiting, np.ones(parts.ndim, int))
            if not nearby.any():
                break
            parts.reshape(-1)[waiting] = nearby
            grown.append(waiting[nearby > 0])
            waiting = waiting[nearby == 0]
        return np.concatenate(grown)

    def _add_feet(self, terrain: Terrain, strictness: float) -> np.ndarray:
        """Give each part those pixels of a halo near it where the data is still high. Returns those pixels."""
        lowest, highest = constants.HALO_HEIGHTS
        least_top = self._tops[1:].min().clip(TINY)
        pixels = np.flatnonzero((terrain.relief > strictness * constants.FOOT * least_top) & (terrain.parts == 0))
        pixels = pixels[self._levels(pixels) > lowest * least_top]
        reach = np.maximum(np.rint(constants.HALO_REACH * self._scene.radius / self.view.sides), 1).astype(int)
        nearby = _highest_near(terrain.parts, pixels, reach)
        top = self._tops[nearby].clip(TINY)
        level, seen = self._levels(pixels) / top, terrain.relief.ravel()[pixels] / top
        is_foot = (nearby > 0) & (level > lowest) & (level < highest)
        is_foot &= (seen > strictness * constants.FOOT) & (seen > level + constants.FOOT_EXCESS)
        terrain.parts.reshape(-1)[pixels[is_foot]] = nearby[is_foot]
        return np.asarray(pixels[is_foot])


def _highest_near(parts: np.ndarray, pixels: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """For each of the flat `pixels`, the highest label within `reach` along each axis."""
    if len(pixels) * np.prod(2 * reach + 1) > FILTER_COST * parts.size / parts.ndim:
        return np.asarray(ndimage.maximum_filter(parts, 2 * reach + 1).ravel()[pixels])
    places = np.unravel_index(pixels, parts.shape)
    strides = np.array(parts.strides) // parts.itemsize
    steps = [
        [(place + step).clip(0, length - 1) * stride for step in range(-width, width + 1)]
        for place, length, stride, width in zip(places, parts.shape, strides, reach, strict=True)
    ]
    highest = np.zeros(len(pixels), parts.dtype)
    for offsets in product(*steps):
        np.maximum(highest, parts.ravel()[sum(offsets)], out=highest)
    return highest
