"""The images that go with the one that is solved: a measured PSF, and a mask."""

from math import prod
from pathlib import Path

import numpy as np

from napari_potts.io.read import read_series, to_stacks
from napari_potts.io.stack import Frame, Stack, mask_axes
from napari_potts.shapes import Region


def read_companion(file: str | None) -> Stack | None:
    """A PSF, or the first image of a mask. Three axes without names are a volume."""
    return None if file is None else _stacks(Path(file), "")[0].configured(None, None)


def read_masks(file: str | None, images: list[Stack]) -> list[Stack] | None:
    """One for each of a file's positions. Axes without names follow the image's where they can."""
    if file is None:
        return None
    axes = images[0].axes
    masks = _stacks(Path(file), axes if "P" in axes or len(images) == 1 else "P" + axes)
    if len(masks) not in (1, len(images)):
        raise ValueError(
            f"The mask has {len(masks)} positions, and the image {len(images)}. Give one, or one for each."
        )
    return masks * (len(images) // len(masks))


def _stacks(path: Path, image_axes: str) -> list[Stack]:
    found = [series.squeezed() for series in read_series(path)]
    ndim = len(found[0].axes)
    axes = (mask_axes(image_axes, ndim) or "CZYX"[-ndim:]) if "?" in found[0].axes else None
    return to_stacks(found, axes, path.name)


def psf_channels(stack: Stack, psf: Stack) -> list[int]:
    """For each channel that is solved, or for all at once, the index of its PSF."""
    count = len(psf.channels)
    if count == 1:
        return [0]
    if count == stack.channel_count:
        return list(stack.channels)
    if count == len(stack.channels):
        return list(range(count))
    raise ValueError(
        f"The PSF has {count} channels and the image {len(stack.channels)}. Give one PSF, or one for each channel."
    )


def load_beads(stack: Stack, psf: Stack) -> list[np.ndarray]:
    """From the PSF's first frame, an image for each entry of `psf_channels`."""
    beads = psf.load(_first_frame(psf))
    return [beads[channel] for channel in psf_channels(stack, psf)]


def check_mask(stack: Stack, mask: Stack) -> None:
    """A mask covers a plane or the volume, and holds for all frames or has one for each."""
    if mask.shape not in (stack.shape, stack.shape[-2:]):
        raise ValueError(
            f"The mask has shape {mask.shape}, but the image has {stack.shape}. Use a mask of the same shape."
        )
    if prod(mask.frame_shape) > 1 and mask.frame_shape != stack.frame_shape:
        raise ValueError(
            "The mask and the image have different numbers of frames. Give one mask, or one for each frame."
        )


def load_mask(stack: Stack, mask: Stack, frame: Frame, region: Region | None) -> np.ndarray:
    """Which pixels of this part of the stack count. A plane's mask has no z axis."""
    own_frame = frame if mask.frame_shape == stack.frame_shape else _first_frame(mask)
    own_region = None if region is None else region[-len(mask.shape) :]
    return np.asarray(mask.load(own_frame, own_region).any(axis=0))


def _first_frame(stack: Stack) -> Frame:
    return (0,) * len(stack.frame_shape)
