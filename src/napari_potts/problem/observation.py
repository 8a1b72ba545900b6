"""The caller's data with its operators and weights, checked, and with its intensity range and noise measured."""

from functools import cached_property
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from napari_potts.estimation.noise import NoiseModel
from napari_potts.estimation.offset import floor_level
from napari_potts.estimation.padding import padding_levels, padding_mask
from napari_potts.kernels.pool import for_each
from napari_potts.model.channels import along_channels, channels_first, split_shape
from napari_potts.model.intensity import clip_hot_pixels, sample_indices
from napari_potts.model.lattice import Lattice
from napari_potts.model.partition import Partition
from napari_potts.model.settings import SolverSettings
from napari_potts.operators.base import widest_margin
from napari_potts.problem.background import Background, Splines, first_background
from napari_potts.problem.inputs import Inputs, checked_operators, checked_saturation, checked_spacing, checked_weights
from napari_potts.problem.levels import Channels, data_ranges, noise_models
from napari_potts.problem.units import Units, checked_ranges

# The data is rounded to this many levels, so that the result does not depend on the number type that held the image.
LEVELS = 1 << 13
WIDEST_RANGE = 1e12  # times the intensity range; the squares of larger values would overflow float32
NO_GAIN = 1e-9  # an operator with a smaller response to an image of ones, such as a derivative, gives no scale
TASK_PIXELS = 1 << 16  # in one task; enough to be worth a thread
SHARP_HOT_PIXEL = 2  # without blur, a hot pixel is clipped to so many intensity ranges, and stays a segment


