"""The last steps on labelled objects: whole segments, one piece each, the user's rim, and the user's filters."""

import numpy as np
from scipy import ndimage

from napari_potts.kernels.components import renumber
from napari_potts.kernels.segments import first_pixels
from napari_potts.model.settings import ObjectSettings
from napari_potts.objects import constants
from napari_potts.objects.view import View
from napari_potts.shapes import Shape

NO_RIM = 1e-3  # pixels; stands for 0 where it is divided by
ROUNDING = 1e-6
TASK_PIXELS = 1 << 16


def looked_up(table: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """table[labels] in int32, on all cores."""
    flat = np.ascontiguousarray(labels, np.int32).ravel()
    return renumber(np.append(np.arange(0, flat.size, TASK_PIXELS), flat.size), flat, table).reshape(labels.shape)


def snapped(objects: np.ndarray, view: View) -> np.ndarray:
    """A segment that lies mostly in one object goes to it whole."""
    flat, own = objects.ravel(), view.segments.ravel()
    starts = np.append(0, np.flatnonzero((flat[1:] != flat[:-1]) | (own[1:] != own[:-1])) + 1)  # of alike stretches
    is_in = flat[starts] > 0
    count = int(flat[starts].max()) + 1
    keys, rows = np.unique((own[starts].astype(np.int64) * count + flat[starts])[is_in], return_inverse=True)
    overlaps = np.bincount(rows, np.diff(starts, append=flat.size)[is_in], len(keys))
    segments, owners = np.divmod(keys, count)
    is_claimed = overlaps * view.sides.prod() > constants.SNAP * view.graph.volumes[segments]
    claims = np.zeros(view.graph.count, objects.dtype)
    claims[segments[is_claimed]] = owners[is_claimed]
    claimed = claims[own[starts]]
    lengths = np.diff(starts, append=flat.size)
    return np.repeat(np.where(claimed > 0, claimed, flat[starts]), lengths).reshape(objects.shape)


def whole_pieces(objects: np.ndarray, view: View) -> np.ndarray:
    """Each object's largest piece, with the gaps that it encloses and that are smaller than it."""
    pieces = view.partition(objects).connected()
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


def has_edge(shape: Shape, sides: np.ndarray, radius: float) -> list[bool]:
    """Whether the ends of each axis count as the image's border. Those of a stack thinner than an object do not."""
    is_thick = np.array(shape) * sides > 2 * radius
    is_thick[-2:] = True
    return list(is_thick)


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
