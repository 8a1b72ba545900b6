"""The names of the files, and the axes, shape and description of the images, that a job writes."""

from typing import NamedTuple

import numpy as np

from napari_potts.io.description import Description
from napari_potts.io.table import Table
from napari_potts.jobs.job import Job
from napari_potts.shapes import Shape

# How the results' names end. The images also get the suffix of their format.
LABELS = "labels.ome"
RELATED = {"cells": "labels.cells.ome", "spots": "labels.spots.ome"}
IMAGE = "image.ome"
DEBLURRED = "deblurred.ome"
TABLE = "measurements.csv"
SETTINGS = "settings.json"
ROIS = "rois.zip"
AUXILIARY = {"psf": "psf.ome.tif", "mask": "mask.ome.tif"}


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


def label_type(table: Table) -> type:
    """The smaller of the two that OME-TIFF offers, if the table's labels fit."""
    return np.uint16 if table["label"].max(initial=0) <= np.iinfo(np.uint16).max else np.uint32
