"""The last steps on labelled objects: their outlines, one piece each, the user's rim, and the user's filters."""

from math import ceil, prod

import numpy as np
from scipy import ndimage

from napari_potts.kernels.components import renumber
from napari_potts.kernels.segments import first_pixels
from napari_potts.model.lattice import Lattice
from napari_potts.model.partition import Partition
from napari_potts.model.settings import ObjectSettings
from napari_potts.shapes import Shape

LONGEST_MOVE = 0.5  # half widths, by which the sensitivity may move an outline
NO_RIM = 1e-3  # pixels; stands for 0 where it is divided by
ROUNDING = 1e-6
TASK_PIXELS = 1 << 16


def looked_up(table: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """table[labels] in int32, on all cores."""
    flat = np.ascontiguousarray(labels, np.int32).ravel()
    return renumber(np.append(np.arange(0, flat.size, TASK_PIXELS), flat.size), flat, table).reshape(labels.shape)


def move_outlines(objects: np.ndarray, excess: np.ndarray, threshold: float, half_width: float) -> None:
    """Move the outlines in place, a pixel at a time, from where `excess` is 1 to where it has another threshold."""
    if threshold == 1:
        return
    grows = threshold < 1
    is_between = (excess > threshold) & (excess <= 1) if grows else (excess <= threshold) & (objects > 0)
    waiting = np.flatnonzero(is_between)
    flat = objects.reshape(-1)
    neighbours = _neighbours(waiting, objects.shape)
    for _ in range(ceil(LONGEST_MOVE * half_width)):
        labels = flat[neighbours].max(axis=0) if grows else flat[neighbours].min(axis=0)
        is_reached = (labels > 0) == grows
        if not is_reached.any():
            return
        flat[waiting[is_reached]] = labels[is_reached]
        waiting, neighbours = waiting[~is_reached], neighbours[:, ~is_reached]


def _neighbours(pixels: np.ndarray, shape: Shape) -> np.ndarray:
    """Return the flat indices (neighbours, pixels) along the axes. At the image's edge a pixel is its own neighbour."""
    neighbours = []
    for axis, index in enumerate(np.unravel_index(pixels, shape)):
        stride = prod(shape[axis + 1 :])
        neighbours += [pixels - stride * (index > 0), pixels + stride * (index < shape[axis] - 1)]
    return np.array(neighbours)


def whole_pieces(objects: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Return each object's largest piece, with the gaps that it encloses and that are smaller than it."""
    # A corner does not connect, or napari's fill tool would leave pixels of an object behind.
    lattice = Lattice(objects.shape, "axes", tuple(spacing))
    pieces = Partition(lattice, objects.ravel(), int(objects.max()) + 1).connected()
    owners = objects.ravel()[pieces.members]
    sizes = np.bincount(pieces.labels)
    largest = np.zeros(owners.max() + 1, np.int64)
    np.maximum.at(largest, owners, sizes)
    table = np.where(sizes == largest[owners], owners, 0)
    pairs, _ = pieces.borders()
    own, other = pairs.ravel(), pairs[:, ::-1].ravel()
    first, last = np.full(pieces.count, pieces.count), np.zeros(pieces.count, int)
    np.minimum.at(first, own, other)
    np.maximum.at(last, own, other)
    is_hole = (table == 0) & (first == last) & (sizes < sizes[last])
    in_plane = [axis >= objects.ndim - 2 for axis in range(objects.ndim)]
    is_hole &= ~on_border(pieces.labels.reshape(objects.shape), in_plane)
    table[is_hole] = table[last[is_hole]]
    return looked_up(table, pieces.labels).reshape(objects.shape)


def with_rim(objects: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Grown into the background by so many pixels along each axis, or shrunk from it where they are negative."""
    if (widths < 0).any() and not objects.all():
        depths = ndimage.distance_transform_edt(objects > 0, 1 / np.maximum(-widths, NO_RIM))
        objects = np.where(depths > 1 + ROUNDING, objects, 0)
    if (widths > 0).any() and objects.any():
        distances, nearest = ndimage.distance_transform_edt(objects == 0, 1 / np.maximum(widths, NO_RIM), True, True)
        objects = np.where(distances <= 1 + ROUNDING, objects[tuple(nearest)], 0)
    return objects


def rim_widths(rim: tuple[float, ...] | None, ndim: int) -> np.ndarray:
    """One for each axis of a view. A plane takes the last two of a volume's."""
    widths = np.array(rim or (0.0,))[-ndim:]
    if len(widths) not in (1, ndim):
        raise ValueError(f"rim has {len(widths)} widths, but the image has {ndim} axes. Give one, or one for each.")
    return np.broadcast_to(widths, ndim)


def is_wanted(sizes: np.ndarray, touches_border: np.ndarray, options: ObjectSettings) -> np.ndarray:
    """Which objects pass the user's filters."""
    wanted = sizes >= max(options.min_size or 0, 1)
    if options.max_size is not None:
        wanted &= sizes <= options.max_size
    return np.asarray(wanted if options.keep_border else wanted & ~touches_border)


def on_border(objects: np.ndarray, axes: list[bool]) -> np.ndarray:
    """Whether each label occurs at an end of one of the marked axes."""
    is_on = np.zeros(int(objects.max()) + 1, bool)
    for axis in np.flatnonzero(axes):
        is_on[objects.take([0, -1], axis)] = True
    return is_on


def numbered(objects: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
    """The kept objects as int32 labels from 1, in the order of their first pixels."""
    flat = np.ascontiguousarray(objects, np.int32).ravel()
    firsts = first_pixels(flat, len(is_kept))
    names = np.flatnonzero(flat[firsts] == np.arange(len(is_kept)))
    names = names[np.argsort(firsts[names])]
    names = names[is_kept[names] & (names > 0)]
    table = np.zeros(len(is_kept), np.int32)
    table[names] = np.arange(1, len(names) + 1)
    return looked_up(table, objects)
