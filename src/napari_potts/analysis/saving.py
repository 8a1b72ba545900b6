"""Saving an analysis in the files that a batch writes, and with ROIs for Fiji."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_potts.analysis.analysis import Analysis, Saved, keys_among
from napari_potts.batch.output_files import OVERVIEW, Outputs, is_output
from napari_potts.batch.overview import SUMMARY, write_overview
from napari_potts.batch.thumbnail import draw_outlines
from napari_potts.io.atomic import remove
from napari_potts.io.csv_table import Table, write_table
from napari_potts.io.rois import write_rois
from napari_potts.io.settings_file import save_settings
from napari_potts.io.stack import Stack
from napari_potts.io.tiff_writer import planes_of, write_ome_tiff, write_stack
from napari_potts.jobs.job import Job, Kind
from napari_potts.jobs.measurement_source import by_frame
from napari_potts.jobs.result_files import (
    AUXILIARY,
    DEBLURRED,
    IMAGE,
    LABELS,
    ROIS,
    SETTINGS,
    TABLE,
    OutputLayout,
    RunRecord,
    labels_checksum,
    numbered_as_saved,
    run_record,
    table_record,
    write_labels,
)
from napari_potts.shapes import full_region, origin_of, shape_of

LABELS_ENDING = f"_{LABELS}.tif"
_BATCH_KEYS = "fingerprint", "content", "position", "positions"  # a batch recognises a finished image by these


def outputs_at(path: Path) -> Outputs:
    """Return the result files for the path of their labels. The user may have left out part of the ending."""
    stem = path.name
    for ending in (".tif", ".zarr", ".ome", "_labels"):
        stem = stem.removesuffix(ending)
    return Outputs(path.absolute().parent, stem)


def replaced_manual_edits(analysis: Analysis, outputs: Outputs) -> str:
    """Return a description of the manual edits that saving would lose, or "" if the analysis holds them all."""
    found = {"labels_checksum": outputs.stored_run().get("labels_checksum"), "table_checksum": outputs.table_checksum()}
    is_unchanged = all(analysis.saved.record.get(name, value) == value for name, value in found.items())
    return "" if was_saved_at(analysis, outputs) and is_unchanged else outputs.manual_edits()


def was_saved_at(analysis: Analysis, outputs: Outputs) -> bool:
    return analysis.saved.labels_file is not None and outputs_at(analysis.saved.labels_file) == outputs


def replaced_files(analysis: Analysis, outputs: Outputs) -> list[str]:
    """Return the names of the files that saving to `outputs` would replace."""
    if outputs.final(SETTINGS).exists():
        return outputs.existing
    endings = [f"{LABELS}.tif", TABLE, ROIS, *([f"{IMAGE}.tif"] if analysis.job else [])]
    if analysis.job and analysis.job.recipe.deblurred:
        endings.append(f"{DEBLURRED}.tif")
    return [outputs.final(ending).name for ending in endings if outputs.final(ending).exists()]


def check_target(analysis: Analysis, outputs: Outputs) -> None:
    """Raise if saving to `outputs` would replace the image that the analysis was made from."""
    taken = {(outputs.folder / name).resolve() for name in outputs.existing}
    for path in analysis.job.stack.metadata.files if analysis.job else ():
        if path.resolve() in taken:
            raise ValueError(f"Saving here would replace {path.name}, which is the image itself. Choose another name.")


def caveat(analysis: Analysis) -> str:
    """Return a note on how the analysis is incomplete, or "" if it is complete."""
    caveats = []
    if analysis.scope.is_preview:
        caveats.append("It covers only the preview's area, which cuts objects at its edge.")
    if not analysis.is_finished:
        caveats.append("It is of a run that was not finished.")
    if len(analysis.frames) < len(analysis.scope.frames):
        caveats.append(f"The files hold only the {len(analysis.frames)} frames that were reached, one after the other.")
    return " ".join(caveats)


def save_table(analysis: Analysis, path: Path) -> None:
    """Write the table of the labels as they are now."""
    if is_output(path):
        raise ValueError(f"{path.name} belongs to a result, whose files must agree. Choose another name, or Save all.")
    analysis = analysis.measured()
    write_table(path, _with_own_columns(analysis), analysis.name, analysis.measurement_source.stack.unit)


def save(analysis: Analysis, outputs: Outputs) -> Saved:
    """Write all files of an analysis, and only then replace all files of any earlier result of that name."""
    check_target(analysis, outputs)
    analysis = analysis.measured()
    outputs = replace(outputs, writer="saving")  # a batch may be at work on this image
    has_overview = (outputs.folder / OVERVIEW / SUMMARY).exists()
    remove(outputs.work_folder)
    outputs.work_folder.mkdir()
    try:
        _write_labels(analysis, outputs.work_folder)
        record = _write_result(analysis, analysis.job, outputs) if analysis.job else {}
        if has_overview and analysis.job and analysis.scope.region == full_region(analysis.job.image_shape):
            draw_outlines(analysis.job, outputs, "tif", analysis.frames[0])
        outputs.publish()
    except Exception:
        remove(outputs.work_folder)
        raise
    if has_overview:
        write_overview(outputs.folder, {outputs.stem}, None)
    return Saved(outputs.final(f"{LABELS}.tif"), analysis.checksum(), record)


def _auxiliary(job: Job) -> dict[str, Stack | None]:
    return {"psf": job.psf, "mask": job.mask}


def _with_own_columns(analysis: Analysis) -> Table:
    """Return the table with the columns that the user has added."""
    assert analysis.table is not None
    if not analysis.own_columns:
        return analysis.table
    known = analysis.own_columns["label"]
    rows = {key: row for row, key in enumerate(known.tolist())}
    places = [rows.get(key, -1) for key in keys_among(analysis.table, known).tolist()]
    own = {name: column for name, column in analysis.own_columns.items() if name not in analysis.table}
    return analysis.table | {name: np.append(column.astype(object), "")[places] for name, column in own.items()}


def _frames_axis(analysis: Analysis) -> tuple[str, tuple[int, ...]]:
    """Return the letter and the length of the axis of frames, if there is one. Positions follow each other in time."""
    count = len(analysis.frames)
    return ("T", (count,)) if count > 1 else ("", ())


def _write_labels(analysis: Analysis, work_folder: Path) -> None:
    """Write the labels with any cells and spots, the table and the ROIs. Tracked objects get their tracks' numbers."""
    stack = analysis.measurement_source.stack
    table = _with_own_columns(analysis)
    if analysis.measurement_source.is_tracked:
        table = table | {"label": table["track"]}
    if tracks := analysis.others.parent_tracks:  # the parents' own files also number them by track
        table = table | {"parent": np.array([tracks.get(each, 0) for each in table["parent"]], int)}
    write_table(work_folder / TABLE, table, analysis.name, stack.unit)
    time, count = _frames_axis(analysis)
    layout = OutputLayout(stack.output_metadata(time + stack.spatial_axes, ()), count + shape_of(analysis.scope.region))
    related = analysis.job.related if analysis.job else []
    for kind in ("objects", *related):
        write_labels(work_folder, kind, _frame_labels(analysis, kind), _frame_tracks(analysis), layout, table)
    write_rois(work_folder / ROIS, _saved_objects(analysis), is_series=bool(time))


