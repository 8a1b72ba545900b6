"""Settings on their way between the form and files. A PSF or a mask is a layer in one, and a file in the other."""

import hashlib
from pathlib import Path

import numpy as np
from napari import Viewer

from napari_potts.io.atomic import atomically
from napari_potts.io.settings_file import load_settings, save_settings
from napari_potts.io.stack import Stack
from napari_potts.io.tiff_writer import write_stack
from napari_potts.model.recipe import Recipe
from napari_potts.widgets.controls.form import Form
from napari_potts.widgets.layers.companions import open_hidden
from napari_potts.widgets.layers.source import companion_stack

DIGEST_LENGTH = 8  # hexadecimal digits, enough to tell the few files of one folder apart


def load_into(form: Form, viewer: Viewer, path: Path) -> None:
    """The PSF and the mask that the settings name are opened as hidden layers."""
    recipe = load_settings(path)
    bead_file = recipe.choice.bead_file
    psf = open_hidden(viewer, Path(bead_file)) if bead_file else None
    mask = open_hidden(viewer, Path(recipe.mask_file)) if recipe.mask_file else None
    form.psf.value = psf
    form.mask.value = mask
    form.show_recipe(recipe)
    form.show_channels(recipe.channels)


def save_from(form: Form, path: Path) -> None:
    """The PSF and the mask go into files beside the settings."""
    recipe = form.recipe()
    for name, stack in _companions(form).items():
        file = path.with_name(f"{path.stem}_{name}.ome.tif")
        _write(file, stack)
        recipe = recipe.changed(**{f"{name}_file": file.name})
    save_settings(path, recipe)


def batch_recipe(form: Form, folder: Path) -> Recipe:
    """A PSF or a mask is saved in a subfolder, under a name made from its pixels, so no other batch's is replaced."""
    if form.others.value and not form.family:
        raise ValueError("A batch takes its channels from each file. Deselect the layers under “More channels”.")
    recipe = form.recipe()
    for name, stack in _companions(form).items():
        file = folder / "inputs" / f"{name}_{_digest(stack)}.ome.tif"
        if not file.exists():
            file.parent.mkdir(parents=True, exist_ok=True)
            _write(file, stack)
        recipe = recipe.changed(**{f"{name}_file": str(file.absolute())})
    return recipe


def _companions(form: Form) -> dict[str, Stack]:
    """Whichever of "psf" and "mask" are in use."""
    stacks = {}
    if form.beads is not None:
        stacks["psf"] = companion_stack(form.beads).configured(None, None)
    if (mask := form.mask_stack()) is not None:
        stacks["mask"] = mask.configured(None, None)
    return stacks


def _digest(stack: Stack) -> str:
    """A short name that differs if the pixels, the axes or the pixel size do."""
    pixels = np.asarray(stack.data[...]).tobytes()
    description = repr((stack.axes, stack.shape, stack.description.scale)).encode()
    return hashlib.sha256(pixels + description).hexdigest()[:DIGEST_LENGTH]


def _write(path: Path, stack: Stack) -> None:
    with atomically(path) as temporary:
        write_stack(temporary, stack)
