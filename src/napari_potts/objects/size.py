"""The size and shape of the typical object, against which the finder measures all lengths."""

from math import gamma, pi
from typing import NamedTuple

import numpy as np

from napari_potts.objects.view import View
from napari_potts.shapes import Shape

USUAL_ELONGATION = 1.4  # that of most nuclei


class Size(NamedTuple):
    """The radius of a ball of the typical object's volume, and that object's length over its width, if it is known.

    Lengths are in units of the shortest side of a pixel.
    """

    radius: float
    elongation: float | None = None

    @property
    def half_width(self) -> float:
        """The length that filters are scaled to: the radius for a nucleus of the usual shape, and less for a rod."""
        return float(self.radius * (USUAL_ELONGATION / (self.elongation or USUAL_ELONGATION)) ** 0.5)


def unit_ball(ndim: int) -> float:
    """Return the volume of a ball of radius 1."""
    return float(pi ** (ndim / 2) / gamma(ndim / 2 + 1))


def ball_pixels(radius: float, view: View) -> float:
    """Return the number of pixels in a ball, as far as it fits into a thin stack."""
    ndim = len(view.shape)
    widths = unit_ball(ndim) ** (1 / ndim) * radius / view.spacing  # of a cube with the ball's volume
    return float(widths.clip(1, view.shape).prod())


def ball_radius(pixels: np.ndarray, view: View) -> np.ndarray:
    """Return the radii for which `ball_pixels` gives these numbers."""
    radii = np.geomspace(view.spacing.min() / 2, (view.spacing * view.shape).max())
    sizes = [ball_pixels(radius, view) for radius in radii]
    return np.asarray(np.exp(np.interp(np.log(pixels), np.log(sizes), np.log(radii))))


def has_edge(shape: Shape, spacing: np.ndarray, radius: float) -> list[bool]:
    """Return whether the ends of each axis count as the image's border. Those of a very thin stack do not."""
    is_thick = np.array(shape) * spacing > 2 * radius
    is_thick[-2:] = True
    return list(is_thick)
