"""Cutting the foreground into parts, wherever two objects might meet."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_potts.kernels.filtering import gaussian_taps
from napari_potts.kernels.nesting import NO_NODE
from napari_potts.kernels.peaks import label_hills
from napari_potts.model.partition import roots
from napari_potts.objects import constants
from napari_potts.objects.hierarchy import Candidates
from napari_potts.objects.scene import Scene
from napari_potts.objects.view import View, smoothed

# The landscape is a sum of logarithms; these keep them from falling steeply at the edge of the foreground.
DEPTH_FLOOR = 0.2  # radii
RELIEF_FLOOR = 0.1  # typical heights
RESIDUAL_BLUR = 0.6  # of the blur's width, over which the residual is smoothed


class Terrain(NamedTuple):
    """For each pixel: its part, or 0; its distance from the background; and its smoothed height, with the residual."""

    parts: np.ndarray
    depth: np.ndarray
    relief: np.ndarray


def cut_into_parts(view: View, heights: np.ndarray, is_in: np.ndarray, scene: Scene) -> Terrain:
    """The hills of a landscape of depth and brightness. `heights` and `is_in` go by segment."""
    sides, radius = view.sides, scene.radius
    mask = is_in[view.segments]
    depth = ndimage.distance_transform_edt(mask & ~_walls(view, heights, is_in, radius), sides)
    depth = smoothed(depth, np.hypot(1, constants.DEPTH_SMOOTHING * radius) / sides)
    relief = _relief(view, heights - _spots(view, radius), mask, scene)

    landscape = np.log(depth[mask] + DEPTH_FLOOR * radius)
    landscape += constants.RELIEF_WEIGHT / radius**0.5 * np.log(relief[mask].clip(0) + RELIEF_FLOOR * scene.height)
    return Terrain(_hills(landscape, mask, sides), depth, relief)


def _relief(view: View, heights: np.ndarray, mask: np.ndarray, scene: Scene) -> np.ndarray:
    """The heights with the residual, smoothed. The noisier that is, the less it counts, or noise would make dips."""
    widths = np.hypot(1, constants.RELIEF_SMOOTHING * scene.radius) / view.sides
    detail_widths = np.hypot(widths, RESIDUAL_BLUR * view.blur)
    steps = np.diff(view.residual)[mask[..., 1:]]
    variance = np.square(steps).sum() / (2 * max(steps.size, 1))
    variance *= np.prod([np.square(gaussian_taps(width)).sum() for width in detail_widths])
    trust = 1 / (1 + variance / (constants.DETAIL_NOISE * scene.height) ** 2)
    restored = smoothed(heights.astype(np.float32)[view.segments], widths)
    return restored + np.float32(trust * constants.DETAIL) * smoothed(view.residual, detail_widths)


def _spots(view: View, radius: float) -> np.ndarray:
    """For each segment, how far it stands above the first candidate round it that is more than texture."""
    nodes = Candidates(view.graph, view.levels)
    is_spot = nodes.volumes < constants.TEXTURE * view.ball_pixels(radius) * view.sides.prod()
    bases = np.where(is_spot & (nodes.parents != NO_NODE), nodes.parents, np.arange(len(is_spot)))
    return np.asarray(view.levels - view.levels[roots(bases)])


def _walls(view: View, heights: np.ndarray, is_in: np.ndarray, radius: float) -> np.ndarray:
    """The pixels at borders between two thick segments of different height. Such neighbours need no neck."""
    graph, lattice = view.graph, view.lattice
    is_body = is_in & (graph.radii > constants.WALL_THICKNESS * radius)
    labels = graph.partition.labels
    walls = np.zeros(lattice.size, bool)
    for s, offset in enumerate(lattice.offsets[: graph.ndim]):
        here = np.flatnonzero(graph.partition.cuts & (1 << s))
        a, b = labels[here], labels[here + offset]
        is_step = np.abs(heights[a] - heights[b]) > constants.WALL_STEP * np.maximum(heights[a], heights[b])
        here = here[is_body[a] & is_body[b] & is_step]
        walls[here] = walls[here + offset] = True
    return walls.reshape(view.shape)


def _hills(landscape: np.ndarray, mask: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Labels from 1 for the mask, whose pixels have the values of `landscape` in their order."""
    padded = np.pad(mask, 1)
    pixels = np.flatnonzero(padded)
    heights = np.zeros(padded.size, np.float32)
    heights[pixels] = landscape
    labels = np.zeros(padded.shape, np.int32)
    steps = np.array([step for step in product((-1, 0, 1), repeat=mask.ndim) if any(step)])
    order = pixels[_falling_order(heights[pixels])]
    offsets = steps @ labels.strides // labels.itemsize
    label_hills(heights, order, offsets, np.linalg.norm(steps * sides, axis=1), constants.PROMINENCE, labels.ravel())
    return np.ascontiguousarray(labels[(slice(1, -1),) * mask.ndim])


def _falling_order(values: np.ndarray) -> np.ndarray:
    """A stable argsort of float32, highest first. With the place in its low half, each key is one whole number."""
    bits = (np.float32(0) - values).view(np.int32)
    rising = bits ^ ((bits >> 31) & np.int32(0x7FFFFFFF))  # negative numbers' bits run backwards
    keys = rising.astype(np.int64) << 32 | np.arange(len(values))
    keys.sort()
    return np.asarray(keys & 0xFFFFFFFF)
