"""The caller's data with its operator and weights, checked and in one form."""

from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from napari_potts.kernels.arrays import combine, dot
from napari_potts.kernels.filtering import filter_separably, gaussian_taps
from napari_potts.kernels.pool import for_each
from napari_potts.model.channels import along_channels, channels_first, split_shape
from napari_potts.model.intensity import sample_indices, tame_hot_pixels
from napari_potts.model.lattice import Lattice
from napari_potts.model.partition import Partition
from napari_potts.model.segmentation import Segmentation
from napari_potts.model.settings import SolverSettings
from napari_potts.problem.inputs import Inputs, checked_operators, checked_spacing, checked_weights
from napari_potts.problem.units import Units, checked_ranges

# Rounding to this many levels makes one picture give one result, whichever number type held it.
LEVELS = 1 << 13
WIDEST_RANGE = 1e12  # in robust ranges; squares of more would overflow float32
NO_GAIN = 1e-9  # an operator that makes less of an image of ones, such as a derivative, does not tell the scale
TASK_PIXELS = 1 << 16  # enough to be worth a thread
SHARP_HOT_PIXEL = 2  # robust ranges that a hot pixel keeps without blur, so that it stays a segment
DARKEST_COUNT = 0.05  # of the bright level; below it read noise, not shot noise, is taken to rule
COUNT_SMOOTHING = 1.5  # pixels; a single count is too noisy to stand for its own variance


