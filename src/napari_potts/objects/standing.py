"""Whether what was outlined is an object: bright, large and round enough beside the typical one."""

import numpy as np

from napari_potts.objects import constants
from napari_potts.objects.constants import Standing
from napari_potts.objects.hierarchy import TINY
from napari_potts.objects.sums import Parts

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
