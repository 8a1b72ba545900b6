"""The conversion between the data's units and the solvers'."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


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

    def to_solver(self, values: np.ndarray) -> np.ndarray:
        """Convert values whose last axis has the channels."""
        return np.asarray((values - self.offset) / self.scale)

    def to_data(self, values: np.ndarray) -> np.ndarray:
        """Convert values whose last axis has the channels."""
        return np.asarray(values * self.scale + self.offset)

    def as_given(self) -> "Units":
        """Return units with the same ranges that leave the data unscaled."""
        channels = len(self.ranges)
        return Units(self.ranges, np.zeros(channels), np.ones(channels), self.extent, 1.0)

    @property
    def channel_divisors(self) -> np.ndarray:
        """Return each channel's divisor in the energy that the caller's γ refers to: its range if normalised, or 1."""
        return self.scale / self.energy**0.5
