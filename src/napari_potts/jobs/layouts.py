"""The axes, the shape and the description of the images that a job writes."""

from typing import NamedTuple

from napari_potts.io.description import Description
from napari_potts.jobs.job import Job
from napari_potts.shapes import Shape


class OutputLayout(NamedTuple):
    """The axes are in OME's order."""

    description: Description
    shape: Shape


def labels_layout(job: Job) -> OutputLayout:
    """Frames, then space."""
    stack = job.stack
    return OutputLayout(stack.described(stack.frame_axes + stack.spatial_axes, ()), stack.frame_shape + job.image_shape)


def image_layout(job: Job) -> OutputLayout:
    """Frames, channels if there are several, then space."""
    stack = job.stack
    channels = (len(stack.channels),) if len(stack.channels) > 1 else ()
    axes = stack.frame_axes + "C" * len(channels) + stack.spatial_axes
    return OutputLayout(stack.described(axes, stack.channels), stack.frame_shape + channels + job.image_shape)
