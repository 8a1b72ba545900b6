"""What holds for a whole image of objects: its background, and the objects' typical size and brightness."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from scipy import ndimage
from skimage.filters import threshold_otsu

from napari_potts.estimation.patches import spread_patches
from napari_potts.kernels.filtering import filter_separably, gaussian_taps
from napari_potts.shapes import Region

COARSE_PIXELS = 1 << 14
PATCHES, PATCH_PIXELS = 16, 1 << 16
FEW, SPARSE = 8, 50
WIDE = 30  # pixels; nothing of a smaller radius is taken for tissue
CROWD = 15  # spots on one would-be object
BACKGROUND_SMOOTHNESS = 3  # in object radii


def smoothed(image: np.ndarray, widths: np.ndarray) -> np.ndarray:
    return filter_separably(np.ascontiguousarray(image, np.float32), [gaussian_taps(width) for width in widths])


@dataclass(frozen=True)
class Scene:
    """`coarse` is the background at every `strides`-th pixel. `radius` is in units of the shortest pixel side.

    Objects that sit on bright tissue have a `window`: whatever is wider than that is background too.
    """

    coarse: np.ndarray
    strides: np.ndarray
    radius: float
    contrast: float
    window: tuple[int, ...] = ()

    def height(self, restored: np.ndarray, region: Region) -> np.ndarray:
        """How far this region of the image stands above the background."""
        if self.window:
            tissue = ndimage.grey_opening(restored, self.window)
            return np.asarray(restored - np.maximum(tissue, smoothed(tissue, np.array(self.window) / 8)))
        surface = self.coarse.astype(np.float32)
        for axis, (part, stride) in enumerate(zip(region, self.strides, strict=True)):
            places = np.minimum(np.arange(part.start, part.stop) / stride, surface.shape[axis] - 1)
            share = (places % 1).astype(np.float32).reshape(-1, *(1,) * (surface.ndim - 1 - axis))
            below = surface.take(places.astype(int), axis)
            surface = below + share * (surface.take(np.ceil(places).astype(int), axis) - below)
        return np.asarray(restored - surface)


def survey(read: Callable[[Region], np.ndarray], shape: tuple[int, ...], sides: np.ndarray) -> Scene | None:
    """Look over a restored image with bright objects, of which `read` gives any part. None if it is blank."""
    strides = np.ones(len(shape), int)
    while np.prod(np.array(shape) / strides) > COARSE_PIXELS:
        strides[np.argmin(np.where(strides * 4 < shape, strides * sides, np.inf))] += 1
    coarse = read(tuple(slice(0, length, stride) for length, stride in zip(shape, strides.tolist(), strict=True)))
    regions = [tuple(slice(0, length) for length in shape)]
    if np.prod(shape) > PATCHES * PATCH_PIXELS:
        regions = spread_patches(shape, PATCHES, PATCH_PIXELS)
    patches = [read(region) for region in regions]
    scene = _measure(Scene(_polynomial_background(coarse), strides, 0, 0), regions, patches, sides)
    for _ in range(2):
        if scene is None:
            break
        scene = _measure(Scene(_local_background(coarse, scene, sides), strides, 0, 0), regions, patches, sides)
    return scene and (_on_tissue(scene, regions, patches, sides) or scene)


def _on_tissue(scene: Scene, regions: list[Region], patches: list[np.ndarray], sides: np.ndarray) -> Scene | None:
    """If what was taken for an object is studded with many bright spots, these are the objects."""
    ndim = len(sides)
    if scene.radius < WIDE:
        return None
    finer = replace(scene, window=tuple((2 * (scene.radius / 6 / sides).astype(int) + 1).tolist()))
    spots = area = 0.0
    for patch, region in zip(patches, regions, strict=True):
        sizes = np.bincount(ndimage.label(finer.height(patch, region) > scene.contrast / 3)[0].ravel())[1:]
        spots += (sizes > 4**ndim).sum()
        area += (scene.height(patch, region) > scene.contrast / 2).sum() * sides.prod()
    found = (
        _measure(finer, regions, patches, sides) if spots > CROWD * max(area / (4 * scene.radius**ndim), 1) else None
    )
    return found and replace(found, window=tuple((2 * (2.5 * found.radius / sides).astype(int) + 1).tolist()))


def _divide(heights: np.ndarray) -> float:
    """Otsu's threshold, unmoved by a few extreme values."""
    low, high = np.percentile(heights, [1, 99.9])
    top = np.sort(heights[heights >= high])[-FEW:][0]
    for ceiling in (high, top):
        clipped = heights.clip(low, ceiling) if low < ceiling else heights
        level = float(threshold_otsu(clipped))
        # Between a few exact values Otsu's threshold hugs the lower one, and can fall on either side of it.
        is_above = clipped > level + np.ptp(clipped) / 256
        if is_above.any():
            level = float(clipped[is_above].mean() + clipped[~is_above].mean()) / 2
        if top - low <= SPARSE * (level - low):  # otherwise the objects are so few that only background was divided
            break
    return level


def _polynomial_background(coarse: np.ndarray) -> np.ndarray:
    """A parabola through the darker pixels."""
    places = [
        np.ones(coarse.size),
        *(index.ravel() / n - 0.5 for index, n in zip(np.indices(coarse.shape), coarse.shape, strict=True)),
    ]
    basis = np.stack([a * b for a, b in combinations_with_replacement(places, 2)], axis=1)
    values, surface = coarse.ravel().astype(float), np.zeros(coarse.size)
    for terms in (len(places),) * 2 + (basis.shape[1],) * 4:
        heights = values - surface
        level = _divide(heights)
        dark = heights <= (level + np.median(heights[heights <= level])) / 2
        known = basis[dark, :terms]
        normal = np.einsum("pi,pj->ij", known, known) + 1e-6 * dark.sum() * np.diag(np.arange(terms) > 0)
        surface = (basis[:, :terms] * np.linalg.solve(normal, (known.T * values[dark]).sum(axis=1))).sum(axis=1)
    return surface.reshape(coarse.shape)


def _local_background(coarse: np.ndarray, scene: Scene, sides: np.ndarray) -> np.ndarray:
    """The scene's background, moved towards the pixels that lie near it."""
    heights = coarse - scene.coarse
    dark = heights < 0.25 * scene.contrast
    widths = np.clip(BACKGROUND_SMOOTHNESS * scene.radius / (sides * scene.strides), 1, coarse.shape)
    return np.asarray(scene.coarse + smoothed(heights * dark, widths) / (smoothed(dark, widths) + 0.02))


def _measure(scene: Scene, regions: list[Region], patches: list[np.ndarray], sides: np.ndarray) -> Scene | None:
    heights = [scene.height(patch, region) for patch, region in zip(patches, regions, strict=True)]
    pooled = np.concatenate([height.ravel() for height in heights])
    sample = pooled[:: len(pooled) >> 16 | 1]
    level = _divide(sample if sample.max() > pooled.max() / 2 else pooled)
    is_object = pooled > 0.7 * level
    if not level > 1e-6 or not is_object.any() or is_object.all():
        return None
    masks = [height > 0.7 * level for height in heights]
    depths = np.concatenate(
        [[1], *(ndimage.distance_transform_edt(mask, sides)[mask] for mask in masks if not mask.all())]
    )
    # Half of a ball lies within this share of its radius from its surface.
    rim = 1 - 0.5 ** (1 / len(sides))
    return replace(scene, radius=float(np.median(depths) / rim), contrast=float(np.median(pooled[is_object])))
