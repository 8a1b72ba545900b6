"""The estimates that all parts of an image share, and the conversion between the data's units and the solvers'."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Estimates(NamedTuple):
    """Holds what was estimated on a whole image, so that its tiles and previews are solved alike.

    Attributes
    ----------
    ranges, noise
        For each channel, the intensities that are mapped to 0 and 1, and the fields of its `NoiseModel`.
    gamma
        γ in the caller's units, as it was set or chosen.
    warnings
        The warnings about the whole image.
    padding, floors
        As in `Observation`. If `floors` is empty, each part estimates its own.
    """

    ranges: list[list[float]]
    gamma: float
    noise: list[list[float]]
    warnings: list[str]
    padding: list[float]
    floors: list[float] = []  # noqa: RUF012, since it is never changed


@dataclass(frozen=True)
class Units:
    """Converts to the solvers' units, (data − offset)/scale. Each array has an entry for each channel.

    Attributes
    ----------
    ranges
        (channels, 2): the low and the high level of the data.
    extent
        The estimated range of the image's values, in the data's units. It is never zero.
    energy
        The factor from an energy in the solvers' units to one in the caller's.
    """

    ranges: np.ndarray
    offset: np.ndarray
    scale: np.ndarray
    extent: np.ndarray
    energy: float

    @classmethod
    def of_image(cls, ranges: ArrayLike, is_normalised: bool) -> "Units":
        """Return the units for data that is an image. Its low level becomes 0."""
        ranges = np.array(ranges, float)
        low, high = ranges.T
        return cls._scaled(ranges, low, high - low, is_normalised)

    @classmethod
    def of_measurements(cls, ranges: np.ndarray, dc_gains: np.ndarray, is_normalised: bool) -> "Units":
        """Return units without an offset, for data such as a sinogram. `dc_gains` is the maximum of |A·1|."""
        return cls._scaled(ranges, np.zeros(len(ranges)), np.abs(ranges).max(axis=1) / dc_gains, is_normalised)

    @classmethod
    def _scaled(cls, ranges: np.ndarray, offset: np.ndarray, extent: np.ndarray, is_normalised: bool) -> "Units":
        extent = np.where(extent > 0, extent, extent.max() or 1.0)
        if is_normalised:
            return cls(ranges, offset, extent, extent, 1.0)
        # One scale for all channels leaves the minimisers alone, and keeps the numbers fit for float32.
        scale = float(extent.max())
        return cls(ranges, offset, np.full(len(extent), scale), extent, scale**2)

    def as_given(self) -> "Units":
        """Return units with the same ranges that leave the data unscaled."""
        channels = len(self.ranges)
        return Units(self.ranges, np.zeros(channels), np.ones(channels), self.extent, 1.0)

    @property
    def channel_divisors(self) -> np.ndarray:
        """Return each channel's divisor in the energy that the caller's γ refers to: its range if normalised, or 1."""
        return self.scale / self.energy**0.5


def checked_ranges(normalize: ArrayLike, channels: int) -> np.ndarray:
    """Return the caller's low and high level for each channel, as (channels, 2)."""
    ranges = np.array(normalize, float)
    has_pairs = ranges.shape in ((2,), (channels, 2))
    if not has_pairs or not np.isfinite(ranges).all() or (np.diff(ranges) < 0).any():
        raise ValueError(
            f"normalize is {normalize!r}. Give True, False, (low, high), or one such pair for each channel."
        )
    return np.array(np.broadcast_to(ranges, (channels, 2)))
