"""The widget's run as a Python script that uses only the public interface."""

from math import prod
from typing import Any

from napari_potts.io.stack import Stack
from napari_potts.jobs.job import WHOLE_CALIBRATION, Job
from napari_potts.jobs.operators import optics, psf_channels, psf_spacing
from napari_potts.model.settings import SolverSettings

LayerName = tuple[str, bool] | None  # and whether the layer is multiscale


def _data(layer: LayerName, level: int = 0) -> str:
    name, is_multiscale = layer or ("", False)
    return f"viewer.layers[{name!r}].data" + (f"[{level}]" if is_multiscale else "")


def _plane(data: str, axes: str, channel: int, frame: dict[str, Any]) -> str:
    index = ", ".join(
        ":" if letter in "ZYX" else str(channel if letter in "CS" else frame.get(letter, 0)) for letter in axes
    )
    return f"np.asarray({data}{f'[{index}]' if len(axes) > index.count(':') else ''})"


def _keywords(values: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in values.items())


def _operator(job: Job, psf_layer: LayerName) -> str:
    recipe, psf = job.recipe, job.psf
    if recipe.operator == "radon":
        angles = list(recipe.angles) if recipe.angles else f"np.linspace(0, 180, {job.stack.shape[0]}, endpoint=False)"
        return f"potts.Radon({angles}, {job.stack.shape[1]}, centre={recipe.rotation_centre})"
    if recipe.operator in ("widefield", "confocal"):
        return f"potts.Convolution(potts.theoretical_psf({_keywords(optics(recipe, job.stack))}), prepare=False)"
    if recipe.operator == "psf" and psf:
        kernels = [_plane(_data(psf_layer), psf.axes, psf.channels[c], {}) for c in psf_channels(job.stack, psf)]
        operators = [
            f"potts.Convolution({kernel}, spacing={psf_spacing(recipe, job.stack, psf)})" for kernel in kernels
        ]
        return operators[0] if len(operators) == 1 else f"[{', '.join(operators)}]"
    return f"potts.{job.operator!r}"


def _weights(stack: Stack, mask: Stack, layer: LayerName, frame: dict[str, Any]) -> str:
    place = frame if mask.frame_shape == stack.frame_shape else {}
    planes = " | ".join(f"({_plane(_data(layer), mask.axes, channel, place)} != 0)" for channel in mask.channels)
    return f"np.broadcast_to({planes}, {stack.shape})"


def python_script(
    job: Job, frame: tuple[int, ...], level: int, psf: LayerName, mask: LayerName, *sources: LayerName
) -> str:
    """It solves the frame on view, and leaves `result`, `labels` and `table`."""
    stack, recipe = job.stack, job.recipe
    place = dict(zip(stack.frame_axes, frame, strict=True))
    if len(sources) > 1:
        planes = [_plane(_data(sources[channel], level), stack.axes[1:], 0, place) for channel in stack.channels]
    else:
        planes = [_plane(_data(sources[0], level), stack.axes, channel, place) for channel in stack.channels]
    options = recipe.subset(SolverSettings) | ({} if recipe.normalize else {"normalize": False})
    if len(planes) * prod(stack.shape) > WHOLE_CALIBRATION:
        calibration = job.calibrate(frame)  # on patches, unlike `solve` by itself
        options |= {"gamma": calibration.gamma, "normalize": recipe.normalize and calibration.ranges}
    arguments = [
        planes[0] if len(planes) == 1 else f"np.stack([{', '.join(planes)}])",
        f"operator={_operator(job, psf)}",
        *(["channel_axis=0"] if len(planes) > 1 else []),
        *([f"spacing={stack.spacing}"] if stack.spacing else []),
        *([f"weights={_weights(stack, job.mask, mask, place)}"] if job.mask else []),
        *(_keywords({name: value}) for name, value in options.items()),
    ]
    objects = f"potts.find_objects({', '.join(filter(None, ['result', _keywords(job.object_options)]))})"
    lines = [
        "import napari",
        "import numpy as np",
        "",
        "import napari_potts as potts",
        "",
        "# For napari's console. Elsewhere, put your own arrays in place of the layers' data.",
        "viewer = napari.current_viewer()",
        "result = potts.solve(",
        *(f"    {argument}," for argument in arguments),
        ")",
        f"labels = {objects if recipe.output == 'objects' else 'result.labels'}",
        "table = potts.measure(result, labels)",
    ]
    return "\n".join(lines) + "\n"
