"""Tasks for an image that is solved in overlapping tiles and written to OME-Zarr.

For each frame: calibrate; solve the tiles; join their segments; paint the restored image; survey it and outline
each tile's objects; join those; paint the labels and measure.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from napari_potts.batch import outputs, seams
from napari_potts.batch.graph import Graph
from napari_potts.batch.item import Item, output_layout, output_scale
from napari_potts.batch.seams import Tile
from napari_potts.batch.tiling import Tiling, solver_margin
from napari_potts.io.ome_zarr import create_pyramid, write_region
from napari_potts.io.stack import Frame, in_all_channels
from napari_potts.jobs.cancelling import Listener, run_to_end
from napari_potts.jobs.job import Job
from napari_potts.model.lattice import Lattice
from napari_potts.model.partition import Partition
from napari_potts.model.settings import ObjectSettings
from napari_potts.objects.finder import View, channel_mixture, outline
from napari_potts.objects.measurements import Sums, measure_block, tabulate
from napari_potts.objects.scene import Scene, survey
from napari_potts.problem.result import solution_of
from napari_potts.problem.units import Calibration
from napari_potts.shapes import Region, grown

OBJECT_MARGIN = 5  # object radii
_SCRATCH = {"segments": np.int32, "residual": np.float32, "objects": np.int32}


def add_tiles(graph: Graph, item: Item, job: Job, tiling: Tiling) -> Any:
    created, ends = graph.add(_create, item, tiling), []
    for frame in job.stack.frames():
        work = _Frame(item, tiling, frame)

        def each(step: Any, after: Any, listens: bool = False) -> list[Any]:
            return [graph.add(step, tile, after=[after], listens=listens) for tile in tiling.tiles()]

        last = graph.add(
            work.join_segments, after=each(work.solve, graph.add(work.calibrate, after=[created]), listens=True)
        )
        last = graph.add(work.survey, after=each(work.paint_image, last))
        if item.recipe.output == "objects":
            last = graph.add(work.join_objects, after=each(work.outline, last))
        ends += each(work.paint_labels, last)
    return graph.add(_conclude, item, tiling, after=ends)


def _create(item: Item, tiling: Tiling) -> None:
    def compute() -> dict[str, Any]:
        job, workspace = item.open(), item.outputs.workspace
        layouts = output_layout(job)
        chunks = [
            tuple(
                min(tiling.side, n) if letter in "Z" else tiling.side if letter in "YX" else 1
                for letter, n in zip(*layout, strict=True)
            )
            for layout in layouts
        ]
        for name, dtype, (axes, shape), chunk in zip(
            (outputs.LABELS, outputs.IMAGE), (np.uint32, np.float32), layouts, chunks, strict=True
        ):
            create_pyramid(workspace / f"{name}.zarr", axes, shape, chunk, dtype, output_scale(job), tiling.levels)
        for name, kind in _SCRATCH.items():
            zarr.create_array(workspace / name, shape=layouts[0][1], chunks=chunks[0], dtype=kind, overwrite=True)
        return {}

    item.checkpoint("created", compute)


def _conclude(item: Item, tiling: Tiling) -> int:
    job, tables, calibrations = item.open(), [], []
    for frame in job.stack.frames():
        work = _Frame(item, tiling, frame)
        parts = [work.recall("measured", tile) for tile in tiling.tiles()]
        sums = Sums.joined([Sums(**part) for part in parts])
        tables.append(job.describe(tabulate(sums, job.stack.spacing), frame))
        calibrations.append(work.calibration())
    item.conclude(job, tables, calibrations, tile=tiling.side)
    return sum(len(table["label"]) for table in tables)


@dataclass(frozen=True)
class _Frame:
    """The tasks of one frame. Each writes only its own tile's chunks, and then its checkpoint."""

    item: Item
    tiling: Tiling
    frame: Frame

    def checkpoint(self, step: str, tile: Tile, compute: Any) -> None:
        self.item.checkpoint(f"{step}{self.frame}{tile}", compute)

    def recall(self, step: str, tile: Tile = (), *keys: str) -> dict[str, np.ndarray]:
        return self.item.recall(f"{step}{self.frame}{tile}", *keys)

    def _path(self, name: str) -> Path:
        return self.item.outputs.workspace / name

    def _read(self, name: str, region: Region) -> np.ndarray:
        return np.asarray(zarr.open_array(self._path(name), mode="r")[(*self.frame, ..., *region)])

    def _write(self, name: str, tile: Tile, block: np.ndarray) -> None:
        zarr.open_array(self._path(name), mode="r+")[(*self.frame, *self.tiling.region(tile))] = block

    def _restored(self, region: Region) -> np.ndarray:
        image = self._read(f"{outputs.IMAGE}.zarr/0", region)
        return image.reshape(-1, *image.shape[-len(region) :])

    def calibration(self) -> Calibration:
        stored = self.recall("calibration")
        return Calibration(stored["ranges"].tolist(), float(stored["gamma"]))

    def _extents(self) -> np.ndarray:
        extents = np.diff(self.calibration().ranges).ravel()
        return np.where(extents > 0, extents, extents.max() or 1)

    def _mixture(self, job: Job) -> np.ndarray:
        """From the channels in the data's units to one normalised channel with bright objects."""
        return np.asarray(
            channel_mixture(ObjectSettings(**job.object_options), len(job.stack.channels)) / self._extents()
        )

    def _bright(self, mixture: np.ndarray, region: Region) -> np.ndarray:
        lows = np.array(self.calibration().ranges)[:, 0]
        return np.asarray(
            sum(
                (image - np.float32(low)) * np.float32(share)
                for image, low, share in zip(self._restored(region), lows, mixture, strict=True)
            )
        )

    def _firsts(self, step: str) -> tuple[dict[Tile, int], np.ndarray]:
        """Where each tile's numbers begin, and the sizes of all tiles' regions."""
        sizes = [self.recall(step, tile, "sizes")["sizes"] for tile in self.tiling.tiles()]
        return dict(zip(self.tiling.tiles(), np.cumsum([0, *map(len, sizes)]).tolist(), strict=False)), np.concatenate(
            sizes
        )

    def _numbered(self, name: str, step: str, region: Region) -> np.ndarray:
        """Labels of any region in the whole image's numbers."""
        labels, joined, side = self._read(name, region), self.recall(step, (), "firsts", "table"), self.tiling.side
        for tile in np.ndindex(*((part.stop - 1) // side - part.start // side + 1 for part in region)):
            place = [k + part.start // side for k, part in zip(tile, region, strict=True)]
            own = labels[
                tuple(
                    slice(max(k * side - part.start, 0), (k + 1) * side - part.start)
                    for k, part in zip(place, region, strict=True)
                )
            ]
            own[...] = joined["table"][joined["firsts"][np.ravel_multi_index(place, self.tiling.grid)] :][own]
        return labels

    def calibrate(self) -> None:
        self.checkpoint("calibration", (), lambda: self.item.open().calibrate(self.frame)._asdict())

    def solve(self, tile: Tile, listener: Listener | None) -> None:
        def compute() -> dict[str, Any]:
            job = self.item.open()
            outer, inner = grown(self.tiling.region(tile), solver_margin(job), self.tiling.shape)
            result = run_to_end(job.start_part(self.frame, outer, self.calibration()).states(), listener)
            core = np.ascontiguousarray(result.labels[inner])
            pieces = Partition(
                Lattice(core.shape, job.recipe.neighbourhood), core.ravel(), int(core.max()) + 1
            ).connected()
            labels, mixture = (
                pieces.labels.reshape(core.shape),
                self._mixture(job) * solution_of(result).observation.units.scale,
            )
            self._write("segments", tile, labels)
            self._write(
                "residual",
                tile,
                np.einsum(
                    "c,c...->...", mixture.astype(np.float32), solution_of(result).residual()[in_all_channels(inner)]
                ),
            )
            values = result.image[in_all_channels(inner)].reshape(len(mixture), -1)[:, pieces.members].T
            return {"sizes": np.bincount(pieces.labels), "values": values, **seams.faces(labels)}

        self.checkpoint("solved", tile, compute)

    def join_segments(self) -> None:
        def compute() -> dict[str, Any]:
            job, (firsts, sizes) = self.item.open(), self._firsts("solved")
            values = np.concatenate([self.recall("solved", tile, "values")["values"] for tile in firsts]).astype(float)
            units = self._extents() if job.recipe.normalize else 1
            sides = np.array(job.stack.spacing or np.ones(len(job.stack.shape)))
            areas = self.calibration().gamma * (sides / sides.min()).prod() / (sides / sides.min())
            table, joined = seams.join_segments(
                self.tiling,
                lambda tile, key: self.recall("solved", tile, key)[key],
                firsts,
                sizes,
                values / units,
                areas,
            )
            return {"firsts": list(firsts.values()), "table": table + 1, "values": (joined * units).astype(np.float32)}

        self.checkpoint("segments", (), compute)

    def paint_image(self, tile: Tile) -> None:
        def compute() -> dict[str, Any]:
            region, values = self.tiling.region(tile), self.recall("segments", (), "values")["values"].T
            image = values[:, self._numbered("segments", "segments", region) - 1]
            write_region(
                self._path(f"{outputs.IMAGE}.zarr"), (*self.frame, ..., *region), image if len(image) > 1 else image[0]
            )
            return {}

        self.checkpoint("painted", tile, compute)

    def survey(self) -> None:
        def compute() -> dict[str, Any]:
            job = self.item.open()
            lattice, mixture = Lattice(self.tiling.shape, "axes", job.stack.spacing), self._mixture(job)

            def read(region: Region) -> np.ndarray:
                parts = iter(region)
                whole = tuple(
                    next(parts) if axis in lattice.axes else slice(0, 1) for axis in range(len(lattice.shape))
                )
                return self._bright(mixture, whole).squeeze(tuple(set(range(len(whole))) - set(lattice.axes)))

            scene = survey(read, tuple(lattice.shape[axis] for axis in lattice.axes), lattice.sides)
            return vars(scene) if scene else {}

        self.checkpoint("scene", (), compute if self.item.recipe.output == "objects" else dict)

    def outline(self, tile: Tile) -> None:
        def compute() -> dict[str, Any]:
            job, stored = self.item.open(), self.recall("scene")
            lattice = Lattice(self.tiling.shape, "axes", job.stack.spacing)
            margin = np.ones(len(lattice.shape), int)
            margin[lattice.axes] += np.minimum(
                OBJECT_MARGIN * stored.get("radius", 0) / lattice.sides + 8, max(self.tiling.side // 2, 64)
            ).astype(int)
            outer, inner = grown(self.tiling.region(tile), tuple(margin.tolist()), lattice.shape)
            segments = self._numbered("segments", "segments", outer)
            objects = np.zeros(segments.shape, np.int32)
            if stored:
                options, shape = ObjectSettings(**job.object_options), [segments.shape[axis] for axis in lattice.axes]
                images = self._bright(self._mixture(job), outer), self._read("residual", outer), segments
                blur = np.array(job.operators[options.channel or 0].blur_width(lattice.shape))[lattice.axes]
                restored, residual, segments = (image.reshape(shape) for image in images)
                scene = Scene(
                    stored["coarse"],
                    stored["strides"],
                    float(stored["radius"]),
                    float(stored["contrast"]),
                    tuple(stored["window"].tolist()),
                )
                view = View(restored, residual, segments, lattice.sides, blur)
                objects = outline(view, tuple(outer[axis] for axis in lattice.axes), scene, options).reshape(
                    objects.shape
                )
            self._write("objects", tile, objects[inner])
            beyond = {
                f"beyond{axis}": objects[(*inner[:axis], part.stop, *inner[axis + 1 :])]
                for axis, part in enumerate(inner)
                if part.stop < objects.shape[axis]
            }
            sizes = np.bincount(objects[inner].ravel(), minlength=objects.max() + 1)
            sizes[0] = 0
            return {"sizes": sizes, **seams.faces(objects[inner]), **beyond}

        self.checkpoint("outlined", tile, compute)

    def join_objects(self) -> None:
        def compute() -> dict[str, Any]:
            firsts, sizes = self._firsts("outlined")
            table = seams.join_objects(
                self.tiling, lambda tile, key: self.recall("outlined", tile, key)[key], firsts, sizes > 0
            )
            return {"firsts": list(firsts.values()), "table": table}

        self.checkpoint("objects", (), compute)

    def paint_labels(self, tile: Tile) -> None:
        def compute() -> dict[str, Any]:
            job, region, kind = self.item.open(), self.tiling.region(tile), self.item.recipe.output
            labels = self._numbered(kind, kind, region)
            write_region(self._path(f"{outputs.LABELS}.zarr"), (*self.frame, *region), labels.astype(np.uint32))
            origin = tuple(part.start for part in region)
            return measure_block(
                labels, self._restored(region), job.stack.load(self.frame, region), origin, self.tiling.shape
            )._asdict()

        self.checkpoint("measured", tile, compute)
