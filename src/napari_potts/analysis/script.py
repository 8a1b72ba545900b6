"""Writing the widget's run as a Python script that uses only the public interface."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from napari_potts.analysis.solving import Request
from napari_potts.classes.class_levels import Levels
from napari_potts.io.stack import Frame
from napari_potts.jobs.auxiliary import psf_channels
from napari_potts.jobs.job import Job, Kind
from napari_potts.model.settings import CellSettings, ObjectSettings, SolverSettings, SpotSettings

_INFINITY = re.compile(r"\binf\b")
_TEMPLATE = """\
import napari
import numpy as np
{imports}
import napari_potts as potts

# For napari's console. Elsewhere, put your own arrays in place of the layers' data.
viewer = napari.current_viewer()
result = potts.solve(
{arguments}
)
{labels}{picture}\
"""
_OF_LABELS = """\
labels = {labels}
{related}table = potts.{measure}(result, labels{measured})
"""


class LayerCode(NamedTuple):
    """Holds Python expressions for the arrays of the chosen layers. An expression is empty if no layer is chosen."""

    image: str
    channels: dict[int, str]  # filled if each channel has a layer of its own
    psf: str
    mask: str
    objects: str


def array_code(name: str, level: int | None) -> str:
    """Return the expression for a layer's array. Only a multiscale layer has a `level`."""
    data = f"viewer.layers[{name!r}].data"
    return data if level is None else f"{data}[{level}]"


def python_script(request: Request, layers: LayerCode) -> str:
    """Return a script that solves the frame on view, and defines `result`, and any `labels` and `table`."""
    job = request.job()
    arguments = [f"    {argument}," for argument in _arguments(job, request.frame, layers)]
    measured = {
        "cells=cells": "cells" in job.related,
        "children=spots": "spots" in job.related,
        "confidence=True": job.recipe.measures_confidence,
    }
    labels = _OF_LABELS.format(
        labels=_given_objects(job, request.frame, layers) if job.recipe.takes_objects else _labels(job),
        related="".join(f"{kind} = {_related(job, kind)}\n" for kind in job.related),
        measure="measure_classes" if job.finds_classes else "measure",
        measured="".join(f", {argument}" for argument, is_given in measured.items() if is_given),
    )
    return _TEMPLATE.format(
        imports="import skimage\n" * ("skimage." in layers.mask + labels),
        arguments="\n".join(arguments),
        labels=labels * job.recipe.has_labels,
        picture=f"deblurred = potts.deblur(result, smoothness={job.recipe.smoothness})\n" * job.recipe.saves_picture,
    )


def _arguments(job: Job, frame: Frame, layers: LayerCode) -> list[str]:
    """Return the arguments of `potts.solve`, as expressions."""
    stack = job.stack
    place = dict(zip(stack.frame_axes, frame, strict=True))
    if layers.channels:
        channels = [_channel(layers.channels[channel], stack.axes[1:], 0, place) for channel in stack.channels]
    else:
        channels = [_channel(layers.image, stack.axes, channel, place) for channel in stack.channels]
    operator = f"operator={_operator(job, layers.psf)}"
    if len(channels) == 1:
        arguments = [channels[0], operator]
    else:
        arguments = [f"np.stack({_list(channels)})", operator, "channel_axis=0"]
    if stack.spacing:
        arguments.append(f"spacing={stack.spacing}")
    if job.mask:
        arguments.append(f"weights={_mask(job, place, layers.mask)}")
    return arguments + _keywords(_solver_options(job, frame))


def _mask(job: Job, place: dict[str, int], layer_code: str) -> str:
    """Return the expression for the pixels that count, in the frame at this `place`."""
    assert job.mask is not None
    mask_place = place if job.mask.frame_shape == job.stack.frame_shape else {}
    parts = [_channel(layer_code, job.mask.axes, channel, mask_place) for channel in job.mask.channels]
    counted = " | ".join(f"({part} != 0)" for part in parts)
    return f"np.broadcast_to({counted}, {job.stack.shape})"


