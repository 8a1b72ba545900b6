"""Suggesting settings from the image or from examples, and compiling ahead of a run. All run as background tasks."""

from dataclasses import asdict, replace
from importlib import import_module
from typing import NamedTuple

import numpy as np

from napari_potts.analysis.analysis import Analysis
from napari_potts.analysis.solving import Report, Request, solve_all
from napari_potts.analysis.stable_colours import ColourMemory
from napari_potts.classes.examples import learn_levels
from napari_potts.estimation.blur.estimate import BlurEstimate, measure_blur
from napari_potts.io.metadata import Metadata
from napari_potts.io.stack import Frame, Stack
from napari_potts.model.recipe import Recipe
from napari_potts.model.settings import SolverSettings
from napari_potts.objects.learning import learn
from napari_potts.operators.catalogue import EXCITATION, GaussianChoice

BLUR_WINDOW = {"Z": 64, "Y": 1536, "X": 1536}  # pixels; no more of a large image is loaded to estimate its blur
WARM_UP_SIDE = 24  # pixels; the side of a square that is solved just to compile the kernels


class AutomaticValues(NamedTuple):
    """Holds the values that a run would choose for γ and other empty settings, and why it would ignore some."""

    gamma: float
    values: dict[str, object]
    unused: dict[str, str]


def automatic_values(request: Request) -> AutomaticValues:
    """Return the values that a run on the frame on view would choose automatically."""
    job = replace(request, recipe=request.recipe.changed(gamma=None)).job()
    run = job.plan_run(request.frame)
    values = {name: value for name, value in asdict(run.plan).items() if name in SolverSettings.model_fields}
    optics = job.recipe.choice.optics(job.setup)
    guesses = job.recipe.choice.guesses(job.setup)
    for name in set(optics[0] if optics else ()) - {EXCITATION}:
        figures = ", ".join(dict.fromkeys(f"{each[name]:.4g}" for each in optics))
        values[name] = f"a guess: {figures}" if name in guesses else figures
    unused = dict.fromkeys(run.plan.unused, "no stage of this run needs it")
    return AutomaticValues(run.estimates.gamma, values, unused)


def find_blur(request: Request) -> BlurEstimate:
    """Estimate the Gaussian blur's σ in the recipe's unit: one value for all axes, or one for each."""
    stack = request.configured_stack()
    middle = tuple(_middle(stack.length(letter), BLUR_WINDOW[letter]) for letter in stack.spatial_axes)
    sigmas, warnings = measure_blur(stack.load(request.frame, middle), channel_axis=0, per_axis=True)
    widths = np.array(sigmas)
    if GaussianChoice.checked(request.recipe.subset(GaussianChoice)).sigma_unit == "physical":
        widths *= stack.spacing or 1.0
    if np.ptp(widths) == 0:
        widths = widths[:1]
    return BlurEstimate(tuple(float(f"{width:.3g}") for width in widths), warnings)


def _middle(length: int, window: int) -> slice:
    """Return the central `window` of an axis, or all of a shorter axis."""
    start = length // 2 - window // 2
    return slice(max(start, 0), start + window)


def make_psf(request: Request) -> list[np.ndarray]:
    """Return the PSFs that the solver would use, on the image's pixel grid. A PSF that channels share comes once."""
    job = request.job()
    return [operator.point_spread(job.stack.shape) for operator in dict.fromkeys(job.operators)]


def learn_settings(analysis: Analysis, frame: Frame, examples: np.ndarray) -> dict[str, object]:
    """Fit the object settings, or the levels of classes, to examples in the scope's region."""
    assert analysis.job is not None
    solved = analysis.results[frame].solved
    placed = np.zeros(solved.result.labels.shape, examples.dtype)
    placed[solved.inner] = examples
    if analysis.job.finds_classes:
        return learn_levels(solved.graph, solved.result.labels, placed).as_settings()
    learned = learn(solved.result, placed)
    if learned["channel"] is not None:  # the settings number it as the file does
        learned["channel"] = analysis.job.stack.channels[learned["channel"]]
    return learned


def warm_up(report: Report) -> None:
    """Compile the usual kernels, or load them from the cache, while the user is still choosing settings."""
    import_module("pandas")  # or napari would, on the GUI thread, when it makes the first Labels layer
    square = np.pad(np.ones((WARM_UP_SIDE, WARM_UP_SIDE), np.uint16), WARM_UP_SIDE // 2)
    request = Request(Stack(square, Metadata("YX")), Recipe(operator=GaussianChoice.name))
    solve_all(lambda message: report(None), request, ColourMemory())
