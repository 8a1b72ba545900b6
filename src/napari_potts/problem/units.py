"""The map between the data's units and the solvers'."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Estimates(NamedTuple):
    """What all parts of an image must share.

    Attributes
    ----------
    ranges, noise
        For each channel, its levels for 0 and 1, and the fields of its `NoiseModel`.
    doubts
        What the user should know about the whole image, as sentences.
    padding, floors
        See `Observation`. Without floors, each part finds its own.
    """

    ranges: list[list[float]]
    gamma: float
    noise: list[list[float]]
    warnings: list[str]
    padding: list[float]
    floors: list[float] = []  # noqa: RUF012, since it is never changed


@dataclass(frozen=True)
class Units:
    """Solvers work on (data − offset)/scale. Each array has an entry for each channel.

    Attributes
    ----------
    ranges
        (channels, 2): the low and the high level of the data.
    extent
        The image's range of values in the data's units, as far as the data tells. It is never zero.
    energy
        What an energy of 1 in the solvers' units is to the caller.
    """

    ranges: np.ndarray
    offset: np.ndarray
    scale: np.ndarray
    extent: np.ndarray
    energy: float

    @classmethod
    def of_image(cls, ranges: ArrayLike, is_normalised: bool) -> "Units":
        """For data that is an image: its low level becomes 0."""
        ranges = np.array(ranges, float)
        low, high = ranges.T
        return cls._scaled(ranges, low, high - low, is_normalised)

    @classmethod
    def of_measurements(cls, ranges: np.ndarray, gains: np.ndarray, is_normalised: bool) -> "Units":
        """For other data, where an offset would change the problem. `gains` is what A makes of an image of ones."""
        return cls._scaled(ranges, np.zeros(len(ranges)), np.abs(ranges).max(axis=1) / gains, is_normalised)

    @classmethod
    def _scaled(cls, ranges: np.ndarray, offset: np.ndarray, extent: np.ndarray, is_normalised: bool) -> "Units":
        extent = np.where(extent > 0, extent, extent.max() or 1.0)
        if is_normalised:
            return cls(ranges, offset, extent, extent, 1.0)
        # One scale for all channels leaves the minimisers alone, and keeps the numbers fit for float32.
        scale = float(extent.max())
        return cls(ranges, offset, np.full(len(extent), scale), extent, scale**2)

    def as_given(self) -> "Units":
        """The same levels, for solvers that take the data as it is."""
        channels = len(self.ranges)
        return Units(self.ranges, np.zeros(channels), np.ones(channels), self.extent, 1.0)

    @property
    def energy_scale(self) -> np.ndarray:
        """What each channel is divided by in the energy that the caller's γ belongs to."""
        return self.scale / self.energy**0.5


def checked_ranges(normalize: ArrayLike, channels: int) -> np.ndarray:
    """The caller's low and high level, for each channel."""
    ranges = np.array(normalize, float)
    has_pairs = ranges.shape in ((2,), (channels, 2))
    if not has_pairs or not np.isfinite(ranges).all() or (np.diff(ranges) < 0).any():
        raise ValueError(
            f"normalize is {normalize!r}. Give True, False, (low, high), or one such pair for each channel."
        )
    return np.array(np.broadcast_to(ranges, (channels, 2)))
