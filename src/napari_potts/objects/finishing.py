"""Post-processing of labelled objects: moving outlines, filling holes, adding a rim, filtering and numbering."""

from math import ceil, prod

import numpy as np
from scipy import ndimage

from napari_potts.basics.shapes import Shape
from napari_potts.kernels.components import renumber
from napari_potts.kernels.segments import first_pixels
from napari_potts.measuring.overlaps import Overlaps
from napari_potts.model.lattice import Lattice
from napari_potts.model.partition import Partition
from napari_potts.model.settings import ObjectSettings

MAX_OUTLINE_SHIFT = 0.5  # in filter scales of the typical object; the sensitivity moves an outline no further
MIN_FLAT_SHARE = 0.95  # of the pixels of a flat object's segments lie in the largest one
MIN_FLAT_IOU = 0.7  # with that segment; a segment that differs more is a bright core, or has merged with a neighbour
BLUR_SWELLING = 0.5  # share of the blur's σ that is left in the picture, where it swells small objects
MAX_ROUGHNESS = 1.05  # of the segment's outline, relative to the object's; a rougher one follows texture or a soft rim
MIN_RIM = 1e-3  # pixels; replaces a rim of 0 in divisions
ROUNDING = 1e-6  # tolerance for distances that equal the rim's width
TASK_PIXELS = 1 << 16  # pixels that one thread relabels at a time


