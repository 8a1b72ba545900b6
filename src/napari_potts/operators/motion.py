"""Blur by motion along a straight line."""

import numpy as np

from napari_potts.basics.shapes import Shape
from napari_potts.operators.convolution import Convolution

LONGEST = 2000  # pixels
TINY = 1e-9  # stands for zero, where the path has no length or runs along an axis


class MotionBlur(Convolution):
    """Blur by uniform motion along a line in the plane of the last two axes, centred so that nothing shifts.

    Parameters
    ----------
    length : float
        The distance travelled, in pixels.
    angle : float, default 0
        The direction in degrees, anticlockwise from the horizontal as the image is displayed.

    Attributes
    ----------
    length, angle : float
        The motion as given.
    psf : numpy.ndarray
        The kernel, of sum 1. Each pixel is weighted by the length of the path within it.

    Examples
    --------
    Horizontal motion over four pixels covers three pixels and two halves:

    >>> import napari_potts as potts
    >>> potts.MotionBlur(4).psf.round(3).tolist()
    [[0.125, 0.25, 0.25, 0.25, 0.125]]
    """

    published_relaxation = 0.25

    def __init__(self, length: float, angle: float = 0.0) -> None:
        if not 0 <= length <= LONGEST or not np.isfinite(angle):
            raise ValueError(
                f"The motion has length {length} and angle {angle}. Give 0 to {LONGEST} pixels and a finite angle."
            )
        self.length = length
        self.angle = angle
        super().__init__(_path(length, angle), prepare=False)

    def __repr__(self) -> str:
        return f"MotionBlur({self.length}, {self.angle})"

    def _kernel(self, shape: Shape) -> np.ndarray:
        if len(shape) <= 2:
            return super()._kernel(shape)
        return self.psf.reshape((1,) * (len(shape) - 2) + self.psf.shape)  # each plane moves alike


def _path(length: float, angle: float) -> np.ndarray:
    """Return a kernel of sum 1 in which each pixel is weighted by the length of the path within it."""
    direction = np.array([-np.sin(np.radians(angle)), np.cos(np.radians(angle))])
    # The distances from the middle at which the path enters another row or column.
    crossings = (np.arange(np.ceil(length) + 1) + 0.5)[:, None] / np.abs(direction).clip(TINY)
    stops = np.unique(np.append(crossings[crossings < length / 2], [0, max(length, TINY) / 2]))
    middles = (stops[1:] + stops[:-1]) / 2
    pixels = np.rint(middles[:, None] * direction).astype(int)
    radius = np.abs(pixels).max(axis=0)
    kernel = np.zeros(2 * radius + 1)
    for sign in (1, -1):
        np.add.at(kernel, tuple((radius + sign * pixels).T), np.diff(stops))
    return np.asarray(kernel / kernel.sum())
