"""The work that the widget starts. It runs in the background, and touches neither Qt nor any layer."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from napari_potts.batch.run import Options, Report, run_batch
from napari_potts.estimation.blur import estimate_blur
from napari_potts.io.stack import Frame, Stack, in_all_channels
from napari_potts.jobs.job import Calibration, Job
from napari_potts.model.memory import require_memory
from napari_potts.model.recipe import Recipe
from napari_potts.objects.measurements import measure_block, tabulate
from napari_potts.problem.result import Result
from napari_potts.shapes import Region, grown
from napari_potts.widgets.running.colours import ColourMemory
from napari_potts.widgets.running.messages import Picture, Post, Scope, Solved, Status, Sweep

SWEEP_FACTORS = 2.0 ** np.arange(-3, 4)
PREVIEW_CONTEXT = {"Z": 2, "Y": 8, "X": 8}  # pixels of margin beyond the blur's reach
KEPT_BYTES = 16, 20  # for each pixel of a finished frame, and for each of its values
_STAGES = {
    "start": "Start",
    "admm": "ADMM",
    "penalty": "Algorithm 2",
    "relaxed": "Algorithm 1",
    "refine": "Refining",
    "done": "Measuring",
}
_TOO_LARGE = "Preview a region, choose a coarser level, or run it as a batch, which works in tiles."


@dataclass(frozen=True)
class Request:
    """The widget's state when a task was started. `frame` is the one on view."""

    stack: Stack
    recipe: Recipe
    psf: Stack | None
    mask: Stack | None
    frame: Frame
    wants_residual: bool = False

    def job(self) -> Job:
        psf, mask = (each and each.configured(None, None) for each in (self.psf, self.mask))
        job = Job(self.stack.configured(self.recipe.spacing, self.recipe.channels), self.recipe, psf, mask)
        job.check()
        return job


def _whole(shape: tuple[int, ...]) -> Region:
    return tuple(slice(0, length) for length in shape)


def _states(scope: Scope, frame: Frame, calibration: Calibration, **overrides: Any) -> Iterator[Solved]:
    job = scope.job
    if scope.region == _whole(job.image_shape):
        states, inner = job.iterate(*job.load(frame), calibration, **overrides), scope.region
    else:
        margin = tuple(
            reach + PREVIEW_CONTEXT[letter] for reach, letter in zip(job.reach, job.stack.spatial_axes, strict=True)
        )
        outer, inner = grown(scope.region, margin, job.stack.shape)
        states = job.iterate_part(frame, outer, calibration, **overrides)
    return (Solved(scope, frame, result, inner, calibration) for result in states)


def _preview_scope(request: Request, region: Region) -> Scope:
    job = request.job()
    region = region if job.is_local else _whole(job.image_shape)
    require_memory(
        job.needed_bytes(tuple(part.stop - part.start for part in region)), "Zoom in, or draw a smaller rectangle."
    )
    return Scope(job, [request.frame], region, is_preview=True)


def _live_picture(solved: Solved, colours: ColourMemory) -> Picture:
    labels = solved.result.labels[solved.inner]
    numbers = colours.numbers(labels)
    numbers = numbers.astype(np.uint16 if numbers.max() < 2**16 else np.int32)
    return Picture(
        solved, numbers[labels], int(solved.result.labels.max()), solved.result.image[in_all_channels(solved.inner)]
    )


def _finished_picture(solved: Solved, job: Job, wants_residual: bool, colours: ColourMemory) -> Picture:
    result, inner = solved.result, in_all_channels(solved.inner)
    labels, image, raw = job.labels(result)[solved.inner], result.image[inner], result._observation.raw
    origin, residual = tuple(part.start for part in solved.scope.region), None
    sums = measure_block(labels, image, raw[inner] if job.is_local else None, origin, job.image_shape)
    table = job.describe(tabulate(sums, job.stack.spacing), solved.frame)
    if wants_residual:
        residual = raw - np.stack(
            [operator.forward(part) for operator, part in zip(job.operators, result.image, strict=True)]
        )
        residual = np.nan_to_num(residual[inner] if job.is_local else residual)
    return Picture(solved, labels, len(table["label"]), image, residual, table, colours.numbers(labels))


def _status(result: Result, prefix: str = "") -> str:
    return f"{prefix}{_STAGES[result.stage]} · step {result.iterations} · energy {result.history[-1].energy:.6g}"


def _solve(
    post: Post, scope: Scope, wants_residual: bool, colours: ColourMemory, is_live: bool, **overrides: Any
) -> None:
    for number, frame in enumerate(scope.frames):
        prefix = (
            "Preview · "
            if scope.is_preview
            else f"Frame {number + 1} of {len(scope.frames)} · " * (len(scope.frames) > 1)
        )
        post(Status(f"{prefix}Loading", number / len(scope.frames)))
        calibration = scope.job.calibrate(frame)
        if number == 0:
            post(calibration)
        for solved in _states(scope, frame, calibration, **overrides):
            result = solved.result
            draw = partial(_live_picture, solved, colours) if is_live else None
            post(Status(_status(result, prefix), (number + result.progress) / len(scope.frames), result.history, draw))
        post(_finished_picture(solved, scope.job, wants_residual, colours))


