"""Reasons to doubt a result that can be seen before solving."""

from itertools import islice

import numpy as np

from napari_potts.blur.misfit import blur_misfit
from napari_potts.problem.observation import Observation
from napari_potts.shapes import Shape

OUTLIERS_FOUND = (
    "The image has lone pixels far from their neighbours, which were taken for impulse noise. "
    "If they are real, set the noise to gaussian."
)
PADDING_FOUND = (
    "The image has a constant frame, as from stitching, which was taken for missing data. "
    "If it is real, give a mask or weights."
)


def find_doubts(observation: Observation, raw: np.ndarray, shape: Shape) -> list[str]:
    """A sentence for each. `raw` is the data of an image of this `shape`, or one piece of it."""
    doubts = [doubt for operator in observation.operators for doubt in operator.doubts(shape)]
    if observation.padding:
        doubts.append(PADDING_FOUND)
    elif observation.is_image and not any(model.has_outliers for model in observation.noise):  # they look sharp
        misfits = map(blur_misfit, raw, observation.operators)
        doubts += islice(filter(None, misfits), 1)
    if observation.settings.noise is None and any(model.has_outliers for model in observation.noise):
        doubts.append(OUTLIERS_FOUND)
    return list(dict.fromkeys(doubts))