def _solver_options(job: Job, frame: Frame) -> dict[str, object]:
    """Return the settings that differ from the defaults, and any estimates that `solve` would not reproduce."""
    recipe = job.recipe
    options = recipe.subset(SolverSettings)
    options.pop("classes", None)
    if job.finds_classes:
        options["classes"] = job.solver_classes
    if not recipe.normalize:
        options["normalize"] = False
    if job.estimates_on_patches:
        estimates = job.estimate(frame)
        options["gamma"] = estimates.gamma
        options["normalize"] = estimates.ranges if recipe.normalize else False
    if "gamma" in options:  # the diameter then serves only the object finder
        options.pop("diameter", None)
    return options


def _operator(job: Job, psf_code: str) -> str:
    """Return the expression for the operator: one for all channels, or a list with one for each."""
    psf = job.psf
    beads = []
    if psf:
        beads = [_channel(psf_code, psf.axes, psf.channels[index], {}) for index in psf_channels(job.stack, psf)]
    operators = job.recipe.choice.code(job.setup, beads)
    return operators[0] if len(operators) == 1 else _list(operators)


def _labels(job: Job) -> str:
    """Return the expression for the objects, the classes or the segments, as the recipe asks."""
    if job.finds_classes:
        return _find_classes(job)
    if job.recipe.output != "objects":
        return "result.labels"
    if job.has_no_nuclei:
        return f"potts.find_cells(result, channel={job.channel_of('objects')}, stain='membrane')"
    return _find_objects(job.object_settings)


def _given_objects(job: Job, frame: Frame, layers: LayerCode) -> str:
    """Return the expression for another program's labels within the mask, from their layer or else from their file."""
    given, place = job.objects, dict(zip(job.stack.frame_axes, frame, strict=True))
    assert given is not None
    data = layers.objects or f"skimage.io.imread({str(given.metadata.files[0])!r}).reshape({given.data.shape})"
    labels = _channel(data, given.axes, 0, place) + ".astype(int)"
    return f"{labels} * {_mask(job, place, layers.mask)}" if job.mask and job.is_local else labels


def _find_classes(job: Job) -> str:
    levels = Levels.of(job.recipe)
    if levels is None:
        return f"potts.find_classes(result, {job.recipe.classes})"
    by_class = {each: levels.values[levels.classes == each].tolist() for each in levels.classes.tolist()}
    return f"potts.find_classes(result, {by_class}, scales={levels.scales.tolist()})"


def _find_objects(settings: ObjectSettings) -> str:
    arguments = ", ".join(["result", *_keywords(settings.model_dump(exclude_defaults=True))])
    return f"potts.find_objects({arguments})"


def _related(job: Job, kind: Kind) -> str:
    """Return the expression for the cells or the spots."""
    if kind == "spots":
        return f"potts.find_spots(result, {_without_prefix(job.spot_settings)})"
    return f"potts.find_cells(result, labels, {_without_prefix(job.cell_settings)})"


def _without_prefix(settings: CellSettings | SpotSettings) -> str:
    """Return the settings as the keywords of a function, which lack the "cell_" or "spot_" in front."""
    return ", ".join(_keywords({name.partition("_")[2]: value for name, value in settings if value is not None}))


def _channel(data: str, axes: str, channel: int, place: dict[str, int]) -> str:
    """Return the expression for one channel of one frame of `data`. `place` has the frame's indices by axis letter."""
    if set(axes) <= set("ZYX"):
        return f"np.asarray({data})"
    indices = dict.fromkeys("ZYX", ":") | dict.fromkeys("CS", channel) | place
    index = ", ".join(str(indices.get(letter, 0)) for letter in axes)
    return f"np.asarray({data}[{index}])"


def _keywords(values: Mapping[str, object]) -> list[str]:
    return [f"{name}={_INFINITY.sub('np.inf', repr(value))}" for name, value in values.items()]


def _list(expressions: list[str]) -> str:
    return "[" + ", ".join(expressions) + "]"