def _frame_labels(analysis: Analysis, kind: Kind) -> Iterator[np.ndarray]:
    """Yield one kind of labels for each frame. A frame that was not finished has no cells and no spots."""
    for frame in analysis.frames:
        objects = analysis.labels_of(frame)
        yield objects if kind == "objects" else analysis.related_of(frame).get(kind, np.zeros_like(objects))


def _frame_tracks(analysis: Analysis) -> list[Table] | None:
    """Return each frame's rows of the table, or None if the objects are not tracked."""
    assert analysis.table is not None
    if not analysis.measurement_source.is_tracked:
        return None
    return by_frame(analysis.table, [analysis.frame_tables[frame].table for frame in analysis.frames])


def _saved_objects(analysis: Analysis) -> Iterable[np.ndarray]:
    return numbered_as_saved("objects", _frame_labels(analysis, "objects"), _frame_tracks(analysis))


def _write_result(analysis: Analysis, job: Job, outputs: Outputs) -> RunRecord:
    """Write the restored image, any deblurred image, PSF and mask, and the settings. Return the run's record."""
    stack = analysis.measurement_source.stack
    time, count = _frames_axis(analysis)
    metadata = stack.output_metadata(f"{time}C{stack.spatial_axes}", stack.channels)
    shape = (*count, len(stack.channels), *shape_of(analysis.scope.region))
    restored = (each.solved.restored for each in analysis.results.values())
    write_ome_tiff(outputs.work_folder / f"{IMAGE}.tif", planes_of(restored), shape, np.float32, metadata)
    if job.recipe.deblurred:
        pictures = (each.solved.picture(job) for each in analysis.results.values())
        write_ome_tiff(outputs.work_folder / f"{DEBLURRED}.tif", planes_of(pictures), shape, np.float32, metadata)
    recipe = job.recipe
    for kind, auxiliary in _auxiliary(job).items():
        if auxiliary is not None:
            write_stack(outputs.work_folder / AUXILIARY[kind], auxiliary)
            recipe = recipe.changed(**{f"{kind}_file": outputs.final(AUXILIARY[kind]).name})
    record = _record(analysis, job, outputs)
    save_settings(outputs.work_folder / SETTINGS, recipe, record)
    return record


def _record(analysis: Analysis, job: Job, outputs: Outputs) -> RunRecord:
    """Return the record of the run as a batch writes it, plus the region, the corrections and the layers."""
    assert analysis.table is not None
    frame_estimates = [each.solved.estimates for each in analysis.results.values()]
    corrections = map(analysis.corrections, analysis.frames)
    record = run_record(job, analysis.name, analysis.frames[0], frame_estimates, outputs.folder)
    record |= {key: value for key, value in analysis.saved.record.items() if key in _BATCH_KEYS}
    record |= table_record(analysis.table, outputs.work_folder / TABLE) | {
        "spacing": analysis.measurement_source.stack.measured_spacing,  # the user may have calibrated the labels since
        "unit": analysis.measurement_source.stack.unit,
        "origin": origin_of(analysis.scope.region),
        "frames": analysis.frames,
        "iterates": [each.is_iterate for each in analysis.results.values()],
        "labels_checksum": labels_checksum(_saved_objects(analysis)),
        "is_corrected": analysis.is_corrected,
        "corrections": [each and each.as_text() for each in corrections],
        "own_columns": [name for name in analysis.own_columns if name not in analysis.table],
        "layers": analysis.source_layers,
        "other_layers": analysis.others.names,
    }
    if analysis.measurement_source.is_tracked:
        record["object_numbers"] = " ".join(map(str, analysis.table["label"].tolist()))
    return record
