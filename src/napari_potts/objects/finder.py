"""From segments to objects. docs/method.md describes the steps."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy import ndimage

from napari_potts.estimation.noise import noise_variance
from napari_potts.kernels.filtering import gaussian_taps
from napari_potts.kernels.peaks import label_hills
from napari_potts.model.lattice import Lattice
from napari_potts.model.partition import Partition
from napari_potts.model.settings import ObjectSettings
from napari_potts.objects.scene import Scene, smoothed, survey
from napari_potts.problem.result import Result, solution_of
from napari_potts.shapes import Region

# Heights are shares of the scene's contrast, unless they say otherwise. The values come from the nuclei benchmark.
FLOOR, FAINTEST_OBJECT, FAINTEST_BODY = 0.28, 0.22, 0.08
CORE, RIM = 0.44, 0.4  # shares of the highest neighbour, and of the object's own height
PROMINENCE = 0.08  # of the logarithmic landscape
SMALLEST = 0.4  # times radiusⁿ
EXPOSED, THICK, STEP = 0.72, 0.6, 0.65  # what makes a body, and a wall between two
DETAIL = 1.25  # the weight of the residual
SNAP = 0.93  # intersection over union


def find_objects(result: Result, **settings: Any) -> np.ndarray:
    """Turn a partition into objects on a background, without solving again.

    Parameters
    ----------
    result
        From `solve`, or any state of `iterate`.
    polarity : "bright" or "dark"
        Whether the objects are brighter or darker than their background.
    channel : int, optional
        The channel that shows them. Default: the mean of all.
    sensitivity : float from 0 to 1
        Higher than the default 0.5 keeps dimmer and smaller objects, and more of their rims.
    min_size : int, optional
        Objects of fewer pixels are dropped. Default: about an eighth of the typical object, and at least 10.
    splitting : float from 0 to 1
        How readily touching objects are parted. 0 never parts them; the default is 0.5.

    Returns
    -------
    numpy.ndarray
        int32 labels of the shape of ``result.labels``, from 1 up; 0 is the background.
    """
    options, solution = ObjectSettings.checked(settings), solution_of(result)
    observation = solution.observation
    lattice, (partition, values) = observation.lattice, solution.segmentation
    mixture = channel_mixture(options, len(observation.raw)) * observation.units.scale / observation.units.extent
    shape = tuple(lattice.shape[axis] for axis in lattice.axes)
    restored = (values @ mixture).astype(np.float32)[partition.labels].reshape(shape)
    scene = survey(restored.__getitem__, shape, lattice.sides)
    if scene is None:
        return np.zeros(lattice.shape, np.int32)
    residual = np.tensordot(mixture, solution.residual(), 1).reshape(shape) if observation.is_image else 0 * restored
    blur = np.array(observation.operators[options.channel or 0].blur_width(lattice.shape))[lattice.axes]
    view = View(restored, residual, partition.labels.reshape(shape), lattice.sides, blur)
    return outline(view, tuple(slice(0, length) for length in shape), scene, options).reshape(lattice.shape)


def channel_mixture(options: ObjectSettings, channels: int) -> np.ndarray:
    """Weights that mix normalised channels into one with bright objects."""
    if options.channel is not None and options.channel >= channels:
        raise ValueError(f"channel is {options.channel}, but the image has {channels}. Channels count from 0.")
    weights = np.full(channels, 1 / channels) if options.channel is None else np.eye(channels)[options.channel]
    return weights if options.polarity == "bright" else -weights


@dataclass(frozen=True)
class View:
    """An image or a part of one: u, f − Au, the segments, and for each axis the pixel's side and the blur's width."""

    restored: np.ndarray
    residual: np.ndarray
    segments: np.ndarray
    sides: np.ndarray
    blur: np.ndarray


def outline(view: View, region: Region, scene: Scene, options: ObjectSettings) -> np.ndarray:
    """The objects in `view`, which is this `region` of the scene."""
    sides, radius = view.sides, scene.radius
    strictness, volume = 4 ** (0.5 - options.sensitivity), radius ** len(sides) / sides.prod()
    height = scene.height(view.restored, region)
    # The residual holds what a piecewise constant image leaves out, such as the dip between two equal neighbours.
    widths = np.hypot(1 / sides, 0.6 * view.blur)
    noise = DETAIL * np.sqrt(
        noise_variance(view.residual) * np.prod([(gaussian_taps(width) ** 2).sum() for width in widths])
    )
    relief = smoothed(height, np.hypot(0.8 / sides, 0.25 * view.blur)) + DETAIL * smoothed(view.residual, widths)
    calm = smoothed(relief, 0.12 * radius / sides)

    top = smoothed(ndimage.maximum_filter(calm, 2 * (radius / sides).astype(int) + 1), radius / sides / 2)
    mask = (relief > CORE * strictness**0.5 * top) & (relief > strictness * max(FLOOR * scene.contrast, 3 * noise))
    bodies, walls = _bodies(view, height, radius, strictness * max(FAINTEST_BODY * scene.contrast, 3 * noise))
    mask = _filled(mask | bodies, volume)
    if not mask.any() or mask.all():
        return np.zeros(mask.shape, np.int32)

    depth = ndimage.distance_transform_edt(mask & ~walls if options.splitting else mask, sides)
    depth = smoothed(depth, np.hypot(1, 0.045 * radius) / sides)
    # Brightness tells small objects apart; in large ones it mostly shows their texture.
    landscape = np.log(depth + 0.2 * radius) + 2.5 / radius**0.5 * np.log(calm.clip(0) + 0.1 * scene.contrast)
    hills = _hills(landscape, mask, PROMINENCE * 64 ** (0.5 - options.splitting) if options.splitting else np.inf)

    names, weights = hills[mask], depth[mask] ** 2 + 1e-6
    peaks = np.bincount(names, relief[mask] * weights) / np.bincount(names, weights).clip(1e-9)
    grown = np.where(mask, hills, ndimage.maximum_filter(hills, 2 * np.rint(2 / sides).astype(int) + 1))
    objects = grown * _filled((relief > (RIM * strictness**0.5 * peaks)[grown]) & (grown > 0), volume)
    is_kept = peaks > strictness * max(FAINTEST_OBJECT * scene.contrast, 5 * noise)
    is_kept |= 2 * np.bincount(hills[bodies], minlength=len(peaks)) > np.bincount(names)
    least = max(10, SMALLEST * strictness * volume) if options.min_size is None else options.min_size
    return _numbered(_snapped(objects * is_kept[objects], view.segments), least)


def _filled(mask: np.ndarray, largest: float) -> np.ndarray:
    """Without its small holes."""
    gaps = ndimage.label(~mask)[0]
    return np.asarray(mask | (np.bincount(gaps.ravel()) <= largest)[gaps])


def _bodies(view: View, height: np.ndarray, radius: float, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """Segments that are objects in their own right, however dim, and their borders with brighter objects.

    Such a body is thick and falls to the background on most sides. A halo or a shell does neither.
    """
    lattice = Lattice(height.shape, "diagonal" if height.ndim <= 3 else "axes", tuple(view.sides))
    labels = np.ascontiguousarray(view.segments, np.int32).ravel()
    partition = Partition(lattice, labels, int(labels.max()) + 1)
    sums, sizes = partition.sums(height[None])
    levels, (pairs, lengths) = sums[:, 0] / sizes.clip(1), partition.borders()
    own, other, lengths = pairs.ravel(), pairs[:, ::-1].ravel(), np.repeat(lengths, 2)
    perimeters = np.bincount(own, lengths, partition.count).clip(1e-9)
    exposure = np.bincount(own, lengths * (levels[other] < 0.3 * levels[own]), partition.count) / perimeters
    thickness = height.ndim * sizes * view.sides.prod() / perimeters
    is_body = (levels > floor) & (exposure > EXPOSED) & (thickness > THICK * radius) & (thickness < 4 * radius)
    walls = np.zeros(lattice.size, bool)
    for s, offset in enumerate(lattice.offsets[: height.ndim]):
        first = np.flatnonzero(partition.cuts >> s & 1)
        for here, there in ((first, first + offset), (first + offset, first)):
            a, b = labels[here], labels[there]
            is_wall = (
                is_body[a] & (levels[a] < STEP * levels[b]) & (exposure[b] > EXPOSED) & (thickness[b] > THICK * radius)
            )
            walls[here[is_wall]] = walls[there[is_wall]] = True
    return is_body[view.segments], walls.reshape(height.shape)


def _hills(landscape: np.ndarray, mask: np.ndarray, prominence: float) -> np.ndarray:
    heights, pixels = np.pad(landscape.astype(np.float32), 1), np.flatnonzero(np.pad(mask, 1))
    steps = np.array([step for step in product((-1, 0, 1), repeat=mask.ndim) if any(step)])
    labels = np.zeros(heights.shape, np.int32)
    order = pixels[np.argsort(-heights.ravel()[pixels], kind="stable")]
    label_hills(heights.ravel(), order, steps @ labels.strides // labels.itemsize, prominence, labels.ravel())
    return labels[(slice(1, -1),) * mask.ndim]


def _snapped(objects: np.ndarray, segments: np.ndarray) -> np.ndarray:
    """Where an object is nearly a union of segments, it takes their exact borders."""
    inside, count = objects > 0, int(objects.max()) + 1
    keys, overlaps = np.unique(segments[inside].astype(np.int64) * count + objects[inside], return_counts=True)
    segment, owner, sizes = keys // count, keys % count, np.bincount(segments.ravel())
    is_member = overlaps > sizes[segment] / 2
    shared, whole = (np.bincount(owner, column * is_member, count) for column in (overlaps, sizes[segment]))
    is_snapped = shared > SNAP * (whole + np.bincount(owner, overlaps, count) - shared)
    owners = np.zeros(len(sizes), np.int32)
    owners[segment[is_member & is_snapped[owner]]] = owner[is_member & is_snapped[owner]]
    claimed = owners[segments]
    return np.where((claimed > 0) | is_snapped[objects], claimed, objects)


def _numbered(objects: np.ndarray, min_size: float) -> np.ndarray:
    """The largest connected piece of each object, numbered from 1 in the order of first pixels."""
    lattice = Lattice(objects.shape, "diagonal" if objects.ndim <= 3 else "axes")
    labels = np.ascontiguousarray(objects, np.int32).ravel()
    pieces = Partition(lattice, labels, int(labels.max()) + 1).connected()
    owners, sizes = labels[pieces.members], np.bincount(pieces.labels)
    largest = np.zeros(owners.max() + 1, np.int64)
    np.maximum.at(largest, owners, sizes)
    is_kept = (owners > 0) & (sizes == largest[owners]) & (sizes >= min_size)
    return (is_kept.cumsum() * is_kept).astype(np.int32)[pieces.labels].reshape(objects.shape)
