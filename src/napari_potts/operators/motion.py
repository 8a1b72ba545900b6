"""Blur by motion along a straight line."""

import numpy as np

from napari_potts.operators.convolution import Convolution
from napari_potts.shapes import Shape

LONGEST = 2000


class MotionBlur(Convolution):
    """Uniform motion in the plane of the last two axes, centred so that nothing shifts.

    Parameters
    ----------
    length
        The distance travelled, in pixels.
    angle
        Degrees anticlockwise from the horizontal, as the image is displayed.
    """

    published_relaxation = 0.25

    def __init__(self, length: float, angle: float = 0.0) -> None:
        if not 0 <= length <= LONGEST or not np.isfinite(angle):
            raise ValueError(
                f"The motion has length {length} and angle {angle}. Give 0 to {LONGEST} pixels and a finite angle."
            )
        self.length, self.angle = length, angle
        direction = np.array([-np.sin(np.radians(angle)), np.cos(np.radians(angle))])
        # Each pixel weighs as much as the part of the path that crosses it.
        ends = (np.arange(np.ceil(length) + 1) + 0.5)[:, None] / np.abs(direction).clip(1e-9)
        stops = np.unique(np.append(ends[ends < length / 2], [0, max(length, 1e-9) / 2]))
        pixels = np.rint((stops[1:] + stops[:-1])[:, None] / 2 * direction).astype(int)
        radius = np.abs(pixels).max(axis=0)
        psf = np.zeros(2 * radius + 1)
        for sign in (1, -1):
            np.add.at(psf, tuple((radius + sign * pixels).T), np.diff(stops))
        super().__init__(psf / psf.sum(), prepare=False)

    def __repr__(self) -> str:
        return f"MotionBlur({self.length}, {self.angle})"

    def _kernel(self, shape: Shape) -> np.ndarray:
        return self.psf.reshape((1,) * (len(shape) - 2) + self.psf.shape) if len(shape) > 2 else super()._kernel(shape)
