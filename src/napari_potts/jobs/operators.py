"""The operator that a recipe describes."""

import numpy as np

from napari_potts.io.stack import Stack
from napari_potts.model.recipe import Recipe
from napari_potts.operators.base import Operator
from napari_potts.operators.convolution import Convolution
from napari_potts.operators.gaussian import GaussianBlur
from napari_potts.operators.identity import Identity
from napari_potts.operators.motion import MotionBlur
from napari_potts.operators.optics import theoretical_psf
from napari_potts.operators.radon import Radon

NO_PSF = "No PSF is chosen. Choose the image of a bead (--psf-file), or another kind of blur."


def make_operator(recipe: Recipe, stack: Stack, psf: Stack | None) -> Operator | list[Operator]:
    if recipe.operator == "identity":
        return Identity()
    if recipe.operator == "gaussian":
        return GaussianBlur(recipe.sigma, physical=recipe.sigma_unit == "physical")
    if recipe.operator == "motion":
        return MotionBlur(recipe.motion_length, recipe.motion_angle)
    if recipe.operator == "radon":
        if len(stack.shape) != 2:
            raise ValueError(
                "A sinogram has two axes, angles × detector. Mark the axis of slices as T, to solve them one by one."
            )
        angles = np.linspace(0, 180, stack.shape[0], endpoint=False) if recipe.angles is None else recipe.angles
        return Radon(angles, stack.shape[1], centre=recipe.rotation_centre)
    if recipe.operator == "psf":
        return _measured(recipe, stack, psf)
    return Convolution(theoretical_psf(**optics(recipe, stack)), prepare=False)


def optics(recipe: Recipe, stack: Stack) -> dict:
    """The arguments of `theoretical_psf`."""
    if stack.spacing is None or stack.unit != "µm":
        raise ValueError(
            "A theoretical PSF needs the pixel size in µm, and the image has none. Set the pixel size (--spacing)."
        )
    return {
        "numerical_aperture": recipe.numerical_aperture,
        "wavelength": recipe.wavelength / 1000,
        "spacing": stack.spacing[-2:] if stack.length("Z") == 1 else stack.spacing,
        "refractive_index": recipe.refractive_index,
        "microscope": recipe.operator,
    }


def psf_spacing(recipe: Recipe, stack: Stack, psf: Stack) -> tuple[float, ...] | None:
    """The PSF's pixel size, if it can be compared with the image's."""
    return recipe.psf_spacing or (psf.spacing if psf.unit == stack.unit else None)


def psf_channels(stack: Stack, psf: Stack) -> list[int]:
    """For each channel that is solved, or for all at once, the index of its PSF."""
    count = len(psf.channels)
    if count == 1:
        return [0]
    if count == stack.length("C") * stack.length("S"):
        return list(stack.channels)
    if count == len(stack.channels):
        return list(range(count))
    raise ValueError(
        f"The PSF has {count} channels and the image {len(stack.channels)}. Give one PSF, or one for each channel."
    )


def _measured(recipe: Recipe, stack: Stack, psf: Stack | None) -> Operator | list[Operator]:
    if psf is None:
        raise ValueError(NO_PSF)
    kernels = psf.load((0,) * len(psf.frame_shape))
    operators: list[Operator] = [
        Convolution(kernels[c], spacing=psf_spacing(recipe, stack, psf)) for c in psf_channels(stack, psf)
    ]
    return operators[0] if len(operators) == 1 else operators
