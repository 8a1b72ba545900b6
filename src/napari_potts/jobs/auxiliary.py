"""Reading the auxiliary files that go with an image: a measured PSF, and a mask."""

from dataclasses import replace
from itertools import combinations
from math import prod
from pathlib import Path

import numpy as np

from napari_potts.basics.shapes import Region, Shape
from napari_potts.io.read import read_series, to_stacks
from napari_potts.io.stack import Frame, Stack, mask_axes
from napari_potts.model.recipe import Recipe


def auxiliary_files(recipe: Recipe) -> list[Path]:
    """Return the PSF's file and then the mask's, if the recipe names them. Saved fingerprints rest on this order."""
    return [Path(name) for name in (recipe.choice.bead_file, recipe.mask_file) if name]


def read_auxiliary(file: str | None) -> Stack | None:
    """Read a PSF, or the first image of a mask. Three axes without names are taken as a volume."""
    return None if file is None else _stacks(Path(file), {})[0].configured(None, None)


def read_masks(file: str | None, images: list[Stack]) -> list[Stack] | None:
    """Read a mask for each of a file's positions. Axes without names are matched to the image's where possible."""
    if file is None:
        return None
    masks = stacks_like(Path(file), images)
    if len(masks) not in (1, len(images)):
        raise ValueError(
            f"The mask has {len(masks)} positions, and the image {len(images)}. Give one, or one for each."
        )
    return masks * (len(images) // len(masks))


def stacks_like(path: Path, images: list[Stack]) -> list[Stack]:
    """Read a file that goes with the positions of an image, after which any unnamed axes are named."""
    first = images[0]
    axes = first.axes if "P" in first.axes or len(images) == 1 else "P" + first.axes
    return _stacks(path, {letter: len(images) if letter == "P" else first.length(letter) for letter in axes})


def _stacks(path: Path, image_lengths: dict[str, int]) -> list[Stack]:
    """Read the images in a file, and name any unnamed axes after the lengths of the image's axes."""
    found = [series.squeezed() for series in read_series(path)]
    first = found[0]
    if "?" not in first.axes:
        return to_stacks(found, None, path.name)
    ndim = len(first.axes)
    fitting = _axes_of_shape(first.shape, image_lengths)
    axes = mask_axes("".join(image_lengths), ndim) or "CZYX"[-ndim:]
    if fitting and axes not in fitting:
        axes = fitting[-1]
    stacks = to_stacks(found, axes, path.name)
    if len(fitting) < 2:
        return stacks
    warning = f"The mask could be {' or '.join(fitting)}, and is taken as {axes}. Save it with named axes, as OME-TIFF."
    return [replace(stack, metadata=stack.metadata.with_warnings(warning)) for stack in stacks]


def _axes_of_shape(shape: Shape, image_lengths: dict[str, int]) -> list[str]:
    """Return each selection of the image's axes, other than channels, that has this shape."""
    choices = combinations((letter for letter in image_lengths if letter not in "CS"), len(shape))
    return [
        "".join(each) for each in choices if each[-2:] == ("Y", "X") and tuple(map(image_lengths.get, each)) == shape
    ]


def psf_channels(stack: Stack, psf: Stack) -> list[int]:
    """Return the PSF's channel for each channel that is solved, or a single one that serves for all."""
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
    """Return an image from the PSF's first frame for each entry of `psf_channels`."""
    beads = psf.load(_first_frame(psf))
    return [beads[channel] for channel in psf_channels(stack, psf)]


def check_mask(stack: Stack, mask: Stack) -> None:
    """Raise unless the mask covers a plane or the volume, and has one frame or as many as the image."""
    if mask.shape not in (stack.shape, stack.shape[-2:]):
        raise ValueError(
            f"The mask has shape {mask.shape}, but the image has {stack.shape}. Use a mask of the same shape."
        )
    if prod(mask.frame_shape) > 1 and mask.frame_shape != stack.frame_shape:
        raise ValueError(
            "The mask and the image have different numbers of frames. Give one mask, or one for each frame."
        )


def load_mask(stack: Stack, mask: Stack, frame: Frame, region: Region | None) -> np.ndarray:
    """Return which pixels of a region of the stack are inside the mask. The mask of a plane has no z axis."""
    own_frame = frame if mask.frame_shape == stack.frame_shape else _first_frame(mask)
    own_region = None if region is None else region[-len(mask.shape) :]
    return np.asarray(mask.load(own_frame, own_region).any(axis=0))


def _first_frame(stack: Stack) -> Frame:
    return (0,) * len(stack.frame_shape)
