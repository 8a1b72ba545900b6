"""The tasks that solve, and post pictures. They run in the background, and touch neither Qt nor any layer."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from math import ceil, prod

import numpy as np

from napari_potts.io.stack import Frame
from napari_potts.model.memory import require_memory
from napari_potts.model.recipe import Recipe
from napari_potts.objects.corrections import Corrections
from napari_potts.problem.result import Result
from napari_potts.problem.units import Calibration
from napari_potts.shapes import Region, grown, shape_of, whole
from napari_potts.widgets.layers.picture import Scope, Solved
from napari_potts.widgets.running.colours import ColourMemory
from napari_potts.widgets.running.drawing import finished_picture, live_picture
from napari_potts.widgets.running.messages import Post, Status, Sweep
from napari_potts.widgets.running.request import Request

SWEEP_FACTORS = 2.0 ** np.arange(-3, 4)  # on γ: from an eighth to eight times
PREVIEW_CONTEXT = {"Z": 2, "Y": 8, "X": 8}  # pixels of margin beyond the blur's reach
SLAB_SHARE = 0.2  # of the blur's reach on either side of a slice; each further plane costs as much as the slice
ROUGH_REST = 0.5  # seconds between the live pictures of a rough run, which would take longer to paint than to solve
# Every finished frame stays in memory, for the layers and for relabelling.
KEPT_BYTES_PER_PIXEL = 44
KEPT_BYTES_PER_VALUE = 20
_STAGES = {
    "start": "Start",
    "admm": "ADMM",
    "penalty": "Algorithm 2",
    "relaxed": "Algorithm 1",
    "refine": "Refining",
    "done": "Measuring",
}


def solve_all(post: Post, request: Request, colours: ColourMemory, is_live: bool = True) -> None:
    """Every frame, starting with the one on view."""
    job = request.job()
    pixels = prod(job.image_shape + job.stack.frame_shape)
    kept_bytes = pixels * (KEPT_BYTES_PER_PIXEL + KEPT_BYTES_PER_VALUE * len(job.stack.channels))
    require_memory(
        job.needed_bytes() + kept_bytes,
        "Preview a region, choose a coarser level, or run it as a batch, which works in tiles.",
    )
    frames = sorted(job.stack.frames(), key=lambda frame: frame != request.frame)
    _solve(post, Scope(job, frames, whole(job.image_shape)), request.wants_residual, colours, is_live=is_live)


def preview(post: Post, request: Request, region: Region, colours: ColourMemory) -> None:
    """A region of the frame on view, with the levels and the γ of the whole frame."""
    _solve(post, _preview_scope(request, region), request.wants_residual, colours)


def preview_then_all(post: Post, request: Request, region: Region, colours: ColourMemory) -> None:
    """The full run starts afresh, so its result does not depend on the preview, which stays on view meanwhile."""
    _solve(
        post, _preview_scope(request, region), request.wants_residual, colours, is_rough=True, known=request.calibration
    )
    solve_all(post, request, colours, is_live=False)


def sweep(post: Post, request: Request, region: Region) -> None:
    """Rough previews at each of `SWEEP_FACTORS` times γ, posted together."""
    scope = _preview_scope(request, region)
    calibration = scope.job.calibrate(request.frame)
    colours = ColourMemory()
    pictures = []
    for number, factor in enumerate(SWEEP_FACTORS):
        gamma = float(f"{factor * calibration.gamma:.3g}")
        _, states = _start(scope, request.frame, is_rough=True, calibration=calibration._replace(gamma=gamma))
        for solved in states:
            progress = (number + solved.result.progress) / len(SWEEP_FACTORS)
            post(Status(f"Sweep · γ = {gamma:g}", progress))
        picture = finished_picture(solved, wants_residual=False, colours=colours)
        steady_labels = np.asarray(picture.colours)[picture.labels]  # so that scrubbing does not change colours
        pictures.append(replace(picture, labels=steady_labels))
    post(Sweep(pictures))


def relabel(
    post: Post,
    states: list[Solved],
    recipe: Recipe,
    wants_residual: bool,
    colours: ColourMemory,
    corrections: dict[Frame, Corrections],
) -> None:
    """New objects from results that are already there, with the user's corrections."""
    job = replace(states[0].scope.job, recipe=recipe)
    job.check()
    scope = replace(states[0].scope, job=job)
    pictures = []
    for number, solved in enumerate(states):
        post(Status("Finding objects", number / len(states)))
        pictures.append(
            finished_picture(replace(solved, scope=scope), wants_residual, colours, corrections.get(solved.frame))
        )
    post(replace(pictures[-1], earlier=tuple(pictures[:-1])))