class Observation:
    """Holds the checked data and what was measured on it. It lives as long as the result, and does not copy the data.

    Attributes
    ----------
    raw, weights
        The data and its weights, as (channels, *data shape). `weights` is None if all are one.
    operators
        One operator for each channel, with its lengths in pixels.
    margin
        For each axis, how many pixels beyond each end of the image are solved with it; see the module `margin`.
    dtype
        The number type of the restored image.
    padding
        The values of a constant fill that the data already has around the specimen, as from stitching. That fill has
        weight zero. The list is empty if there is none.
    is_saturated
        A mask of the shape of `raw`, or None if no pixel is saturated.
    noise
        A `NoiseModel` for each channel.
    first_background
        The initial guess of the smooth background in the solvers' units, or None if none is fitted.
    is_image, is_identity
        Whether all operators give an image, and whether all are the identity.
    """

    def __init__(self, inputs: Inputs, settings: SolverSettings) -> None:
        self.settings = settings
        self.channel_axis = inputs.channel_axis
        self.is_normalised = inputs.is_normalised
        channels, data_shape = split_shape(np.shape(inputs.data), inputs.channel_axis)
        operators, shape = checked_operators(inputs, channels, data_shape)
        self.spacing = checked_spacing(inputs.spacing, len(shape))
        self.operators = [operator.on_grid(self.spacing) for operator in operators] * (channels // len(operators))
        self.is_image = all(operator.gives_image for operator in self.operators)
        self.is_identity = all(operator.is_identity for operator in self.operators)
        self.lattice = Lattice(shape, settings.neighbourhood, self.spacing)
        self.margin = widest_margin([] if inputs.has_margin else self.operators, shape)
        self.raw = channels_first(inputs.data, inputs.channel_axis, "data")
        is_single = self.raw.dtype.kind == "f" and self.raw.dtype.itemsize == 4
        self.dtype = np.dtype(np.float32 if is_single else np.float64)
        self.weights = checked_weights(inputs, self.raw)
        self.padding = self._ignore_padding(inputs)
        self.is_saturated = checked_saturation(self.raw, self.weights, settings.saturation)

        given = self._channels()
        background = self._guess_background(given)
        if inputs.estimates is None:
            self.noise = noise_models(given, settings, may_estimate=self._adapts_to_image)
            ranges = self._ranges(inputs.normalize, given, background)
        else:
            self.noise = [NoiseModel(*row) for row in inputs.estimates.noise]
            ranges = np.array(inputs.estimates.ranges)
        self.given_floors = [] if inputs.estimates is None else inputs.estimates.floors
        self.units = self._choose_units(ranges)
        self.first_background = None if background is None else background.scaled(1 / self.units.scale)

    @cached_property
    def floors(self) -> list[float]:
        """Return for each channel a lower bound of the sharp image, in the data's units; see `floor_level`."""
        if self.given_floors:
            return self.given_floors
        given = self._channels()
        return [floor_level(channel, given.used_in(c)) for c, channel in enumerate(self.raw)]

    @property
    def noise_variances(self) -> list[float]:
        """Return the variance of each channel's noise model in the solvers' units; 0 if no model was fitted."""
        return [model.variance / scale**2 for model, scale in zip(self.noise, self.units.scale, strict=True)]

    @property
    def has_strong_pixel_noise(self) -> bool:
        """Return whether single pixels would pass for objects. Blur prevents that; 1-D signals are solved exactly."""
        is_sharp_image = self.is_identity and len(self.lattice.axes) > 1
        return is_sharp_image and any(model.is_strong for model in self.noise)

    @property
    def is_ignored(self) -> np.ndarray:
        """Return whether each pixel of the image has the weight zero in all channels."""
        if self.weights is None or not self.is_image:
            return np.zeros(self.lattice.shape, bool)
        return np.asarray((self.weights == 0).all(axis=0))

    @property
    def needs_floor(self) -> bool:
        """Return whether the blur is so wide that values below the camera's offset could cancel false bright ones."""
        is_wide = any(each.is_wide(self.lattice.shape) for each in self.operators)
        return is_wide and self._adapts_to_image and self.settings.background == "none"

    @property
    def _adapts_to_image(self) -> bool:
        """Return whether noise, padding and floors are detected automatically.

        If not, as with ``normalize=False``, the preset "paper" or a 1-D signal, the plain Potts energy is minimised.
        """
        has_planes = self.is_image and len(self.lattice.axes) > 1
        return has_planes and self.is_normalised and self.settings.preset != "paper"

    def _channels(self) -> Channels:
        return Channels(self.raw, None if self.weights is None else self.weights > 0, self.operators)

    def _ignore_padding(self, inputs: Inputs) -> list[float]:
        """Give a fill round the image weight zero, and return its levels. The caller's own weights overrule this."""
        if not self._adapts_to_image or inputs.weights is not None or self.raw.ndim < 3:
            return []
        levels = padding_levels(self.raw) if inputs.estimates is None else inputs.estimates.padding
        if levels:
            weights = ~padding_mask(self.raw, levels) * (1.0 if self.weights is None else self.weights)
            if weights.any() and not weights.all():
                self.weights = np.broadcast_to(weights, self.raw.shape).astype(float)
        return levels

    def _guess_background(self, given: Channels) -> Background | None:
        """Return the initial guess of the background in the data's units, or None if none is fitted."""
        if self.settings.background == "none":
            return None
        if not self.is_image:
            raise ValueError(
                "A background can be fitted only where the data is a blurred image, and this operator gives something "
                "else. Set the background to none."
            )
        if any(operator.is_widefield for operator in self.operators):
            # A fitted field would absorb the objects' own out-of-focus light, so start from a constant.
            lows = data_ranges(given, [NoiseModel()] * len(self.raw), None)[:, 0]
            return Background.constant(Splines(self.lattice), lows)
        return first_background(self.lattice, self.raw, self.weights)

    def _ranges(self, normalize: bool | ArrayLike, given: Channels, background: Background | None) -> np.ndarray:
        if isinstance(normalize, bool | np.bool_):
            return data_ranges(given, self.noise, background)
        ranges = checked_ranges(normalize, len(self.raw))
        return ranges if background is None else ranges - ranges[:, :1]

    def _choose_units(self, ranges: np.ndarray) -> Units:
        loses_light = any(operator.loses_light for operator in self.operators)
        if self.is_image and (self.is_normalised or not loses_light):
            units = Units.of_image(ranges, self.is_normalised)
        elif self.is_image:  # taking off the camera's offset would change the problem
            units = Units.of_measurements(ranges, np.ones(len(ranges)), self.is_normalised)
        else:
            ones = np.ones(self.lattice.shape)
            dc_gains = np.array([np.abs(operator.forward(ones)).max() for operator in self.operators])
            units = Units.of_measurements(ranges, np.where(dc_gains > NO_GAIN, dc_gains, 1), self.is_normalised)
        return units.as_given() if self.settings.preset == "paper" and not self.is_normalised else units

    def scaled(self, background: Background | None = None) -> np.ndarray:
        """Return the data above the background, in the solvers' units and float64. Ignored pixels hold the median."""
        data: np.ndarray = np.empty(self.raw.shape)
        bands = int(np.clip(data[0].size // TASK_PIXELS, 1, data.shape[1]))
        pieces = list(product(range(len(data)), np.array_split(np.arange(data.shape[1]), bands)))

        def convert(task: int) -> None:
            channel, rows = pieces[task]
            piece = channel, slice(rows[0], rows[-1] + 1)
            np.subtract(self.raw[piece], self.units.offset[channel], out=data[piece], dtype=float)
            data[piece] /= self.units.scale[channel]

        for_each(convert, len(pieces))
        if self.is_saturated is not None:
            level = (self.settings.saturation - self.units.offset) / self.units.scale
            np.minimum(data, along_channels(level, data.ndim), out=data)
        if background is not None:
            data -= background.image()
        if self.weights is not None:
            for channel, weights in zip(data, self.weights, strict=True):
                _fill_ignored(channel.reshape(-1), weights.reshape(-1))
        return data

    def solver_data(self, background: Background | None) -> np.ndarray:
        """Return the `scaled` data as the solvers see it.

        Except in the preset "paper", it is in float32. If it is normalised, it is also rounded, and its hot pixels are
        clipped.
        """
        data = self.scaled(background)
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
                # In a blurred image an isolated bright pixel is a defect. Without blur it may be real.
                is_blurred = max(operator.blur_width(channel.shape)) >= 1
                clip_hot_pixels(channel, keep=0 if is_blurred else SHARP_HOT_PIXEL)
        return data

    def to_solver(self, image: ArrayLike) -> np.ndarray:
        """Return an image of the caller's with channels first, in the solvers' units."""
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
        """Return segment values (count, channels) in the data's units."""
        low, high = self.settings.bounds
        values = values * self.units.scale + self.units.offset
        bounded = values.clip(-np.inf if low is None else low, np.inf if high is None else high)
        return np.asarray(bounded, self.dtype)

    def exact_means(self, partition: Partition, fallback: np.ndarray) -> np.ndarray:
        """Return the segments' weighted means in full precision, and `fallback` where a segment has no data."""
        if self.weights is None:
            return partition.means(self.scaled())
        total_weights = partition.sums(self.weights)[0]
        sums = partition.sums(self.scaled() * self.weights)[0]
        return np.divide(sums, total_weights, out=fallback.copy(), where=total_weights > 0)


def _fill_ignored(pixels: np.ndarray, weights: np.ndarray) -> None:
    """Give the pixels of weight zero the median of the others, in place."""
    places = sample_indices(pixels.shape)
    known = pixels[places][weights[places] > 0]
    pixels[weights == 0] = np.median(known) if known.size else 0
