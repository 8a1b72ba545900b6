"""The metadata of an image, in micrometres and seconds, which is passed unchanged from the reader to the writer."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from math import isclose
from pathlib import Path
from typing import NamedTuple

#: The version of the readers, which results record. It goes up when a fix changes what is read from some files.
READING_VERSION = 3
MIRRORED = "mirrored it from top to bottom"  # the one earlier misreading that can be undone in a result
# Files often hold 0 or -1 for "unknown", so values outside these ranges count as not stated.
WAVELENGTHS = 100, 5000  # nm
APERTURES = 0.01, 2
INDICES = 1, 3
PINHOLES = 0.01, 20  # Airy units
SAME_SIZE = 0.01  # relative; pixel sizes that differ by less were only rounded or measured differently
_MEDIA = {"silicon": 1.41, "glyc": 1.47, r"water|\bw\b": 1.33, "oil": 1.515, "dry": 1.0, "air": 1.0}
_ENGRAVED_APERTURE = re.compile(r"\d[xX]\w*\s*/\s*(\d\.\d+)")
# The makers' words for transmitted light. The short ones in the last line are also parts of other names, such as
# "S phase" and "trans-Golgi", so they count only alone.
_TRANSMITTED = re.compile(
    r"bright.?field|dark.?field|\btransmi(t|ssion)|(phase|di|modulation).?contrast|oblique"
    r"|\b(dic|bf|tld?|esid|t.?pmt|pmt.?trans)\b"
    r"|^\s*(phase|ph\d|td|trans|chd)\s*$",
    re.IGNORECASE,
)

#: For each position, the seconds from its first time point to each of its time points.
Timestamps = tuple[tuple[float, ...], ...]

NANOMETRES = 1000  # in a micrometre
MILLISECONDS = 1000  # in a second
# Micrometres and seconds in each unit, whose name is spelled as `_normalised_unit` returns it.
_MICROMETRES = {
    **dict.fromkeys(("um", "u", "micron", "micrometer", "mkm"), 1.0),
    **dict.fromkeys(("pm", "picometer"), 1e-6),
    **dict.fromkeys(("a", "angstrom", "angstroem"), 1e-4),
    **dict.fromkeys(("nm", "nanometer"), 1e-3),
    **dict.fromkeys(("mm", "millimeter"), 1e3),
    **dict.fromkeys(("cm", "centimeter"), 1e4),
    **dict.fromkeys(("in", "inch", "inche"), 25_400.0),
    **dict.fromkeys(("m", "meter"), 1e6),
}
_SECONDS = {
    **dict.fromkeys(("ns", "nsec", "nanosecond"), 1e-9),
    **dict.fromkeys(("us", "usec", "microsecond"), 1e-6),
    **dict.fromkeys(("ms", "msec", "millisecond"), 1e-3),
    **dict.fromkeys(("s", "sec", "second"), 1.0),
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
    **dict.fromkeys(("d", "day"), 86_400.0),
}


def number(value: object, limits: tuple[float, float] = (1e-300, 1e300)) -> float | None:
    """Return a number or its text as a float, or None unless it lies within the limits (by default: is positive)."""
    try:
        parsed = float(str(value))
    except ValueError:
        return None
    return float(f"{parsed:.9g}") if limits[0] <= parsed <= limits[1] else None


class Channel(NamedTuple):
    """A channel's metadata is its name and how it was recorded.

    `wavelength` and `excitation` are those of the emitted and the exciting light in nm, and `pinhole` is a confocal
    pinhole's diameter in Airy units.
    `is_transmitted` says that the channel shows transmitted light, such as bright field, phase contrast or DIC.
    """

    name: str = ""
    wavelength: float | None = None
    pinhole: float | None = None
    is_transmitted: bool = False
    excitation: float | None = None

    @classmethod
    def stated(
        cls,
        name: object,
        wavelength: object = None,
        pinhole: object = None,
        *methods: object,
        excitation: object = None,
    ) -> "Channel":
        """Return a channel from a file's values, which may be missing or absurd.

        The `methods` are the file's words for the illumination and the contrast.
        """
        text = str(name or "").strip()
        is_transmitted = any(_TRANSMITTED.search(str(words).replace("_", " ")) for words in (text, *methods))
        return cls(
            text,
            number(wavelength, WAVELENGTHS),
            number(pinhole, PINHOLES),
            is_transmitted,
            number(excitation, WAVELENGTHS),
        )


class Objective(NamedTuple):
    """An objective is described by its numerical aperture and the refractive index of its immersion medium."""

    aperture: float | None = None
    immersion_index: float | None = None

    @classmethod
    def stated(cls, aperture: object, index: object = None, *words: object) -> "Objective":
        """Return an objective from a file's values.

        The `words` are the names of the medium and of the objective, such as "Plan-Apochromat 63x/1.40 Oil". They
        serve where a figure is missing, or where the index is too low for the aperture.
        """
        engraved = _ENGRAVED_APERTURE.search(" ".join(map(str, words)))
        known_aperture = number(aperture, APERTURES) or number(engraved and engraved[1], APERTURES)
        by_name = [each for text in words for word, each in _MEDIA.items() if re.search(word, str(text).lower())]
        indices = (each for each in (number(index, INDICES), *by_name) if each and each > (known_aperture or 0))
        return cls(known_aperture, next(indices, None))


@dataclass(frozen=True)
class Metadata:
    """Metadata holds what a file states about an image. What is not stated is empty or None, and never a guess.

    Attributes
    ----------
    axes
        A letter for each axis: T time, P position, C channels, S the colours of a picture, Z, Y, X, and ? if unnamed.
    scale, unit
        The pixel sizes that were measured, by axis letter.
    time_step
        The planned or the mean interval between time points, in seconds.
    clock
        The timestamps at which the time points were really recorded.
    start_time
        When the first plane was recorded, in seconds on a clock that all files of an acquisition share.
    channel_stems
        If each channel has files of its own, the stem of its first.
    name, position_names
        The name of this image within its file, such as its well or scene, and the names along its P axis.
    first_position
        The number of positions in the file's earlier images.
    files
        All files that hold the image's pixels or metadata.
    is_labels
        Whether the file says that its pixels are the numbers of objects.
    warnings
        What the user should know about how the image was read, as sentences.
    earlier_misreading
        How the first `READING_VERSION` misread this image, if it did. It continues "an earlier release".
    """

    axes: str = ""
    scale: dict[str, float] = field(default_factory=dict)
    unit: str = "µm"
    time_step: float | None = None
    clock: Timestamps = ()
    start_time: float | None = None
    channels: tuple[Channel, ...] = ()
    channel_stems: tuple[str, ...] = ()
    objective: Objective = Objective()  # noqa: RUF009, since it is immutable
    name: str = ""
    position_names: tuple[str, ...] = ()
    first_position: int = 0
    files: tuple[Path, ...] = ()
    is_labels: bool = False
    warnings: tuple[str, ...] = ()
    earlier_misreading: str = ""

    def completed(self, other: "Metadata") -> "Metadata":
        """Return a copy in which values that are not stated are filled in from `other`."""
        return replace(
            self,
            scale=other.scale | self.scale,
            time_step=self.time_step or other.time_step,
            clock=self.clock or other.clock,
            start_time=other.start_time if self.start_time is None else self.start_time,
            channels=self.channels if any(map(any, self.channels)) else other.channels,
            objective=self.objective if any(self.objective) else other.objective,
            name=self.name or other.name,
            position_names=self.position_names or other.position_names,
        )

    def with_timestamps(self, timestamps: Timestamps) -> "Metadata":
        """Return a copy with these timestamps, if any. Their mean interval serves where no time step is stated."""
        if not timestamps:
            return self
        mean_step = timestamps[0][-1] / (len(timestamps[0]) - 1)
        return replace(self, clock=timestamps, time_step=self.time_step or number(mean_step))

    def conflict(self, other: "Metadata") -> str:
        """Return in what two images differ so that they cannot be stacked, such as "pixel sizes", or else ""."""
        if self.is_labels != other.is_labels:
            return "kinds of pixels (labels and intensities)"
        sizes = [(self.scale[letter], other.scale[letter]) for letter in self.scale.keys() & other.scale.keys()]
        if not all(isclose(*pair, rel_tol=SAME_SIZE) for pair in sizes):
            return "pixel sizes"
        # Files with one channel each may be the channels of one image, so their names may differ.
        names = [[channel.name for channel in each.channels if channel.name] for each in (self, other)]
        return "channels" if min(map(len, names)) > 1 and names[0] != names[1] else ""

    def with_warnings(self, *warnings: str) -> "Metadata":
        return replace(self, warnings=(*self.warnings, *warnings))

    def channel(self, index: int) -> Channel:
        return self.channels[index] if index < len(self.channels) else Channel()

    def spacing(self, letters: str) -> tuple[float, ...] | None:
        """Return the spacing along these axes, or None without calibration. A missing size equals that along x."""
        if "X" not in self.scale:
            return None
        return tuple(self.scale.get(letter, self.scale["X"]) for letter in letters)


def in_micrometres(sizes: Mapping[str, tuple[object, object]]) -> dict[str, float]:
    """Convert (size, unit) pairs to µm, and leave out any that is not a positive length in a known unit."""
    lengths = {letter: _converted(size, unit, _MICROMETRES) for letter, (size, unit) in sizes.items()}
    return {letter: length for letter, length in lengths.items() if length}


def in_seconds(time: object, unit: object) -> float | None:
    """Convert an interval to seconds. Return None unless it is a positive time in a known unit."""
    return _converted(time, unit, _SECONDS)


def timestamp_in_seconds(time: object, unit: object) -> float | None:
    """Convert a timestamp, which unlike an interval may be zero or negative, to seconds. None if it is invalid."""
    factor = in_seconds(1, unit)
    try:
        return float(str(time)) * factor if factor else None
    except ValueError:
        return None


def _converted(value: object, unit: object, factors: dict[str, float]) -> float | None:
    word = _normalised_unit(str(unit))
    factor = factors.get(word) or (factors.get(word.removesuffix("s")) if len(word) > 2 else None)  # ms is no plural
    size = number(value)
    return number(size * factor) if size and factor else None


def _normalised_unit(unit: str) -> str:
    """Return a unit's name in lower-case ASCII, without ImageJ's escapes, and with any micro sign as u."""
    unit = re.sub(r"\\u([0-9a-fA-F]{4})", lambda escape: chr(int(escape[1], 16)), unit)
    unit = re.sub("Âµ|Î¼|[µμ]", "u", unit)
    letters = re.sub("[^a-z]", "", unicodedata.normalize("NFKD", unit).lower())
    return letters.replace("metre", "meter")