def solve_all(post: Post, request: Request, colours: ColourMemory, is_live: bool = True) -> None:
    """Every frame, starting with the one on view."""
    job = request.job()
    pixels = prod(job.image_shape + job.stack.frame_shape)
    require_memory(job.needed_bytes() + pixels * (KEPT_BYTES[0] + KEPT_BYTES[1] * len(job.stack.channels)), _TOO_LARGE)
    frames = sorted(job.stack.frames(), key=lambda frame: frame != request.frame)
    _solve(post, Scope(job, frames, _whole(job.image_shape)), request.wants_residual, colours, is_live)


def preview(post: Post, request: Request, region: Region, colours: ColourMemory) -> None:
    _solve(post, _preview_scope(request, region), request.wants_residual, colours, True)


def preview_then_all(post: Post, request: Request, region: Region, colours: ColourMemory) -> None:
    """The full run starts afresh, so its result does not depend on the preview, which stays on view meanwhile."""
    _solve(post, _preview_scope(request, region), request.wants_residual, colours, True, preset="fast")
    solve_all(post, request, colours, is_live=False)


def relabel(post: Post, states: list[Solved], recipe: Recipe, wants_residual: bool, colours: ColourMemory) -> None:
    """New objects from results that are already there."""
    scope = replace(states[0].scope, job=replace(states[0].scope.job, recipe=recipe))
    scope.job.check()
    pictures = []
    for number, solved in enumerate(states):
        post(Status("Finding objects", number / len(states)))
        pictures.append(_finished_picture(replace(solved, scope=scope), scope.job, wants_residual, colours))
    post(replace(pictures[-1], earlier=tuple(pictures[:-1])))


def sweep(post: Post, request: Request, region: Region) -> None:
    scope, pictures, colours = _preview_scope(request, region), [], ColourMemory()
    calibration = scope.job.calibrate(request.frame)
    for number, factor in enumerate(SWEEP_FACTORS):
        gamma = float(f"{factor * calibration.gamma:.3g}")
        for solved in _states(scope, request.frame, calibration._replace(gamma=gamma), preset="fast"):
            post(Status(f"Sweep · γ = {gamma:g}", (number + solved.result.progress) / len(SWEEP_FACTORS)))
        picture = _finished_picture(solved, scope.job, False, colours)
        pictures.append(replace(picture, labels=np.asarray(picture.colours)[picture.labels]))
    post(Sweep(pictures))


def calibrate(post: Post, request: Request) -> None:
    post(request.job().calibrate(request.frame))


def find_blur(post: Post, request: Request) -> None:
    """Posts σ in the recipe's unit. Along z it is taken to be the same length."""
    stack = request.stack.configured(request.recipe.spacing, request.recipe.channels)
    middle = tuple(
        slice(max(n // 2 - half, 0), n // 2 + half)
        for n, half in zip(stack.shape, (16, 1024, 1024)[-len(stack.shape) :], strict=True)
    )
    sigma, sides = estimate_blur(stack.load(request.frame, middle), channel_axis=0), np.array(stack.spacing or [1.0])
    widths = sigma * sides[-1:] if request.recipe.sigma_unit == "physical" else sigma * sides[-1] / sides
    post(tuple(float(f"{width:.3g}") for width in (widths if np.ptp(widths) else widths[:1])))


def make_psf(post: Post, request: Request) -> None:
    """Posts the kernels that the solver would use, and their pixel size."""
    job, kernels = request.job(), []
    for operator in dict.fromkeys(job.operators):
        impulse = np.pad(np.ones((1,) * len(job.reach)), [(2 * reach, 2 * reach) for reach in job.reach])
        inside = tuple(slice(reach, 3 * reach + 1) for reach in job.reach)
        kernels.append(operator.psf if hasattr(operator, "psf") else operator.forward(impulse)[inside])
    post(kernels)


def batch(post: Post, source: Path, folder: Path, recipe: Recipe) -> None:
    reports: list[Report] = []
    run_batch(
        [str(source)],
        folder,
        recipe,
        Options(),
        reports.append,
        lambda done: post(Status(f"Batch · {len(reports)} finished", done)),
    )
    post(reports)


def warm_up(post: Post) -> None:
    """Compile the usual kernels, or load them from the cache, while the user is still choosing settings."""
    import_module("pandas")  # or napari would, on the GUI thread, when it makes the first Labels layer
    square = np.pad(np.ones((24, 24), np.uint16), 12)
    request = Request(Stack(square, "YX"), Recipe(operator="gaussian"), None, None, ())
    solve_all(lambda message: post(None), request, ColourMemory())
