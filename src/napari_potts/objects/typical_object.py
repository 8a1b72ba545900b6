"""The typical object of an image: its polarity, size, shape and intensity. The finder's filters scale with its size."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import gamma, pi
from typing import Any, NamedTuple

import numpy as np

from napari_potts.basics.shapes import Shape
from napari_potts.objects.finder_image import FinderImage

USUAL_ELONGATION = 1.4  # length over width of most nuclei


class Size(NamedTuple):
    """Describes an object by the radius of a ball of equal volume, and by its length over its width, if known.

    The radius is in units of the smallest pixel spacing.
    """

    radius: float
    elongation: float | None = None

    @property
    def filter_scale(self) -> float:
        """The length that filters are scaled to: the radius for a nucleus of the usual shape, and less for a rod."""
        return float(self.radius * (USUAL_ELONGATION / (self.elongation or USUAL_ELONGATION)) ** 0.5)

    def stretched(self, elongation: float) -> "Size":
        """Return the size of an object that is as wide as this one, but has the given elongation."""
        return Size(self.filter_scale * (elongation / USUAL_ELONGATION) ** 0.5, elongation)


def unit_ball_volume(ndim: int) -> float:
    """Return the volume of a ball of radius 1."""
    return float(pi ** (ndim / 2) / gamma(ndim / 2 + 1))


def ball_pixels(radius: float, image: FinderImage) -> float:
    """Return the number of pixels in a ball, without the part that a thin stack cuts off."""
    ndim = len(image.shape)
    widths = unit_ball_volume(ndim) ** (1 / ndim) * radius / image.spacing  # of a cube with the ball's volume
    return float(widths.clip(1, image.shape).prod())


def ball_radius(pixels: np.ndarray, image: FinderImage) -> np.ndarray:
    """Return the radii of balls with the given numbers of pixels. This inverts `ball_pixels`."""
    radii = np.geomspace(image.spacing.min() / 2, (image.spacing * image.shape).max())
    sizes = [ball_pixels(radius, image) for radius in radii]
    return np.asarray(np.exp(np.interp(np.log(pixels), np.log(sizes), np.log(radii))))


def axes_with_border(shape: Shape, spacing: np.ndarray, radius: float) -> list[bool]:
    """Return for each axis whether its ends count as the image's border. The z ends of a very thin stack do not."""
    is_thick = np.array(shape) * spacing > 2 * radius
    is_thick[-2:] = True
    return list(is_thick)


@dataclass(frozen=True)
class TypicalObject:
    """Describes the typical object of an image, and an alternative size or polarity if one is plausible.

    Attributes
    ----------
    radius, diameter
        The radius of a ball of equal volume, in units of the smallest pixel spacing, and its diameter in x pixels.
    intensity, noise
        The intensity above background and the image's `noise_level`, in units of the data's range.
    other_diameter, other_is_dark
        The alternative hypothesis. The diameter is 0 if there is none.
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
        """The settings that select the alternative hypothesis, or an empty dict if there is none."""
        if not self.other_diameter:
            return {}
        return {"diameter": self.other_diameter, "polarity": "dark" if self.other_is_dark else "bright"}

    @property
    def warnings(self) -> list[str]:
        """A list with a warning that names the alternative hypothesis, if there is one."""
        if not self.other_diameter:
            return []
        polarity = self.other_settings["polarity"]
        return [
            f"The objects were taken to be {'dark' if self.is_dark else 'bright'} and {self.diameter:g} pixels wide, "
            f"but the image also fits {polarity} ones of {self.other_diameter:g} pixels. "
            f"For those, set diameter={self.other_diameter:g} and polarity={polarity!r}."
        ]


class Findings(NamedTuple):
    """Holds what a result's record keeps of the search in one frame: the finder's settings as found, and warnings."""

    settings: dict[str, Any]
    warnings: list[str]

    @classmethod
    def of(cls, typical: TypicalObject | None, warnings: Sequence[str]) -> "Findings":
        if typical is None:
            return cls({}, list(warnings))
        polarity = "dark" if typical.is_dark else "bright"
        sizes = {"diameter": float(typical.diameter), "elongation": float(typical.elongation)}
        return cls({"polarity": polarity, **sizes}, list(warnings))

    def joined(self, other: "Findings") -> "Findings":
        return Findings(self.settings | other.settings, self.warnings + other.warnings)
