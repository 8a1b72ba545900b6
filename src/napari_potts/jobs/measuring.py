"""The table of a job: its channels numbered and named as in the file, and its frames."""

import numpy as np

from napari_potts.io.stack import Frame
from napari_potts.io.table import Table
from napari_potts.jobs.job import Job
from napari_potts.objects.measurements import Sums, measure_block, tabulate
from napari_potts.shapes import Region, origin_of

_FRAME_COLUMNS = {"T": "time", "P": "position"}


def sums_in(job: Job, frame: Frame, region: Region, labels: np.ndarray, restored: np.ndarray) -> Sums:
    """For the labels and the restored image of a region. All channels of the data are measured, one at a time."""
    stack = job.stack
    raw = (stack.load(frame, region, (channel,))[0] for channel in stack.measured) if job.is_local else None
    return measure_block(labels, restored, raw, origin_of(region), job.image_shape)


def table_of(job: Job, frame: Frame, sums: Sums) -> Table:
    stack = job.stack
    table = tabulate(sums, stack.measured_spacing, job.image_shape)
    rows = len(table["label"])
    described = {"label": table["label"]}
    for letter, index in zip(stack.frame_axes, frame, strict=True):
        described[_FRAME_COLUMNS[letter]] = np.full(rows, index)
    if "time" in described and stack.description.time_step:
        described["time_s"] = described["time"] * stack.description.time_step
    renamed = {
        f"{kind}_mean_{place}": f"{kind}_mean_{in_file}"
        for kind, channels in (("raw", stack.measured), ("restored", stack.channels))
        for place, in_file in enumerate(channels)
    }
    described |= {renamed.get(name, name): column for name, column in table.items()}
    names = {channel: stack.channel(channel).name for channel in stack.measured}
    return described | {f"channel_{channel}": np.full(rows, name) for channel, name in names.items() if name}
