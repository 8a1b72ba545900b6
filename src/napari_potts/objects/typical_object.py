"""The typical object of an image: its polarity, size, shape and intensity. The finder measures lengths against it."""

from dataclasses import dataclass
from math import gamma, pi
from typing import NamedTuple

import numpy as np

from napari_potts.objects.finder_image import FinderImage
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


def ball_pixels(radius: float, view: FinderImage) -> float:
    """Return the number of pixels in a ball, as far as it fits into a thin stack."""
    ndim = len(view.shape)
    widths = unit_ball(ndim) ** (1 / ndim) * radius / view.spacing  # of a cube with the ball's volume
    return float(widths.clip(1, view.shape).prod())


def ball_radius(pixels: np.ndarray, view: FinderImage) -> np.ndarray:
    """Return the radii for which `ball_pixels` gives these numbers."""
    radii = np.geomspace(view.spacing.min() / 2, (view.spacing * view.shape).max())
    sizes = [ball_pixels(radius, view) for radius in radii]
    return np.asarray(np.exp(np.interp(np.log(pixels), np.log(sizes), np.log(radii))))


def has_edge(shape: Shape, spacing: np.ndarray, radius: float) -> list[bool]:
    """Return whether the ends of each axis count as the image's border. Those of a very thin stack do not."""
    is_thick = np.array(shape) * spacing > 2 * radius
    is_thick[-2:] = True
    return list(is_thick)


@dataclass(frozen=True)
class TypicalObject:
    """What was taken for typical of an image's objects, and another reading of the image, if one is plausible.

    Attributes
    ----------
    radius, diameter
        The first is in units of the shortest side of a pixel, and the second is the setting that gives it.
    intensity, noise
        Above the background, in units of the data's range.
    other_diameter, other_is_dark
        The other reading. The diameter is 0 if there is none.
    """

    is_dark: bool
    radius: float
    diameter: float
    elongation: float
    intensity: float
    noise: float
    other_diameter: float = 0.0
    other_is_dark: bool = False

    @property
    def size(self) -> Size:
        return Size(self.radius, self.elongation)

    @property
    def other_settings(self) -> dict[str, object]:
        """The settings that give the other reading. They are empty if there is none."""
        if not self.other_diameter:
            return {}
        return {"diameter": self.other_diameter, "polarity": "dark" if self.other_is_dark else "bright"}

    @property
    def warnings(self) -> list[str]:
        """A sentence that names the other reading, if there is one."""
        if not self.other_diameter:
            return []
        polarity = self.other_settings["polarity"]
        return [
            f"The objects were taken to be {'dark' if self.is_dark else 'bright'} and {self.diameter:g} pixels wide, "
            f"but the image also fits {polarity} ones of {self.other_diameter:g} pixels. "
            f"For those, set diameter={self.other_diameter:g} and polarity={polarity!r}."
        ]
