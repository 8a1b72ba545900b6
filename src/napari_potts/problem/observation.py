"""The caller's data with its operator and weights, and the map between its units and the solvers'."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_potts.kernels.arrays import combine, dot
from napari_potts.kernels.filtering import filter_separably, gaussian_taps
from napari_potts.kernels.pool import for_each
from napari_potts.model.intensity import robust_range, sample_indices, tame_hot_pixels
from napari_potts.model.lattice import Lattice
from napari_potts.model.partition import Partition
from napari_potts.model.segmentation import Segmentation
from napari_potts.model.settings import SolverSettings
from napari_potts.problem import inputs
from napari_potts.problem.problem import Problem

# Rounding to this many levels makes one picture give one result, whichever number type held it.
LEVELS = 1 << 13
WIDEST_RANGE = 1e12  # in robust ranges; squares of more would overflow float32
HEADROOM = 1.25
DARKEST_COUNT = 0.05  # of the bright level; below it read noise, not shot noise, is taken to rule


class Observation:
    """Solvers work on (raw − offset)/scale, and an energy of 1 there is `energy_unit` to the caller."""

    def __init__(
        self,
        data: ArrayLike,
        settings: SolverSettings,
        operator: Any = None,
        channel_axis: int | None = None,
        spacing: float | Sequence[float] | None = None,
        normalize: bool | ArrayLike = True,
        weights: ArrayLike | None = None,
        image_shape: tuple[int, ...] | None = None,
    ) -> None:
        channels, data_shape = inputs.split_shape(np.shape(data), channel_axis)
        self.settings, self.channel_axis = settings, channel_axis
        operators, shape = inputs.channel_operators(operator, channels, data_shape, image_shape)
        self.spacing = inputs.checked_spacing(spacing, len(shape))
        self.operators = [operator.on_grid(self.spacing) for operator in operators] * (channels // len(operators))
        self.lattice = Lattice(shape, settings.neighbourhood, self.spacing)
        self.raw = inputs.channels_first(data, channel_axis, "data")
        self.dtype = np.dtype(np.float32 if (self.raw.dtype.kind, self.raw.dtype.itemsize) == ("f", 4) else np.float64)
        self.weights = inputs.data_weights(self.raw, weights, channel_axis, settings.saturation)
        self.is_image = all(operator.keeps_constants for operator in self.operators)
        self.is_pointwise = all(operator.kind == "identity" for operator in self.operators)
        self.is_normalised = not (isinstance(normalize, bool | np.bool_) and not normalize)
        self.ranges = self._ranges(normalize)
        self._choose_units()
        if settings.noise == "shot":
            self.weights = self._shot_weights()

    def _ranges(self, normalize: Any) -> np.ndarray:
        """For each channel, the data values that count as 0 and 1."""
        if isinstance(normalize, bool | np.bool_):
            used = [None] * len(self.raw) if self.weights is None else self.weights > 0
            return np.array([robust_range(*pair) for pair in zip(self.raw, used, strict=True)])
        ranges = np.array(normalize, float)
        if (
            ranges.shape not in ((2,), (len(self.raw), 2))
            or not np.isfinite(ranges).all()
            or (np.diff(ranges) < 0).any()
        ):
            raise ValueError(
                f"normalize is {normalize!r}. Give True, False, (low, high), or one such pair for each channel."
            )
        return np.array(np.broadcast_to(ranges, (len(self.raw), 2)))

    def _choose_units(self) -> None:
        low, high = self.ranges.T
        self.offset, extent = low, high - low
        if not self.is_image:  # an offset would change the problem, and the image's range differs from the data's
            gains = [np.abs(operator.forward(np.ones(self.lattice.shape))).max() for operator in self.operators]
            gains = [gain if gain > 1e-9 else 1 for gain in gains]
            self.offset, extent = 0 * low, np.abs(self.ranges).max(axis=1) / gains
        #: The image's range of values in the data's units, as far as the data tells.
        self.extent = np.where(extent > 0, extent, extent.max() or 1.0)
        self.scale = self.extent if self.is_normalised else np.full(len(low), self.extent.max())
        if self.settings.preset == "paper" and not self.is_normalised:
            self.offset, self.scale = 0 * low, np.ones(len(low))
        self.energy_unit = 1.0 if self.is_normalised else float(self.scale[0]) ** 2

    def _shot_weights(self) -> np.ndarray:
        """1/variance, taking the smoothed data for the variance, and 1 at half the bright level."""
        bright = self._along_channels(self.ranges[:, 1])
        if not (bright >= 0).all():
            raise ValueError("Shot noise needs positive counts, but this data is negative. Use noise='gaussian'.")
        taps = [gaussian_taps(1.5)] * (self.raw.ndim - 1)
        counts = self.scaled() * self._along_channels(self.scale) + self._along_channels(self.offset)
        counts = np.stack([filter_separably(channel, taps) for channel in counts]) / np.where(bright > 0, bright, 1)
        return np.asarray((1 if self.weights is None else self.weights) * 0.5 / np.maximum(counts, DARKEST_COUNT))

    def _along_channels(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, *(1,) * (self.raw.ndim - 1))

    def scaled(self) -> np.ndarray:
        """The data in the solvers' units, in float64. Ignored pixels hold a typical value."""
        data: np.ndarray = np.empty(self.raw.shape)
        pieces = list(
            product(
                range(len(data)), np.array_split(np.arange(data.shape[1]), min(data[0].size >> 16, data.shape[1]) or 1)
            )
        )

        def convert(task: int) -> None:
            c, rows = pieces[task]
            piece = c, slice(rows[0], rows[-1] + 1)
            np.subtract(self.raw[piece], self.offset[c], out=data[piece], dtype=float)
            data[piece] /= self.scale[c]

        for_each(convert, len(pieces))
        if self.weights is not None:
            for channel, weights in zip(data.reshape(len(data), -1), self.weights.reshape(len(data), -1), strict=True):
                places = sample_indices(channel.shape)
                known = channel[places][weights[places] > 0]
                channel[weights == 0] = np.median(known) if known.size else 0
        return data

    def search_data(self) -> np.ndarray:
        """`scaled`, as the solvers see it: except for "paper" in float32, and if normalised without hot pixels."""
        data = self.scaled()
        if not max(data.max(), -data.min()) < WIDEST_RANGE:
            raise ValueError(
                "Some values are more than 10¹² times the range of the rest. "
                "Clip them, or mark them as missing with NaN."
            )
        if self.settings.preset == "paper":
            return data
        data = data.astype(np.float32) if not self.is_normalised else np.rint(data * LEVELS).astype(np.float32) / LEVELS
        if self.is_normalised and self.is_image:
            for channel, operator in zip(data, self.operators, strict=True):
                # Blur leaves no lone pixel, so it is a defect. Without blur it may be real, and stays a segment.
                tame_hot_pixels(channel, keep=0 if max(operator.blur_width(channel.shape)) >= 1 else 2)
        return data

    def problem(self, data: np.ndarray) -> Problem:
        """The problem for `search_data`; its γ is yet to be set."""
        weights = None if self.weights is None else self.weights.astype(data.dtype)
        return Problem(self.lattice, self.operators, data, weights, self._bounds(data))

    def _bounds(self, data: np.ndarray) -> np.ndarray:
        bounds = np.tile([-np.inf, np.inf], (len(data), 1))
        for c, (channel, operator) in enumerate(zip(data, self.operators, strict=True)):
            gain = operator.peak_gain(self.lattice.shape)
            if self.settings.preset != "paper" and self.is_image and gain < np.inf:
                # Under blur, single pixels of enormous value can lower the energy.
                typical = float(np.median(channel.flat[sample_indices(channel.shape, 4096)]))
                calm = filter_separably(
                    channel, [gaussian_taps(width / 2) for width in operator.blur_width(channel.shape)]
                )
                swings = np.array([calm.min(), calm.max()], float) - typical
                # Where all objects are bright, the dark side needs little room, and the other way round.
                gains = np.where(3 * np.abs(swings) < np.abs(swings).max(), min(gain, 2), gain)
                bounds[c] = typical + HEADROOM * gains * swings
            elif self.settings.preset != "paper" and operator.kind == "radon" and channel.min() > -channel.max() / 4:
                bounds[c, 0] = -self.extent[c] / self.scale[c]
        for side, limit in enumerate(self.settings.bounds):
            if limit is not None:
                bounds[:, side] = (limit - self.offset) / self.scale
                bounds[:, 1 - side] = (bounds.min if side else bounds.max)(axis=1)
        return bounds

    def channels_first(self, image: np.ndarray) -> np.ndarray:
        return image[None] if self.channel_axis is None else np.moveaxis(image, self.channel_axis, 0)

    def to_solver(self, image: ArrayLike) -> np.ndarray:
        """An image of the caller's in the solvers' units."""
        expected = len(self.raw), *self.lattice.shape
        has_axes = np.ndim(image) == len(expected) - (self.channel_axis is None)
        array = inputs.channels_first(image, self.channel_axis, "start") if has_axes else None
        if array is None or array.shape != expected or np.isnan(array).any():
            raise ValueError(
                f"The start has shape {np.shape(image)}, or NaN. Give a finite image of the result's shape."
            )
        return np.ascontiguousarray(((array.T - self.offset) / self.scale).T)

    def to_caller(self, values: np.ndarray) -> np.ndarray:
        """Segment values (count, channels) in the data's units."""
        low, high = self.settings.bounds
        limits = -np.inf if low is None else low, np.inf if high is None else high
        return np.asarray((values * self.scale + self.offset).clip(*limits), self.dtype)

    def exact_means(self, partition: Partition, fallback: np.ndarray) -> np.ndarray:
        """Without blur, the least-squares values in full precision; `fallback` where a segment has no data."""
        if self.weights is None:
            return partition.means(self.scaled())
        mass = partition.sums(self.weights)[0]
        return np.divide(partition.sums(self.scaled() * self.weights)[0], mass, out=fallback.copy(), where=mass > 0)

    def energy(self, segmentation: Segmentation, gamma: float) -> float:
        """Equation (2) in float64, for the image that the caller gets."""
        partition, values = segmentation.partition, self.to_caller(segmentation.values)
        data, image, misfit = self.scaled(), np.empty((1, *self.lattice.shape)), 0.0
        for c, operator in enumerate(self.operators):
            column = (values[:, c : c + 1].astype(float) - self.offset[c]) / self.scale[c]
            combine(data[c], 1, data[c], -1, operator.forward(partition.paint(column, image)[0]))
            misfit += dot(data[c], data[c] if self.weights is None else data[c] * self.weights[c])
        del data, image
        pairs, lengths = partition.borders()
        jumps = lengths[(values[pairs[:, 0]] != values[pairs[:, 1]]).any(axis=1)].sum()
        return float(misfit * self.energy_unit + gamma * jumps)
