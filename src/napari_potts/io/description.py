"""All that is known about an image beside its pixels. It goes whole from the reader to the writer."""

from dataclasses import dataclass, field, replace
from math import isclose
from pathlib import Path
from typing import NamedTuple

# Files often hold 0 or -1 for "unknown", so values outside these ranges count as not stated.
WAVELENGTHS = 100, 5000  # nm
APERTURES = 0.01, 2
INDICES = 1, 3
SAME_SIZE = 0.01  # pixel sizes that differ by less were only rounded or measured differently
_MEDIA = {"silicon": 1.41, "glyc": 1.47, "water": 1.33, "oil": 1.515, "dry": 1.0, "air": 1.0}


def number(value: object, limits: tuple[float, float] = (1e-300, 1e300)) -> float | None:
    """A number or its text, if it is within the limits, by default positive. Otherwise None."""
    try:
        parsed = float(str(value))
    except ValueError:
        return None
    return float(f"{parsed:.9g}") if limits[0] <= parsed <= limits[1] else None


class Channel(NamedTuple):
    """`wavelength` is that of the emitted light, in nm."""

    name: str = ""
    wavelength: float | None = None

    @classmethod
    def stated(cls, name: object, wavelength: object = None) -> "Channel":
        """From a file's values, which may be missing or absurd."""
        return cls(str(name or "").strip(), number(wavelength, WAVELENGTHS))


class Objective(NamedTuple):
    """The numerical aperture, and the refractive index of the immersion medium."""

    aperture: float | None = None
    immersion_index: float | None = None

    @classmethod
    def stated(cls, aperture: object, index: object = None, medium: object = None) -> "Objective":
        """From a file's values. The medium's name serves where the index is missing, or too low for the aperture."""
        known_aperture = number(aperture, APERTURES)
        by_name = [each for word, each in _MEDIA.items() if word in str(medium).lower()]
        indices = (each for each in (number(index, INDICES), *by_name) if each and each > (known_aperture or 0))
        return cls(known_aperture, next(indices, None))


@dataclass(frozen=True)
class Description:
    """What is not stated is empty or None, and never a guess.

    Attributes
    ----------
    axes
        A letter for each: T time, P position, C channels, S the colours of a picture, Z, Y, X, and ? if it is unnamed.
    scale, unit
        The pixel sizes that were measured, by axis letter.
    time_step
        In seconds.
    name
        Of this image within its file.
    files
        All that hold its pixels or describe them.
    doubts
        What the user should know about how it was read, as sentences.
    """

    axes: str = ""
    scale: dict[str, float] = field(default_factory=dict)
    unit: str = "µm"
    time_step: float | None = None
    channels: tuple[Channel, ...] = ()
    objective: Objective = Objective()  # noqa: RUF009, since it is immutable
    name: str = ""
    files: tuple[Path, ...] = ()
    doubts: tuple[str, ...] = ()

    def completed(self, other: "Description") -> "Description":
        """With what only the other one states."""
        return replace(
            self,
            scale=other.scale | self.scale,
            time_step=self.time_step or other.time_step,
            channels=self.channels if any(map(any, self.channels)) else other.channels,
            objective=self.objective if any(self.objective) else other.objective,
            name=self.name or other.name,
        )

    def conflict(self, other: "Description") -> str:
        """What keeps the two from being parts of one image; empty if nothing does."""
        sides = [(self.scale[letter], other.scale[letter]) for letter in self.scale.keys() & other.scale.keys()]
        if not all(isclose(*pair, rel_tol=SAME_SIZE) for pair in sides):
            return "pixel sizes"
        # Single channels may be what is joined.
        names = [[channel.name for channel in each.channels if channel.name] for each in (self, other)]
        return "channels" if min(map(len, names)) > 1 and names[0] != names[1] else ""

    def doubting(self, *doubts: str) -> "Description":
        return replace(self, doubts=(*self.doubts, *doubts))

    def channel(self, index: int) -> Channel:
        return self.channels[index] if index < len(self.channels) else Channel()

    def sides(self, letters: str) -> tuple[float, ...] | None:
        """The pixel sizes along these axes; None without calibration. One that is not stated equals that along x."""
        if "X" not in self.scale:
            return None
        return tuple(self.scale.get(letter, self.scale["X"]) for letter in letters)
