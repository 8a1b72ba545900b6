"""Settings on their way between the form and files. A PSF or a mask is a layer in one, and a file in the other."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from napari_potts.io.atomic import atomically
from napari_potts.io.settings_file import load_settings, save_settings
from napari_potts.io.stack import Stack
from napari_potts.io.tiff import write_ome_tiff
from napari_potts.model.recipe import Recipe
from napari_potts.reader import AXES_KEY, read_layers
from napari_potts.widgets.controls.form import COMPANION_KEY, Form
from napari_potts.widgets.layers.source import companion_stack


def open_hidden(viewer: Any, path: Path) -> Any:
    """A file as a layer that covers nothing."""
    data, options, _ = read_layers(str(path))[0]
    options["metadata"][COMPANION_KEY] = True
    return viewer.add_image(data, **options, visible=False)


def add_psf_layers(viewer: Any, axes: str, geometry: dict[str, Any], kernels: list[np.ndarray]) -> None:
    """On the pixel grid of an image with these axes and this geometry."""
    for kernel in kernels:
        spatial = [axis for axis, letter in enumerate(axes) if letter in "ZYX"][-kernel.ndim :]
        kernel = kernel.reshape(kernel.shape[-len(spatial) :])
        grid = {key: [geometry[key][axis] for axis in spatial] for key in ("scale", "units")}
        viewer.add_image(
            kernel,
            name="PSF",
            rgb=False,
            colormap="magma",
            gamma=0.5,
            metadata={AXES_KEY: "ZYX"[-kernel.ndim :], COMPANION_KEY: True},
            **grid,
        )


def load_into(form: Form, viewer: Any, path: Path) -> None:
    recipe = load_settings(path)
    files = {"psf": recipe.psf_file if recipe.operator == "psf" else None, "mask": recipe.mask_file}
    layers = {name: open_hidden(viewer, Path(file)) if file else None for name, file in files.items()}
    form.psf.value, form.mask.value = layers["psf"], layers["mask"]
    form.show_recipe(recipe)


def _companions(form: Form, recipe: Recipe) -> dict[str, Stack]:
    layers = {
        "psf": (form.psf.value if recipe.operator == "psf" else None, None),
        "mask": (form.mask.value, form.axes.value),
    }
    return {name: companion_stack(*pair).configured(None, None) for name, pair in layers.items() if pair[0] is not None}


def save_from(form: Form, path: Path) -> None:
    """The PSF and the mask go into files beside the settings."""
    recipe = form.recipe()
    for name, stack in _companions(form, recipe).items():
        file = path.with_name(f"{path.stem}_{name}.ome.tif")
        _write(file, stack)
        recipe = recipe.changed(**{f"{name}_file": file.name})
    save_settings(path, recipe)


def batch_recipe(form: Form, folder: Path) -> Recipe:
    """A PSF or a mask is saved in a subfolder, under a name made from its pixels, so no other batch's is replaced."""
    if form.others.value:
        raise ValueError("A batch takes its channels from each file. Deselect the layers under “More channels”.")
    recipe = form.recipe()
    for name, stack in _companions(form, recipe).items():
        digest = hashlib.sha256(
            np.asarray(stack.data[...]).tobytes() + repr((stack.axes, stack.shape, stack.scale)).encode()
        )
        file = folder / "inputs" / f"{name}_{digest.hexdigest()[:8]}.ome.tif"
        if not file.exists():
            file.parent.mkdir(parents=True, exist_ok=True)
            _write(file, stack)
        recipe = recipe.changed(**{f"{name}_file": str(file.absolute())})
    return recipe


def _write(path: Path, stack: Stack) -> None:
    frames = np.stack([stack.load(frame) for frame in stack.frames()])
    frames = frames.astype(
        np.uint8 if frames.dtype == bool else np.float64 if frames.dtype.itemsize == 8 else frames.dtype
    )
    scale = stack.scale if stack.unit == "µm" else {}
    with atomically(path) as temporary:
        write_ome_tiff(
            temporary,
            iter(frames.reshape(-1, *stack.shape[-2:])),
            f"TC{stack.spatial_axes}",
            frames.shape,
            frames.dtype,
            scale,
        )
