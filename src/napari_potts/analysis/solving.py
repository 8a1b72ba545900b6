"""Computing analyses: full runs, previews, and new labels from an existing result.

These functions take long, and are meant for a background task. Each takes a callback, `report`, to which it passes
its progress after each step of the solver. Runs and previews also report each frame's result, as an `Update`.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from math import ceil, prod
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_potts.analysis.analysis import Analysis
from napari_potts.analysis.frame_results import FrameResult, FrameState, Scope
from napari_potts.analysis.iterates import Iterates, iterate_result
from napari_potts.analysis.stable_colours import ColourMemory
from napari_potts.basics.shapes import Region, expand_region, full_region, shape_of
from napari_potts.classes.class_levels import Levels
from napari_potts.io.csv_table import Table
from napari_potts.io.stack import Frame, Stack, in_all_channels
from napari_potts.jobs.auxiliary import stacks_like
from napari_potts.jobs.given_objects import file_for
from napari_potts.jobs.job import Job
from napari_potts.model.memory import require_memory
from napari_potts.model.recipe import Recipe
from napari_potts.model.settings import CellSettings, ClassSettings, ObjectSettings, SpotSettings
from napari_potts.objects.confidence import quick_check
from napari_potts.objects.corrections import Corrections
from napari_potts.objects.finishing import numbered
from napari_potts.problem.estimates import SharedEstimates
from napari_potts.problem.result import Record, solution_of
from napari_potts.results.checksums import image_checksums
from napari_potts.tracking.manual_links import LinkEdit

#: The settings that turn a result into labels, or into the deblurred picture, and so need no new solve.
OBJECT_FIELDS = (
    *ObjectSettings.model_fields,
    *CellSettings.model_fields,
    *SpotSettings.model_fields,
    *ClassSettings.model_fields,
    "output",
    "confidence",
    "track",
    "track_distance",
)
PICTURE_FIELDS = "deblurred", "figure", "smoothness"
_OF_FILES = "psf_file", "mask_file", "channel_names"  # a viewer has layers in their place
PREVIEW_CONTEXT = {"Z": 2, "Y": 8, "X": 8}  # pixels of margin beyond the blur's reach
SLAB_SHARE = 0.2  # a slice is previewed with this share of the blur's z reach on each side, since more would be slow
SLICE_INTERVAL = 0.5  # seconds between drawn iterates of a slice, which takes longer to draw than to solve
# The memory of a finished frame, which is kept for the layers and for finding objects again.
KEPT_BYTES_PER_PIXEL = 44
KEPT_BYTES_PER_VALUE = 28


@dataclass(frozen=True)
class Request:
    """Describes what to solve. `name` is the image's name, and `frame` the frame on view.

    `objects` are the labels that the recipe takes, if they are a layer. Otherwise they are read from their file.
    """

    stack: Stack
    recipe: Recipe
    psf: Stack | None = None
    mask: Stack | None = None
    frame: Frame = ()
    name: str = ""
    wants_residual: bool = False
    objects: Stack | None = None

    def configured_stack(self) -> Stack:
        """Return the stack with the recipe's pixel size and channels."""
        return self.stack.configured(self.recipe.spacing, self.recipe.channels)

    def job(self) -> Job:
        """Build and check the job. Building can read pixels, so call this in a background task."""
        job = Job.configured(self.stack, self.recipe, self.psf, self.mask, self.objects or self._objects_in_file())
        job.check()
        return job

    def _objects_in_file(self) -> Stack | None:
        if self.recipe.labels is None:
            return None
        path = file_for(self.recipe.labels, self.stack.metadata.files)
        stacks = stacks_like(path, [self.stack])
        if "P" in self.stack.axes:  # the viewer has all positions in one layer
            return replace(stacks[0], position=None)
        if self.stack.metadata.first_position >= len(stacks):
            raise ValueError(f"{path.name} has fewer positions than the image. Give labels for each (--labels).")
        return stacks[self.stack.metadata.first_position]


class Update(NamedTuple):
    """Carries the result of one frame. `empty` is the empty analysis with which the run began."""

    empty: Analysis
    result: FrameResult


@dataclass(frozen=True)
class Progress:
    """Describes how far a task has got. A newer one replaces an older one.

    `make_update` turns this step's iterate into an `Update`, and is called only if the viewer can keep up. The
    next one is then made no sooner than `least_interval` seconds later.
    """

    text: str
    fraction: float
    history: Sequence[Record] = ()
    make_update: Callable[[], Update] | None = None
    least_interval: float = 0.0


#: The callback for a task's `Progress` and other messages. It raises `Cancelled` to stop the task.
Report = Callable[[object], None]


def is_same_problem(wanted: Recipe, solved: Recipe) -> bool:
    """Return whether the labels and the picture of the `wanted` recipe can be made from the solution of the other."""
    ignored = {*OBJECT_FIELDS, *PICTURE_FIELDS, *_OF_FILES, *(wanted.unused.keys() & solved.unused.keys())}
    return _gives_output(solved, wanted) and wanted.model_dump(exclude=ignored) == solved.model_dump(exclude=ignored)


