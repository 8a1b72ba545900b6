"""Saving an analysis as a result, with ROIs for Fiji, or only its table, its figure or its methods text."""

from collections.abc import Callable, Collection, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from napari_potts.analysis.analysis import Analysis, Saved
from napari_potts.analysis.own_columns import own_cells
from napari_potts.basics.shapes import Region, origin_of, shape_of
from napari_potts.io.atomic import atomically, remove
from napari_potts.io.csv_table import write_table
from napari_potts.io.stack import Frame, in_all_channels
from napari_potts.jobs.job import Job, Kind
from napari_potts.jobs.measurement_source import by_frame
from napari_potts.results.files import (
    DEBLURRED,
    IMAGE,
    LABELS,
    LABELS_OF,
    OUTLINES,
    PICTURE,
    ROIS,
    SETTINGS,
    TIFF,
    WIDGET,
    ResultFiles,
    usual_endings,
)
from napari_potts.results.methods import methods_text
from napari_potts.results.overview import write_overview
from napari_potts.results.overview_files import has_overview
from napari_potts.results.ownership import (
    InputFiles,
    Loss,
    WouldLose,
    in_words,
    is_listed,
    is_unchanged,
    losses,
    record_if_any,
    replaced_endings,
)
from napari_potts.results.publishing import Draft
from napari_potts.results.record import Record, record_of_run
from napari_potts.results.writer import Contents, add_extra, write_result

_OTHER_NAME = "Choose another name."


class Outcome(NamedTuple):
    """Holds the state of an analysis that was saved, the names of the files that were written, and any warnings."""

    saved: Saved
    file_names: list[str]
    warnings: list[str]


def main_ending(analysis: Analysis) -> str:
    """Return the end of the name of the file by which the user names a result."""
    return f"_{LABELS}{TIFF}" if analysis.has_labels else f"_{PICTURE}"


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


def check_single_file(path: Path, inputs: InputFiles) -> None:
    """Raise unless a file that the user has named may be written by itself."""
    inputs.check_spared([path], _OTHER_NAME)
    if is_listed(path):
        raise ValueError(f"{path.name} belongs to a result, whose files must agree. Choose another name, or Save all.")


def save_table(analysis: Analysis, path: Path) -> None:
    """Write the table of the labels as they are now."""
    if not analysis.has_labels:
        raise ValueError("A picture has no table. Let the plugin find objects, classes or segments (--output).")
    check_single_file(path, _inputs(analysis))
    analysis = analysis.measured()
    assert analysis.table is not None
    cells = own_cells(analysis.own_columns, analysis.saved.spellings, analysis.table)
    write_table(path, analysis.table, analysis.name, analysis.measurement_source.stack.unit, cells)


def save_figure(analysis: Analysis, path: Path, frame: Frame, depth: int | None = None) -> None:
    """Write the figure of a frame with the labels as they are now. `depth` is a stack's plane, counted in the image."""
    from napari_potts.results.figure import Scene, draw_figure  # matplotlib is slow to import

    job = analysis.job
    if job is None:
        raise ValueError("These labels have no run. Choose them under “Objects from”, and press Run.")
    check_single_file(path, _inputs(analysis))
    analysis, region = analysis.measured(), analysis.scope.region
    frame = frame if frame in analysis.results else analysis.frames[0]
    labels = {"objects": analysis.labels_of(frame), **analysis.related_of(frame)} if analysis.has_labels else {}

    def loader(pixels: np.ndarray) -> Callable[[Region], np.ndarray]:
        return lambda part: pixels[in_all_channels(part)]

    picture = loader(analysis.results[frame].solved.picture(job))
    outlined = {cast(Kind, kind): loader(each[None]) for kind, each in labels.items()}
    scene = Scene(job, analysis.measurement_source.stack, frame, origin_of(region), shape_of(region), picture, outlined)
    in_region = None if depth is None else min(max(depth, region[0].start), region[0].stop - 1) - region[0].start
    with atomically(path) as temporary:
        draw_figure(temporary, scene, in_region)


def methods_of(analysis: Analysis) -> str:
    """Return the methods text that saving the analysis would write."""
    contents = _contents(analysis.measured(), ResultFiles(Path.cwd(), analysis.name))
    return methods_text(contents.job, contents.record, contents.stack, contents.shape, contents.has_picture)


def save(analysis: Analysis, path: Path, agreed: Collection[Loss] = ()) -> Outcome:
    """Save an analysis as the result whose labels or only picture are at `path`, which the user has agreed to replace.

    If any other work of the user's would be lost than what was `agreed`, `WouldLose` is raised and nothing is written.
    """
    files = ResultFiles.of_labels(path)
    if not analysis.has_labels:
        files = ResultFiles(files.folder, files.stem.removesuffix("_deblurred"))
    analysis = analysis.measured()
    contents = _contents(analysis, files)
    if _is_saved_at(analysis, files):
        return _completed(analysis, files, contents)
    recipe = analysis.job.recipe if analysis.job else None
    endings = [*usual_endings(recipe, TIFF), *contents.extras]
    _inputs(analysis).check_spared([files.path(each) for each in replaced_endings(files, endings)], _OTHER_NAME)
    at_stake = losses(files, endings, recipe, analysis.saved.record)
    if unasked := [loss for loss in _to_ask(analysis, files, path, at_stake) if loss not in agreed]:
        raise WouldLose(f"Saving here replaces {in_words(unasked)}.", unasked)

    draft = Draft(files, WIDGET)
    remove(draft.folder)
    draft.folder.mkdir()
    try:
        record = write_result(draft, contents)
        draft.publish(recipe, at_stake, analysis.saved.record)
    finally:
        remove(draft.folder)
    warnings = write_overview(files.folder, {files.stem}, None) if has_overview(files.folder) else []
    names = [files.path(ending).name for ending in endings if ending != OUTLINES]
    return Outcome(analysis.as_saved(files, record), names, warnings)