def _preview_scope(request: Request, region: Region) -> Scope:
    """The region of the frame on view, or all of it if no part can be solved by itself."""
    job = request.job()
    if not job.is_local:
        region = whole(job.image_shape)
    require_memory(job.needed_bytes(shape_of(region)), "Zoom in, or draw a smaller rectangle.")
    return Scope(job, [request.frame], region, is_preview=True)


def _solve(
    post: Post,
    scope: Scope,
    wants_residual: bool,
    colours: ColourMemory,
    *,
    is_live: bool = True,
    is_rough: bool = False,
    known: Calibration | None = None,
) -> None:
    """Post the first frame's calibration, a status for each step, and a finished picture for each frame."""
    rest = ROUGH_REST if is_rough or _is_slice(scope) else 0.0
    for number, frame in enumerate(scope.frames):
        prefix = _prefix(scope, number)
        post(Status(f"{prefix}Loading", number / len(scope.frames)))
        calibration, states = _start(scope, frame, is_rough, known)
        if number == 0:
            post(calibration)
        for solved in states:
            result = solved.result
            progress = (number + result.progress) / len(scope.frames)
            draw = partial(live_picture, solved, colours) if is_live else None
            post(Status(prefix + _describe(result), progress, result.history, draw, rest))
        post(finished_picture(solved, wants_residual, colours))


def _start(
    scope: Scope, frame: Frame, is_rough: bool, calibration: Calibration | None = None
) -> tuple[Calibration, Iterator[Solved]]:
    """Begin on the scope's region of one frame. A rough run takes the fast preset, but the γ of the user's.

    One slice of a volume is always solved roughly, in a thin slab and with the directions of the axes alone.
    """
    job = scope.job
    is_slice = _is_slice(scope)
    overrides = {"preset": "fast"} if is_rough or is_slice else {}
    if overrides:
        calibration = calibration or job.calibrate(frame)
    if scope.region == whole(job.image_shape):
        inner = scope.region
        run = job.start(frame, calibration, **overrides)
    else:
        context = [PREVIEW_CONTEXT[letter] for letter in job.stack.spatial_axes]
        margin = [reach + extra for reach, extra in zip(job.reach, context, strict=True)]
        if is_slice:
            margin[0] = max(ceil(job.reach[0] * SLAB_SHARE), 1)
            overrides["neighbourhood"] = "axes"
        outer, inner = grown(scope.region, tuple(margin), job.stack.shape)
        run = job.start_part(frame, outer, calibration or job.calibrate(frame), **overrides)
    used = run.calibration
    return used, (Solved(scope, frame, result, inner, used) for result in run.states())


def _is_slice(scope: Scope) -> bool:
    """Whether it is one plane of a volume, and can be solved in a thin slab."""
    job = scope.job
    return job.stack.length("Z") > 1 and shape_of(scope.region)[0] == 1 and not job.is_hazy


def _prefix(scope: Scope, number: int) -> str:
    """What each status of the frame with this number begins with."""
    if scope.is_preview:
        return "Preview · "
    if scope.is_series:
        return f"Frame {number + 1} of {len(scope.frames)} · "
    return ""


def _describe(result: Result) -> str:
    return f"{_STAGES[result.stage]} · step {len(result.history)} · energy {result.history[-1].energy:.6g}"