def _gives_output(solved: Recipe, wanted: Recipe) -> bool:
    """Classes need a solve of their own, and one for the picture alone may have no segments."""
    return (wanted.output == "classes") == (solved.output == "classes") and (solved.has_labels or not wanted.has_labels)


def solve_all(report: Report, request: Request, colours: ColourMemory) -> None:
    """Solve every frame, starting with the one on view, whose `Iterates` are kept."""
    job = request.job()
    pixels = prod(job.image_shape + job.stack.frame_shape)
    kept_bytes = pixels * (KEPT_BYTES_PER_PIXEL + KEPT_BYTES_PER_VALUE * len(job.stack.channels))
    require_memory(
        job.needed_bytes() + kept_bytes,
        "Preview a region, choose a coarser level, or run it as a batch, which works in tiles.",
    )
    empty = Analysis.empty(request.name, job, Scope(full_region(job.stack.frame_shape), full_region(job.image_shape)))
    _solve(report, empty, request, colours)


def preview(report: Report, request: Request, region: Region, colours: ColourMemory) -> None:
    """Solve a region of the frame on view, with the intensity range and the γ of the whole frame."""
    _solve(report, empty_preview(request, region), request, colours)


def relabelled(
    report: Report, analysis: Analysis, recipe: Recipe, wants_residual: bool, colours: ColourMemory
) -> Analysis:
    """Find the objects again with the recipe's object settings, without solving, and reapply the corrections."""
    assert analysis.job is not None
    values = recipe.model_dump(include=set(OBJECT_FIELDS))
    if not _gives_output(analysis.job.recipe, recipe):
        del values["output"]
    job = replace(analysis.job, recipe=analysis.job.recipe.changed(**values))
    job.check()
    new = Analysis.empty(analysis.name, job, analysis.scope)
    # The user may have calibrated the labels since they were solved.
    new = replace(
        new,
        measurement_source=replace(
            new.measurement_source, stack=analysis.measurement_source.stack, grid=analysis.measurement_source.grid
        ),
        link_edits=tuple(map(LinkEdit, analysis.links)),  # new labels end napari's undo
        saved=analysis.saved,
    )
    levels = _levels(job, [each.solved for each in analysis.results.values()])
    for number, (frame, old) in enumerate(analysis.results.items()):
        report(
            Progress(
                f"Finding {job.recipe.output}" if job.recipe.has_labels else "Deblurring",
                number / len(analysis.results),
            )
        )
        corrections = analysis.corrections(frame)
        new = new.with_result(_finished(job, old.solved, levels, wants_residual, colours, corrections))
    if new.measurement_source.is_tracked and analysis.measurement_source.is_tracked and analysis.is_corrected:
        new = replace(new, table=_with_labels_of(analysis.measured(), new)).measured()
    return new


def make_pictures(report: Report, analysis: Analysis) -> None:
    """Deblur every frame. The pictures are cached in the frames' `FrameState` states."""
    assert analysis.job is not None
    for result in analysis.results.values():
        result.solved.picture(analysis.job, lambda _: report(None))


def _with_labels_of(old: Analysis, new: Analysis) -> Table:
    """Return the old table with each label replaced by the new label at its place, or by 0 if there is none.

    This lets tracks keep their numbers. If the tracking distance has changed, all sizes are set to 0, which marks every
    object as changed, so that it is linked anew.
    """
    assert old.table is not None
    labels: list[float] = []
    for frame in old.frames:
        before = old.labels_of(frame)
        if len(names := np.unique(before[before > 0])):
            labels.extend(np.asarray(ndimage.median(new.labels_of(frame), before, names)))
    pixels = old.table["pixels"] * (new.measurement_source.track_distance == old.measurement_source.track_distance)
    return old.table | {"label": np.array(labels, int), "pixels": pixels}


def empty_preview(request: Request, region: Region) -> Analysis:
    """Return an empty analysis of the region, or of the whole frame if the operator is not local."""
    job = request.job()
    if not job.is_local:
        region = full_region(job.image_shape)
    require_memory(job.needed_bytes(shape_of(region)), "Zoom in, or draw a smaller rectangle.")
    return Analysis.empty(request.name, job, Scope.of_frame(request.frame, region, is_preview=True))