def _inputs(analysis: Analysis) -> InputFiles:
    """Return the files of the images that the labels were found in, or are measured on."""
    job = analysis.job
    stacks = filter(None, (job.stack, job.psf, job.mask, job.objects)) if job else ()
    return InputFiles([*analysis.others.files, *(path for stack in stacks for path in stack.metadata.files)])


def _to_ask(analysis: Analysis, files: ResultFiles, path: Path, at_stake: list[Loss]) -> list[Loss]:
    """Return what needs a question, given that the file dialog has asked about `path`."""
    old = record_if_any(files)
    if old is None:
        return [loss for loss in at_stake if loss.file_name != path.name]
    settings = files.path(SETTINGS).name
    description = ""
    if old.is_solved and analysis.job is None:
        description = f"the settings in {settings} and the restored image, of which these labels have none"
    elif LABELS + old.suffix in old.written and not analysis.has_labels:
        description = f"the labels and the table of {files.stem}_*, since a picture has none"
    elif old != analysis.saved.record and not (path.name == files.stem + main_ending(analysis) and path.exists()):
        description = f"the result {files.stem}_*"
    return [*at_stake, Loss(settings, description, "")] if description else at_stake


def _is_saved_at(analysis: Analysis, files: ResultFiles) -> bool:
    """Return whether these files hold the analysis as it is. Other layers may have changed without a trace."""
    record = analysis.saved.record
    if record is None or analysis.others.names or analysis.as_saved(files, record) != analysis.saved:
        return False
    return record_if_any(files) == record and all(is_unchanged(files, record, each) for each in record.written)


def _completed(analysis: Analysis, files: ResultFiles, contents: Contents) -> Outcome:
    """Leave a saved analysis as it is, but for adding the ROIs and the picture, which a batch may not have written."""
    record = analysis.saved.record
    assert record is not None
    names, warnings = [], []
    for ending in [each for each in contents.extras if each != OUTLINES and each not in record.written]:
        if files.has(ending):
            warnings.append(f"{files.path(ending).name} is no file of this result, and stays as it is.")
        else:
            record = add_extra(files, record, contents, ending)
            names.append(files.path(ending).name)
    return Outcome(analysis.as_saved(files, record), names, warnings)


def _contents(analysis: Analysis, files: ResultFiles) -> Contents:
    assert analysis.table is not None
    job, table = analysis.job, analysis.table
    frame_tables = by_frame(table, [analysis.frame_tables[frame].table for frame in analysis.frames])
    if tracks := analysis.others.parent_tracks:  # the parents' own files also number them by track
        table = table | {"parent": np.array([tracks.get(each, 0) for each in table["parent"]], int)}
    is_wanted = {
        ROIS: analysis.has_labels
        and analysis.kind != "classes",  # a polygon has no holes, and classes are full of them
        PICTURE: job and analysis.shows_picture and not job.recipe.saves_picture,
        OUTLINES: job and analysis.has_labels and not analysis.scope.is_preview and has_overview(files.folder),
    }
    auxiliary = {"psf": job.psf, "mask": job.mask} if job else {}
    return Contents(
        name=analysis.name,
        stack=analysis.measurement_source.stack,
        shape=shape_of(analysis.scope.region),
        job=job,
        record=_record(analysis, job, files) if job else Record(is_corrected=True),
        table=table if analysis.has_labels else {},
        frame_tables=frame_tables,
        pixels=partial(_pixels, analysis),
        extras=[ending for ending in is_wanted if is_wanted[ending]],
        own_cells=own_cells(analysis.own_columns if analysis.has_labels else {}, analysis.saved.spellings, table),
        auxiliary={kind: stack for kind, stack in auxiliary.items() if stack is not None},
    )


def _pixels(analysis: Analysis, name: str) -> Iterator[np.ndarray]:
    """Yield each frame of one of a result's images. A frame that was not finished has no cells and no spots."""
    for frame in analysis.frames:
        if name == LABELS:
            yield analysis.labels_of(frame)
        elif name == IMAGE:
            yield analysis.results[frame].solved.restored
        elif name == DEBLURRED:
            assert analysis.job is not None
            yield analysis.results[frame].solved.picture(analysis.job)
        else:
            related = {LABELS_OF[kind]: labels for kind, labels in analysis.related_of(frame).items()}
            yield related.get(name, np.zeros(shape_of(analysis.scope.region), np.uint16))


def _record(analysis: Analysis, job: Job, files: ResultFiles) -> Record:
    """Return the record of the run as a batch writes it, plus the work by hand and the layers."""
    results = analysis.results.values()
    record = record_of_run(
        job,
        analysis.frames,
        analysis.scope.region,
        estimates=[each.solved.estimates for each in results],
        findings=analysis.findings,
        checksums=[each.solved.image_checksums for each in results],
        folder=files.folder,
    )
    if earlier := analysis.saved.record:
        record = record.changed(content=earlier.content, positions=earlier.positions)
        if analysis.saved.recipe == job.recipe:  # so that the batch that made it still finds it done
            record = record.changed(fingerprint=earlier.fingerprint)
            if not any(record.objects) and record.frames == earlier.frames:  # reopened labels are not found again
                record = record.changed(objects=earlier.objects)
    if not analysis.has_labels:
        return record.changed(layers=analysis.source_layers)
    return record.changed(
        iterates=[each.is_iterate for each in results],
        is_corrected=analysis.is_corrected,
        corrections=[each and each.as_text() for each in map(analysis.corrections, analysis.frames)],
        links=analysis.links,
        layers=analysis.source_layers,
        other_layers=analysis.others.names,
    )
