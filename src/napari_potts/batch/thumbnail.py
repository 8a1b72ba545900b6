"""A small picture of the outlines on an image, for checking a batch at a glance."""

from pathlib import Path

import imageio.v3 as imageio
import numpy as np
from skimage.segmentation import find_boundaries

from napari_potts.batch.output_files import OUTLINES, Outputs
from napari_potts.io.read import read_stacks
from napari_potts.io.stack import Frame, Stack
from napari_potts.jobs.job import Job
from napari_potts.jobs.result_files import IMAGE, LABELS
from napari_potts.shapes import Region

SIDE = 768  # pixels; the longer side is brought to between half of this and all
PLANES_TRIED = 7  # of a volume; the one with the most labelled pixels is shown
CONTRAST_PERCENTILES = 0.5, 99.7
OUTLINE_COLOUR = 255, 220, 0


def draw_outlines(job: Job, outputs: Outputs, suffix: str, frame: Frame = ()) -> None:
    """Draw the first frame of the results in the workspace, on this `frame` of the data or on the reconstruction."""
    labels = _written(outputs.workspace / f"{LABELS}.{suffix}")
    longer = max(labels.shape[-2:])
    plane = (slice(None, None, -(-longer // SIDE)),) * 2
    depths = np.unique(np.linspace(0, labels.length("Z"), PLANES_TRIED + 2)[1:-1].astype(int)).tolist()
    depth = max(depths, key=lambda each: np.count_nonzero(_plane(labels, each, plane)))
    stack = job.stack if job.is_local else _written(outputs.workspace / f"{IMAGE}.{suffix}")
    shown = () if job.recipe.channel is None or not job.is_local else (job.recipe.channel,)
    grey = np.mean(
        [_stretched(channel) for channel in _plane(stack, depth, plane, shown, frame * job.is_local)], axis=0
    )

    zoom = max(SIDE // longer, 1)
    picture = np.dstack([_enlarged(_stretched(grey), zoom) * 255] * 3).astype(np.uint8)
    picture[find_boundaries(_enlarged(_plane(labels, depth, plane)[0], zoom), mode="inner")] = OUTLINE_COLOUR
    imageio.imwrite(outputs.workspace / OUTLINES, picture, plugin="pillow", compress_level=1)


def _written(path: Path) -> Stack:
    return read_stacks(path)[0].configured(None, None)


def _plane(stack: Stack, depth: int, plane: Region, channels: tuple[int, ...] = (), frame: Frame = ()) -> np.ndarray:
    """Return an array (channels, y, x), by default of the first frame."""
    region = (slice(depth, depth + 1), *plane)[-len(stack.shape) :]
    block = stack.load(frame or (0,) * len(stack.frame_shape), region, channels)
    return block.reshape(len(block), *block.shape[-2:])


def _stretched(image: np.ndarray) -> np.ndarray:
    """From 0 to 1. What is not a number is 0."""
    image = image.astype(np.float32)
    known = image[np.isfinite(image)]
    low, high = np.percentile(known, CONTRAST_PERCENTILES) if known.size else (0, 0)
    return np.asarray(np.nan_to_num((image - low) / (high - low or 1)).clip(0, 1))


def _enlarged(image: np.ndarray, zoom: int) -> np.ndarray:
    return image.repeat(zoom, axis=0).repeat(zoom, axis=1)
