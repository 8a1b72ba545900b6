"""Tasks for an image whose frames fit in memory: one for each frame, and one that writes OME-TIFF."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from napari_potts.batch import outputs
from napari_potts.batch.graph import Graph
from napari_potts.batch.item import Item, output_layout, output_scale
from napari_potts.io.stack import Frame
from napari_potts.io.tiff import write_ome_tiff
from napari_potts.jobs.cancelling import Listener, run_to_end
from napari_potts.jobs.job import Job
from napari_potts.problem.units import Calibration


def add_frames(graph: Graph, item: Item, job: Job) -> Any:
    solved = [graph.add(_solve, item, frame, listens=True) for frame in job.stack.frames()]
    return graph.add(_write, item, after=solved)


def _solve(item: Item, frame: Frame, listener: Listener | None) -> None:
    def compute() -> dict[str, Any]:
        job = item.open()
        run = job.start(frame)
        calibration = run.calibration
        result = run_to_end(run.states(), listener)
        labels = job.labels(result)
        item.checkpoint(f"table{frame}", lambda: job.measure(result, labels, frame))
        return {
            "labels": labels,
            "image": result.image.astype(np.float32),
            "count": labels.max(),
            **calibration._asdict(),
        }

    item.checkpoint(f"frame{frame}", compute)


def _write(item: Item) -> int:
    job = item.open()
    frames = list(job.stack.frames())
    facts = [item.recall(f"frame{frame}", "count", "ranges", "gamma") for frame in frames]
    counts = [int(each["count"]) for each in facts]

    def planes(key: str) -> Iterator[np.ndarray]:
        for frame in frames:
            yield from item.recall(f"frame{frame}", key)[key].reshape(-1, *job.image_shape[-2:])

    kinds = (
        (outputs.LABELS, "labels", np.uint16 if max(counts) < 2**16 else np.uint32),
        (outputs.IMAGE, "image", np.float32),
    )
    for (name, key, dtype), (axes, shape) in zip(kinds, output_layout(job), strict=True):
        write_ome_tiff(item.outputs.workspace / f"{name}.tif", planes(key), axes, shape, dtype, output_scale(job))
    calibrations = [Calibration(each["ranges"].tolist(), float(each["gamma"])) for each in facts]
    item.conclude(job, (item.recall(f"table{frame}") for frame in frames), calibrations)
    return sum(counts)
