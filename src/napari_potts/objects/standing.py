"""Whether what was outlined is an object: bright, large and round enough beside the typical one."""

import numpy as np

from napari_potts.objects import constants
from napari_potts.objects.constants import Standing
from napari_potts.objects.hierarchy import TINY
from napari_potts.objects.sums import Parts
from napari_potts.objects.view import View

# With these bounds, its shape alone never rules out a bright object.
LEAST_ROUNDNESS = -0.15
MOST_LARGENESS = 1.0


def evidence(objects: Parts, typical_size: float, typical_height: float) -> np.ndarray:
    """(objects, fields of `Standing`)"""
    size = objects.log_areas(typical_size)
    fields = {
        "constant": np.ones(len(size)),
        "dimness": np.log(objects.heights.clip(TINY) / typical_height).clip(max=0),
        "smallness": size.clip(max=0),
        "largeness": size.clip(0, MOST_LARGENESS),
        "roundness": objects.roundness.clip(LEAST_ROUNDNESS, 0),
        "cut_off": (objects.cut_off > 0) * size.clip(max=0),
    }
    return np.column_stack([fields[name] for name in Standing._fields])


def odds(objects: Parts, typical_size: float, typical_height: float, judges_smallness: bool) -> np.ndarray:
    """The log odds of each. Smallness is not judged where the user has set a minimum size."""
    weights = constants.STANDING
    if not judges_smallness:
        weights = weights._replace(smallness=0, cut_off=0)
    return np.asarray((evidence(objects, typical_size, typical_height) * weights).sum(axis=1))


def is_from_beyond(objects: Parts, view: View) -> np.ndarray:
    """Whether each only stands in for light that the blur carries in from outside the image."""
    if view.has_unknown_border:  # then that light has been put where it came from
        return np.zeros(len(objects.sizes), bool)
    centres = objects.places / objects.sizes.clip(1)[:, None] + 0.5
    to_edge = np.minimum(centres, view.shape - centres)
    # Only in the plane: a stack may be thinner than its blur.
    is_sliver = (to_edge < constants.SLIVER * view.blur)[:, -2:].any(axis=1)
    is_outside = view.is_hazy & (objects.cut_off >= constants.OUTSIDE * objects.sizes)
    return np.asarray(is_sliver | is_outside)


def lines_a_side(parts: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """Whether each object runs along a whole side of the image, as a slope of the light does."""
    is_band = np.zeros(len(owners), bool)
    if parts.ndim > 1:
        for axis, index in ((-1, 0), (-1, -1), (-2, 0), (-2, -1)):
            face = parts.take(index, axis)
            is_band |= np.bincount(owners[face].ravel(), minlength=len(owners)) > constants.BAND * face.size
    return is_band
