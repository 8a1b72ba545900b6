"""Drawing a thumbnail of the outlines on an image, for checking a batch at a glance."""

from pathlib import Path

import imageio.v3 as imageio
import numpy as np
from skimage.segmentation import find_boundaries

from napari_potts.basics.shapes import Region
from napari_potts.io.read import read_stacks
from napari_potts.io.stack import Frame, Stack
from napari_potts.jobs.job import Job
from napari_potts.results.files import IMAGE, LABELS, OUTLINES

SIDE = 768  # pixels; the thumbnail's longer side is between half of this and this
PLANES_TRIED = 7  # planes of a volume, of which the one with the most labelled pixels is shown
CONTRAST_PERCENTILES = 0.5, 99.7
OUTLINE_COLOUR = 255, 220, 0


def draw_outlines(job: Job, work_folder: Path, suffix: str, frame: Frame) -> None:
    """Draw the first frame of the labels in the work folder on a `frame` of the data, or on the reconstruction."""
    labels = read_result(work_folder / (LABELS + suffix))
    longer = max(labels.shape[-2:])
    plane = (slice(None, None, -(-longer // SIDE)),) * 2
    depths = np.unique(np.linspace(0, labels.length("Z"), PLANES_TRIED + 2)[1:-1].astype(int)).tolist()
    depth = max(depths, key=lambda each: np.count_nonzero(_plane(labels, each, plane)))
    stack = job.stack if job.is_local else read_result(work_folder / (IMAGE + suffix))
    shown = () if job.recipe.channel is None or not job.is_local else (job.recipe.channel,)
    channels = _plane(stack, depth, plane, shown, frame if job.is_local else ())
    grey = np.mean([_stretched(channel) for channel in channels], axis=0)

    zoom = max(SIDE // longer, 1)
    picture = np.dstack([_enlarged(_stretched(grey), zoom) * 255] * 3).astype(np.uint8)
    picture[find_boundaries(_enlarged(_plane(labels, depth, plane)[0], zoom), mode="inner")] = OUTLINE_COLOUR
    imageio.imwrite(work_folder / OUTLINES, picture, plugin="pillow", compress_level=1)


def read_result(path: Path) -> Stack:
    """Open an image that has just been written into a work folder."""
    return read_stacks(path)[0].configured(None, None)


def _plane(stack: Stack, depth: int, plane: Region, channels: tuple[int, ...] = (), frame: Frame = ()) -> np.ndarray:
    """Return one plane of a stack as (channels, y, x), by default from the first frame."""
    region = (slice(depth, depth + 1), *plane)[-len(stack.shape) :]
    block = stack.load(frame or (0,) * len(stack.frame_shape), region, channels)
    return block.reshape(len(block), *block.shape[-2:])


def _stretched(image: np.ndarray) -> np.ndarray:
    """Return the image with its contrast stretched to the range from 0 to 1, and with 0 for NaN."""
    image = image.astype(np.float32)
    finite = image[np.isfinite(image)]
    low, high = np.percentile(finite, CONTRAST_PERCENTILES) if finite.size else (0, 0)
    return np.asarray(np.nan_to_num((image - low) / (high - low or 1)).clip(0, 1))


def _enlarged(image: np.ndarray, zoom: int) -> np.ndarray:
    return image.repeat(zoom, axis=0).repeat(zoom, axis=1)