class Observation:
    """What a run knows about its data. It lives as long as the result, and holds no copy of the data.

    Attributes
    ----------
    raw, weights
        (channels, *data shape). `weights` is None if all are one.
    operators
        One for each channel, in pixels.
    dtype
        Of the restored image.
    is_image, is_pointwise
        Whether all operators keep constants, and whether all are the identity.
    """

    def __init__(self, inputs: Inputs, settings: SolverSettings) -> None:
        self.settings = settings
        self.channel_axis = inputs.channel_axis
        self.is_normalised = inputs.is_normalised
        channels, data_shape = split_shape(np.shape(inputs.data), inputs.channel_axis)
        operators, shape = checked_operators(inputs, channels, data_shape)
        self.spacing = checked_spacing(inputs.spacing, len(shape))
        self.operators = [operator.on_grid(self.spacing) for operator in operators] * (channels // len(operators))
        self.is_image = all(operator.keeps_constants for operator in self.operators)
        self.is_pointwise = all(operator.is_identity for operator in self.operators)
        self.lattice = Lattice(shape, settings.neighbourhood, self.spacing)
        self.raw = channels_first(inputs.data, inputs.channel_axis, "data")
        is_single = self.raw.dtype.kind == "f" and self.raw.dtype.itemsize == 4
        self.dtype = np.dtype(np.float32 if is_single else np.float64)
        self.weights = checked_weights(inputs, self.raw, settings.saturation)
        self.units = self._choose_units(checked_ranges(inputs.normalize, self.raw, self.weights))
        if settings.noise == "shot":
            self.weights = self._shot_weights()

    def _choose_units(self, ranges: np.ndarray) -> Units:
        if self.is_image:
            units = Units.of_image(ranges, self.is_normalised)
        else:
            ones = np.ones(self.lattice.shape)
            gains = np.array([np.abs(operator.forward(ones)).max() for operator in self.operators])
            units = Units.of_measurements(ranges, np.where(gains > NO_GAIN, gains, 1), self.is_normalised)
        return units.as_given() if self.settings.preset == "paper" and not self.is_normalised else units

    def _shot_weights(self) -> np.ndarray:
        """1/variance, taking the smoothed data for the variance, and 1 at half the bright level."""
        units, ndim = self.units, self.raw.ndim
        bright = along_channels(units.ranges[:, 1], ndim)
        if not (bright >= 0).all():
            raise ValueError("Shot noise needs positive counts, but this data is negative. Use noise='gaussian'.")
        counts = self.scaled() * along_channels(units.scale, ndim) + along_channels(units.offset, ndim)
        taps = [gaussian_taps(COUNT_SMOOTHING)] * (ndim - 1)
        smooth = np.stack([filter_separably(channel, taps) for channel in counts])
        variance = np.maximum(smooth / np.where(bright > 0, bright, 1), DARKEST_COUNT)
        given = 1 if self.weights is None else self.weights
        return np.asarray(given * 0.5 / variance)

    def scaled(self) -> np.ndarray:
        """The data in the solvers' units, in float64. Ignored pixels hold a typical value."""
        data: np.ndarray = np.empty(self.raw.shape)
        bands = int(np.clip(data[0].size // TASK_PIXELS, 1, data.shape[1]))
        pieces = list(product(range(len(data)), np.array_split(np.arange(data.shape[1]), bands)))

        def convert(task: int) -> None:
            channel, rows = pieces[task]
            piece = channel, slice(rows[0], rows[-1] + 1)
            np.subtract(self.raw[piece], self.units.offset[channel], out=data[piece], dtype=float)
            data[piece] /= self.units.scale[channel]

        for_each(convert, len(pieces))
        if self.weights is not None:
            for channel, weights in zip(data, self.weights, strict=True):
                _fill_ignored(channel.reshape(-1), weights.reshape(-1))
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
        if not self.is_normalised:
            return data.astype(np.float32)
        data = np.rint(data * LEVELS).astype(np.float32) / LEVELS
        if self.is_image:
            for channel, operator in zip(data, self.operators, strict=True):
                # Blur leaves no lone pixel, so it is a defect. Without blur it may be real.
                is_blurred = max(operator.blur_width(channel.shape)) >= 1
                tame_hot_pixels(channel, keep=0 if is_blurred else SHARP_HOT_PIXEL)
        return data

    def to_solver(self, image: ArrayLike) -> np.ndarray:
        """An image of the caller's with channels first, in the solvers' units."""
        expected = len(self.raw), *self.lattice.shape
        ndim = len(expected) - 1 if self.channel_axis is None else len(expected)
        array = channels_first(image, self.channel_axis, "start") if np.ndim(image) == ndim else None
        if array is None or array.shape != expected or np.isnan(array).any():
            raise ValueError(
                f"The start has shape {np.shape(image)}, or NaN. Give a finite image of the result's shape."
            )
        offset = along_channels(self.units.offset, array.ndim)
        return np.ascontiguousarray((array - offset) / along_channels(self.units.scale, array.ndim))

    def to_caller(self, values: np.ndarray) -> np.ndarray:
        """Segment values (count, channels) in the data's units."""
        low, high = self.settings.bounds
        values = values * self.units.scale + self.units.offset
        bounded = values.clip(-np.inf if low is None else low, np.inf if high is None else high)
        return np.asarray(bounded, self.dtype)

    def exact_means(self, partition: Partition, fallback: np.ndarray) -> np.ndarray:
        """Without blur, the least-squares values in full precision; `fallback` where a segment has no data."""
        if self.weights is None:
            return partition.means(self.scaled())
        masses = partition.sums(self.weights)[0]
        sums = partition.sums(self.scaled() * self.weights)[0]
        return np.divide(sums, masses, out=fallback.copy(), where=masses > 0)

    def energy(self, segmentation: Segmentation, gamma: float) -> float:
        """Equation (2) in float64, for the image that the caller gets."""
        partition = segmentation.partition
        values = self.to_caller(segmentation.values)
        misfit = self._misfit(partition, (values.astype(float) - self.units.offset) / self.units.scale)
        pairs, lengths = partition.borders()
        is_jump = (values[pairs[:, 0]] != values[pairs[:, 1]]).any(axis=1)
        return float(misfit * self.units.energy + gamma * lengths[is_jump].sum())

    def _misfit(self, partition: Partition, values: np.ndarray) -> float:
        """‖Au − f‖²_W in the solvers' units, one channel at a time."""
        image = np.empty((1, *self.lattice.shape))
        misfit = 0.0
        for c, (residual, operator) in enumerate(zip(self.scaled(), self.operators, strict=True)):
            partition.paint(values[:, c : c + 1], image)
            combine(residual, 1, residual, -1, operator.forward(image[0]))
            misfit += dot(residual, residual if self.weights is None else residual * self.weights[c])
        return misfit


def _fill_ignored(pixels: np.ndarray, weights: np.ndarray) -> None:
    """Give the pixels of weight zero the median of the others, in place."""
    places = sample_indices(pixels.shape)
    known = pixels[places][weights[places] > 0]
    pixels[weights == 0] = np.median(known) if known.size else 0
