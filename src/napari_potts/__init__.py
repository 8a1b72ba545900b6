"""Deblur and segment in one step, by minimising the Potts energy. Start with `solve`.

Only the names in `__all__` are public. They load on first use, so that importing the package, as napari
does when it looks for plugins, costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from napari_potts.api import iterate as iterate
    from napari_potts.api import solve as solve
    from napari_potts.classes.finding import find_classes as find_classes
    from napari_potts.deblurring.picture import deblur as deblur
    from napari_potts.estimation.blur.estimate import estimate_blur as estimate_blur
    from napari_potts.measurement import measure as measure
    from napari_potts.measuring.class_table import measure_classes as measure_classes
    from napari_potts.objects.cells import find_cells as find_cells
    from napari_potts.objects.finder import find_objects as find_objects
    from napari_potts.objects.learning import learn as learn
    from napari_potts.objects.spots import find_spots as find_spots
    from napari_potts.operators.base import Operator as Operator
    from napari_potts.operators.convolution import Convolution as Convolution
    from napari_potts.operators.gaussian import GaussianBlur as GaussianBlur
    from napari_potts.operators.identity import Identity as Identity
    from napari_potts.operators.motion import MotionBlur as MotionBlur
    from napari_potts.operators.optics import theoretical_psf as theoretical_psf
    from napari_potts.operators.radon import Radon as Radon
    from napari_potts.problem.result import Result as Result
    from napari_potts.solvers.step import DivergenceError as DivergenceError
    from napari_potts.tracking.tracks import track as track

__version__ = "0.1.0"

_MODULES = {
    "solve": "api",
    "iterate": "api",
    "deblur": "deblurring.picture",
    "Result": "problem.result",
    "DivergenceError": "solvers.step",
    "Operator": "operators.base",
    "Identity": "operators.identity",
    "GaussianBlur": "operators.gaussian",
    "Convolution": "operators.convolution",
    "MotionBlur": "operators.motion",
    "Radon": "operators.radon",
    "theoretical_psf": "operators.optics",
    "estimate_blur": "estimation.blur.estimate",
    "find_objects": "objects.finder",
    "find_cells": "objects.cells",
    "find_spots": "objects.spots",
    "find_classes": "classes.finding",
    "measure_classes": "measuring.class_table",
    "learn": "objects.learning",
    "measure": "measurement",
    "track": "tracking.tracks",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
