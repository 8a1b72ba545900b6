"""Writing a result into its work folder. The widget, a batch and tiles all do so through `write_result`."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_potts.basics.shapes import Shape
from napari_potts.io.atomic import temporary_beside
from napari_potts.io.csv_table import Table, write_table
from napari_potts.io.metadata import Metadata
from napari_potts.io.rois import write_rois
from napari_potts.io.settings_file import read_document, to_document, write_document
from napari_potts.io.stack import Stack
from napari_potts.io.tiff_writer import planes_of, write_ome_tiff, write_stack
from napari_potts.jobs.job import Job
from napari_potts.model.recipe import Recipe
from napari_potts.results.checksums import file_checksum, settings_checksum
from napari_potts.results.files import (
    DEBLURRED,
    FIGURE,
    IMAGE,
    LABELS,
    LABELS_OF,
    METHODS,
    OUTLINES,
    PICTURE,
    ROIS,
    SETTINGS,
    TABLE,
    TIFF,
    ResultFiles,
    image_names,
    is_auxiliary,
    usual_endings,
)
from napari_potts.results.methods import methods_text
from napari_potts.results.ownership import checksum_of, record_if_any
from napari_potts.results.publishing import Draft
from napari_potts.results.record import Record
from napari_potts.results.thumbnail import draw_outlines
from napari_potts.tracking.lineage import numbered_by_track

#: The stacks of whichever of "psf" and "mask" are in use.
Auxiliary = Mapping[str, Stack]


@dataclass(frozen=True)
class Contents:
    """Holds what is to be written.

    Attributes
    ----------
    name, stack, shape
        The image's name in the table, the image as it was measured, and the shape of one frame of the labels.
    job, record
        The run. Labels from elsewhere have no job. The writer completes the record.
    frame_tables
        Each frame's rows of the `table`, with the labels that `pixels` gives. Without labels, all are empty.
    pixels
        A function that yields each frame of one of the `image_names`. It is None if tiles have written the images.
    extras
        Those of `ROIS`, `OUTLINES` and `PICTURE` that are wanted, although the recipe does not ask for them.
    own_cells
        The text of the user's columns.
    auxiliary
        The PSF and the mask, if they have no files yet.
    """

    name: str
    stack: Stack
    shape: Shape
    job: Job | None
    record: Record
    table: Table
    frame_tables: Sequence[Table]
    pixels: Callable[[str], Iterable[np.ndarray]] | None
    extras: Sequence[str]
    own_cells: Mapping[str, Sequence[str]] = field(default_factory=dict)
    auxiliary: Auxiliary = field(default_factory=dict)

    @property
    def has_picture(self) -> bool:
        return self.job is not None and (self.job.recipe.saves_picture or PICTURE in self.extras)

    def saved_pixels(self, name: str) -> Iterable[np.ndarray]:
        """Return each frame of an image as it is saved: tracked objects and their cells get their tracks' numbers."""
        assert self.pixels is not None
        if "track" not in self.table or name not in (LABELS, LABELS_OF["cells"]):
            return self.pixels(name)
        return map(numbered_by_track, self.pixels(name), self.frame_tables)


class Layout(NamedTuple):
    """Holds the metadata and the shape of an image of a result, with the axes in OME's order."""

    metadata: Metadata
    shape: Shape

    @classmethod
    def of(cls, name: str, stack: Stack, frame_count: int, shape: Shape) -> "Layout":
        """Return the layout of one of the `image_names`. The frames of several positions follow each other in time."""
        channels = stack.channels if name in (IMAGE, DEBLURRED) else ()
        lengths = {"T": frame_count} if frame_count > 1 or stack.frame_shape == (1,) else {}
        lengths |= {"C": len(channels)} if len(channels) > 1 else {}
        return cls(stack.output_metadata("".join(lengths) + stack.spatial_axes, channels), (*lengths.values(), *shape))


