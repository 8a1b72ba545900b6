"""The pixel grid in the form that kernels use: pixels are numbered in C order, so a direction is a fixed offset.

A *link* joins a pixel to a neighbour. Each pixel has an int32 whose bit s says that there is a neighbour at
+offsets[s], and whose bit BACKWARD + s says that there is one at −offsets[s]. *Cuts* have the same bits, set only for
the links that lead to another segment.
"""

from typing import NamedTuple

import numpy as np

BACKWARD = 16  # the upper half of an int32


class FlatLattice(NamedTuple):
    """Describes which pixels are neighbours, and how the pixels are divided into strips for the threads."""

    #: (strips + 1,) Strip i, one task, holds the pixels from strips[i] up to strips[i + 1]. The first is the longest.
    strips: np.ndarray
    #: (pixels,) A bit for each neighbour.
    links: np.ndarray
    #: (directions,) The flat offset from a pixel to its neighbour in each direction; positive.
    offsets: np.ndarray

    @property
    def strip_count(self) -> int:
        return len(self.strips) - 1