def relabelled(table: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return ``table[labels]`` as int32, computed on all cores."""
    flat = np.ascontiguousarray(labels, np.int32).ravel()
    return renumber(np.append(np.arange(0, flat.size, TASK_PIXELS), flat.size), flat, table).reshape(labels.shape)


def move_outlines(objects: np.ndarray, threshold_ratio: np.ndarray, threshold: float, filter_scale: float) -> None:
    """Grow or shrink the objects in place, pixel by pixel, from where `threshold_ratio` is 1 to `threshold`."""
    if threshold == 1:
        return
    grows = threshold < 1
    is_between = (
        (threshold_ratio > threshold) & (threshold_ratio <= 1)
        if grows
        else (threshold_ratio <= threshold) & (objects > 0)
    )
    waiting = np.flatnonzero(is_between)
    flat = objects.reshape(-1)
    neighbours = _neighbours(waiting, objects.shape)
    for _ in range(ceil(MAX_OUTLINE_SHIFT * filter_scale)):
        labels = flat[neighbours].max(axis=0) if grows else flat[neighbours].min(axis=0)
        is_reached = (labels > 0) == grows
        if not is_reached.any():
            return
        flat[waiting[is_reached]] = labels[is_reached]
        waiting, neighbours = waiting[~is_reached], neighbours[:, ~is_reached]


def _neighbours(pixels: np.ndarray, shape: Shape) -> np.ndarray:
    """Return flat indices (neighbours, pixels) of the axial neighbours. At the border, a pixel is its own neighbour."""
    neighbours = []
    for axis, index in enumerate(np.unravel_index(pixels, shape)):
        stride = prod(shape[axis + 1 :])
        neighbours += [pixels - stride * (index > 0), pixels + stride * (index < shape[axis] - 1)]
    return np.array(neighbours)


def largest_components(objects: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Return each object's largest connected component, with the holes filled that are smaller than the component."""
    # Diagonal neighbours are not connected, or napari's fill tool would leave pixels of an object behind.
    lattice = Lattice(objects.shape, "axes", tuple(spacing))
    components = Partition(lattice, objects.ravel(), int(objects.max()) + 1).connected()
    owners = objects.ravel()[components.first_pixels]
    sizes = np.bincount(components.labels)
    largest = np.zeros(owners.max() + 1, np.int64)
    np.maximum.at(largest, owners, sizes)
    table = np.where(sizes == largest[owners], owners, 0)
    pairs, _ = components.borders()
    own, other = pairs.ravel(), pairs[:, ::-1].ravel()
    first, last = np.full(components.count, components.count), np.zeros(components.count, int)
    np.minimum.at(first, own, other)
    np.maximum.at(last, own, other)
    is_hole = (table == 0) & (first == last) & (sizes < sizes[last])
    in_plane = [axis >= objects.ndim - 2 for axis in range(objects.ndim)]
    is_hole &= ~on_border(components.labels.reshape(objects.shape), in_plane)
    table[is_hole] = table[last[is_hole]]
    return relabelled(table, components.labels).reshape(objects.shape)


def snapped(objects: np.ndarray, segments: np.ndarray, blur: np.ndarray) -> np.ndarray:
    """Return the objects, of which the flat ones have the outline of their segment of the Potts partition.

    A segment belongs to the object that covers most of it. An object is flat if it has one segment, apart from specks,
    whose outline is smooth and near its own. So γ can move an outline, but cannot make, split or remove an object.
    `blur` has the blur's σ along each axis, in pixels.
    """
    pairs = Overlaps.of(segments, objects)
    segment_sizes, object_sizes = (np.bincount(labels, pairs.pixels) for labels in (pairs.first, pairs.second))
    is_owned = (2 * pairs.pixels > segment_sizes[pairs.first]) & (pairs.second > 0)
    owned, owners, shared = (column[is_owned] for column in pairs)
    sizes = segment_sizes[owned]
    is_alone = sizes >= MIN_FLAT_SHARE * np.bincount(owners, sizes)[owners]
    radii = sizes[:, None] ** (1 / objects.ndim) / 2
    swelling = np.hypot(1, BLUR_SWELLING * blur / radii).prod(axis=1)
    is_alike = shared * swelling > MIN_FLAT_IOU * (sizes + object_sizes[owners] - shared)
    is_flat = np.zeros(len(object_sizes), bool)
    is_flat[owners[is_alone & is_alike]] = True
    if not is_flat.any():
        return objects
    table = np.zeros(len(segment_sizes), np.int32)
    table[owned] = owners * is_flat[owners]
    outlined = relabelled(table, segments)
    is_flat &= _roughness(outlined, len(is_flat)) < MAX_ROUGHNESS * _roughness(objects, len(is_flat))
    return np.where(is_flat[objects] | (objects == 0), outlined * is_flat[outlined], objects)


def _roughness(labels: np.ndarray, count: int) -> np.ndarray:
    """Return for each label the number of its pixels' outer faces, relative to that of a cube of its size."""
    faces = np.zeros(count)
    for axis in range(labels.ndim):
        before, after = (labels[(slice(None),) * axis + (part,)] for part in (slice(-1), slice(1, None)))
        is_face = before != after
        faces += np.bincount(np.append(before[is_face], after[is_face]), minlength=count)
    sizes = np.bincount(labels.ravel(), minlength=count).clip(1)
    return np.asarray(faces / (2 * labels.ndim * sizes ** (1 - 1 / labels.ndim)))


def with_rim(objects: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return the objects grown into the background by `widths` pixels along each axis, or shrunk if negative."""
    if (widths < 0).any() and not objects.all():
        depths = ndimage.distance_transform_edt(objects > 0, 1 / np.maximum(-widths, MIN_RIM))
        objects = np.where(depths > 1 + ROUNDING, objects, 0)
    if (widths > 0).any() and objects.any():
        distances, nearest = ndimage.distance_transform_edt(objects == 0, 1 / np.maximum(widths, MIN_RIM), True, True)
        objects = np.where(distances <= 1 + ROUNDING, objects[tuple(nearest)], 0)
    return objects


def rim_widths(rim: tuple[float, ...] | None, ndim: int) -> np.ndarray:
    """Return the setting `rim` as one width for each axis. A 2-D image takes the last two of three widths."""
    widths = np.array(rim or (0.0,))[-ndim:]
    if len(widths) not in (1, ndim):
        raise ValueError(f"rim has {len(widths)} widths, but the image has {ndim} axes. Give one, or one for each.")
    return np.broadcast_to(widths, ndim)


def passes_filters(sizes: np.ndarray, touches_border: np.ndarray, options: ObjectSettings) -> np.ndarray:
    """Return for each object whether it passes the user's filters on size and on touching the border."""
    wanted = sizes >= max(options.min_size or 0, 1)
    if options.max_size is not None:
        wanted &= sizes <= options.max_size
    return np.asarray(wanted if options.keep_border else wanted & ~touches_border)


def on_border(objects: np.ndarray, axes: list[bool]) -> np.ndarray:
    """Return for each label whether it occurs at an end of one of the marked axes."""
    is_on = np.zeros(int(objects.max()) + 1, bool)
    for axis in np.flatnonzero(axes):
        is_on[objects.take([0, -1], axis)] = True
    return is_on


def numbered(objects: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
    """Return the kept objects as int32 labels from 1, in the order of their first pixels."""
    flat = np.ascontiguousarray(objects, np.int32).ravel()
    firsts = first_pixels(flat, len(is_kept))
    label_ids = np.flatnonzero(flat[firsts] == np.arange(len(is_kept)))
    label_ids = label_ids[np.argsort(firsts[label_ids])]
    label_ids = label_ids[is_kept[label_ids] & (label_ids > 0)]
    table = np.zeros(len(is_kept), np.int32)
    table[label_ids] = np.arange(1, len(label_ids) + 1)
    return relabelled(table, objects)