def write_result(draft: Draft, contents: Contents) -> Record:
    """Write all files into the draft's folder, and last the settings, whose record is returned."""
    job, table, stack = contents.job, contents.table, contents.stack
    recipe = job.recipe if job else None
    record = contents.record.changed(source=contents.name, spacing=stack.measured_spacing, unit=stack.unit)
    if "track" in table:
        record = _with_tracks(record, table)
        table = table | {"label": table["track"]}
    columns = write_table(draft.folder / TABLE, table, contents.name, stack.unit, contents.own_cells) if table else []
    if contents.pixels is not None:
        for name in image_names(recipe):
            _write_image(draft.folder / (name + TIFF), name, contents)
    for ending in _ADDABLE.keys() & contents.extras:
        _ADDABLE[ending](draft.folder / ending, contents)
    if job and OUTLINES in contents.extras:
        draw_outlines(job, draft.folder, record.suffix, record.frames[0])
    if job and job.recipe.figure:
        from napari_potts.results.figure import Scene, draw_figure  # matplotlib is slow to import

        draw_figure(draft.folder / FIGURE, Scene.of_files(job, record, stack, contents.shape, draft.folder))
    methods = methods_text(job, record, stack, contents.shape, contents.has_picture)
    (draft.folder / METHODS).write_text(methods, encoding="utf-8", errors="replace")

    endings = [ending for ending in (*usual_endings(recipe, record.suffix), *contents.extras) if ending != SETTINGS]
    written = {ending: file_checksum(draft.folder / ending) for ending in endings}
    beside = write_auxiliary(draft.files, contents.auxiliary)
    written |= {ending: file_checksum(draft.files.path(ending)) for ending in beside.values()}
    document = to_document(recipe and naming_auxiliary(recipe, draft.files, beside))
    written[SETTINGS] = settings_checksum(document)
    record = record.changed(
        written=_earlier_auxiliary(draft.files) | written, columns=columns, own_columns=list(contents.own_cells)
    )
    _write_settings(draft.folder / SETTINGS, document, record)
    return record


def add_extra(files: ResultFiles, record: Record, contents: Contents, ending: str) -> Record:
    """Add the ROIs or the picture to a published result whose files are all unchanged, and return its new record."""
    with temporary_beside(files.path(ending)) as temporary:
        _ADDABLE[ending](temporary, contents)
        written = {each: checksum_of(files.path(each), each) for each in record.written if files.has(each)}
        record = record.changed(written=written | {ending: file_checksum(temporary)})
        _write_settings(files.path(SETTINGS), read_document(files.path(SETTINGS)), record)
        os.replace(temporary, files.path(ending))
    return record


def write_auxiliary(files: ResultFiles, auxiliary: Auxiliary) -> dict[str, str]:
    """Put the PSF and the mask beside some settings, and return their endings.

    These are inputs of later runs, so none is ever replaced. If its name is taken by other bytes, a number is added.
    """
    endings = {}
    for kind, stack in auxiliary.items():
        with temporary_beside(files.path(kind + TIFF)) as temporary:
            write_stack(temporary, stack)
            checksum = file_checksum(temporary)
            for number in count(1):
                ending = endings[kind] = f"{kind}.ome{TIFF}" if number == 1 else f"{kind}_{number}.ome{TIFF}"
                if not files.has(ending):
                    os.replace(temporary, files.path(ending))
                if file_checksum(files.path(ending)) == checksum:
                    break
    return endings


def naming_auxiliary(recipe: Recipe, files: ResultFiles, endings: Mapping[str, str]) -> Recipe:
    """Return the recipe with the files that `write_auxiliary` has written."""
    return recipe.changed(**{f"{kind}_file": files.path(ending).name for kind, ending in endings.items()})


def _earlier_auxiliary(files: ResultFiles) -> dict[str, str | None]:
    """Return the PSFs and masks of the result that is being replaced. They stay listed, or a batch would solve them."""
    earlier = record_if_any(files)
    listed = earlier.written if earlier else {}
    return {ending: checksum for ending, checksum in listed.items() if is_auxiliary(ending) and files.has(ending)}


def _with_tracks(record: Record, table: Table) -> Record:
    """Return the record with all that the saved labels do not say about the tracks, since the table may be edited."""
    tracks, parents = table["track"].tolist(), table["parent_track"].tolist()
    return record.changed(
        parent_tracks={track: parent for track, parent in zip(tracks, parents, strict=True) if parent},
        object_tracks=" ".join(map(str, tracks)),
        object_numbers=" ".join(map(str, table["label"].tolist())),
    )


def _write_image(path: Path, name: str, contents: Contents) -> None:
    """Write one image as OME-TIFF. Objects and cells are uint16 if they fit. Spots are not in the table to tell."""
    dtype: type = np.uint32
    if name in (IMAGE, DEBLURRED):
        dtype = np.float32
    elif name != LABELS_OF["spots"] and _highest_label(contents.table) <= np.iinfo(np.uint16).max:
        dtype = np.uint16
    layout = Layout.of(name, contents.stack, len(contents.frame_tables), contents.shape)
    write_ome_tiff(path, planes_of(contents.saved_pixels(name)), layout.shape, dtype, layout.metadata)


def _highest_label(table: Table) -> int:
    return int(table.get("track", table["label"]).max(initial=0))


def _write_picture(path: Path, contents: Contents) -> None:
    _write_image(path, DEBLURRED, contents)


def _write_rois(path: Path, contents: Contents) -> None:
    write_rois(path, contents.saved_pixels(LABELS), is_series=len(contents.frame_tables) > 1)


_ADDABLE = {ROIS: _write_rois, PICTURE: _write_picture}


def _write_settings(path: Path, document: Mapping[str, object], record: Record) -> None:
    write_document(path, {**document, "run": record.model_dump(mode="json", exclude_unset=True)})