def _solve(report: Report, empty: Analysis, request: Request, colours: ColourMemory) -> None:
    """Solve the scope's frames. Report the first frame's estimates and iterates, each step, and each frame's result."""
    job, scope = empty.job, empty.scope
    assert job is not None
    interval = SLICE_INTERVAL if _is_slice(job, scope) else 0.0
    frames = sorted(scope.frames, key=lambda frame: frame != request.frame)
    iterates = Iterates(empty)
    solving, finding = ("Segmenting", f"Finding {job.recipe.output}") if job.recipe.has_labels else ("Deblurring",) * 2
    waiting: list[FrameState] = []  # the frames that are solved, and have no labels yet

    def make_update(solved: FrameState) -> Update:
        return Update(empty, iterate_result(job, solved, colours))

    for number, frame in enumerate(frames):
        prefix = "Preview · " if scope.is_preview else f"Frame {number + 1} of {len(frames)} · " * (len(frames) > 1)
        report(Progress(f"{prefix}Loading", number / len(frames)))
        estimates, states = solver_states(job, scope, frame)
        if number == 0:
            report(estimates)
            report(iterates)
        for solved in states:
            result = solved.result
            if number == 0:
                iterates.add(solved)
            fraction = (number + result.progress) / len(frames)
            text = prefix + (finding if result.stage == "done" else solving)
            report(Progress(text, fraction, result.history, partial(make_update, solved), interval))
        waiting.append(solved)
        if job.finds_classes and job.recipe.class_levels is None and number + 1 < len(frames):
            report(make_update(solved))  # the levels will come from all frames
            continue
        waiting.sort(key=lambda each: each.frame)
        levels = _levels(job, waiting)
        while waiting:
            report(Update(empty, _finished(job, waiting.pop(0), levels, request.wants_residual, colours)))


def _levels(job: Job, states: Sequence[FrameState]) -> Levels | None:
    """Return the levels that these frames share, or None unless classes are asked for."""
    return job.levels([each.graph for each in states]) if job.finds_classes else None


def solver_states(
    job: Job, scope: Scope, frame: Frame, estimates: SharedEstimates | None = None, is_fast: bool = False
) -> tuple[SharedEstimates, Iterator[FrameState]]:
    """Start solving the scope's region of one frame. Return the estimates used, and an iterator over the states.

    With `is_fast` the solver takes the fast preset, but the γ of the user's own preset. One slice of a volume is always
    solved that way, in a thin slab and with only the axes as directions.
    """
    is_slice = _is_slice(job, scope)
    overrides = {"preset": "fast"} if is_fast or is_slice else {}
    if overrides:
        estimates = estimates or job.estimate(frame)
    if scope.region == full_region(job.image_shape):
        outer = inner = scope.region
        run = job.start(frame, estimates, **overrides)
        job.shorten(run, frame)
    else:
        context = [PREVIEW_CONTEXT[letter] for letter in job.stack.spatial_axes]
        margin = [reach + extra for reach, extra in zip(job.reach, context, strict=True)]
        if is_slice:
            margin[0] = max(ceil(job.reach[0] * SLAB_SHARE), 1)
            overrides["neighbourhood"] = "axes"
        outer, inner = expand_region(scope.region, tuple(margin), job.stack.shape)
        run = job.start_part(frame, outer, estimates or job.estimate(frame), **overrides)
    used = run.estimates
    checksums = image_checksums(
        job.stack, frame, None if scope.region == full_region(job.image_shape) else scope.region
    )
    return used, (FrameState(frame, result, inner, used, checksums, outer) for result in run.states())


def _is_slice(job: Job, scope: Scope) -> bool:
    """Return whether the scope is one plane of a volume, and can be solved in a thin slab."""
    return job.stack.length("Z") > 1 and shape_of(scope.region)[0] == 1 and not job.is_widefield


def _finished(
    job: Job,
    solved: FrameState,
    levels: Levels | None,
    wants_residual: bool,
    colours: ColourMemory,
    corrections: Corrections | None = None,
) -> FrameResult:
    """Return a solved frame's result: its classes if there are `levels`, and else objects or segments."""
    diagnostics = _diagnostics(job, solved) if wants_residual and job.recipe.has_labels else {}
    if levels is not None:
        classes, histogram = solved.classes(levels)
        classes = classes if corrections is None else corrections.painted_over(classes)
        return FrameResult(solved, classes, diagnostics=diagnostics, corrections=corrections, histogram=histogram)
    found = solved.find(job)
    labels = found.labels[solved.inner]
    if corrections is not None and job.recipe.output == "objects":
        labels = corrections.applied(labels)
        if not job.recipe.takes_objects:
            labels = numbered(labels, np.ones(labels.max() + 1, bool))
    # The related labels are the cells that are grown from these objects, and the spots.
    related, about_related = solved.related(job, labels)

    @cache
    def check() -> list[str]:
        if found.typical is None:
            return []
        return quick_check(job.finder_image(solved.result), found.typical, solved.with_margin(labels))

    return FrameResult(
        solved,
        labels,
        check=check,
        diagnostics=diagnostics,
        related=related,
        typical=found.typical,
        warnings=[*found.warnings, *about_related.warnings],
        spot_threshold=about_related.settings.get("spot_threshold"),
        corrections=corrections,
        colour_numbers=colours.numbers(labels),
    )


def _diagnostics(job: Job, solved: FrameState) -> dict[str, np.ndarray]:
    """Return the residual, and the background if one was fitted, in the data's units."""
    inner = in_all_channels(solved.inner)
    residual = solution_of(solved.result).raw_residual()
    images = {"residual": residual[inner] if job.is_local else residual}
    if job.recipe.background != "none":
        images["background"] = solved.result.background[inner]
    return images
