"""The caller's data with its operators and weights, checked."""

from copy import copy
from functools import cached_property

import numpy as np

from napari_potts.basics.shapes import Region
from napari_potts.model.channels import channels_first, split_shape
from napari_potts.model.intensity import padding_mask, sample_indices
from napari_potts.model.lattice import Lattice
from napari_potts.operators.base import Operator, widest_margin
from napari_potts.operators.cropped import Cropped
from napari_potts.operators.probing import act_alike, simplified
from napari_potts.problem.forward_model import ForwardModel
from napari_potts.problem.inputs import Inputs, checked_operators, checked_spacing, checked_weights


class Observation:
    """Holds the checked arrays. It lives as long as the result, and does not copy the data.

    Attributes
    ----------
    raw, weights
        The data and its weights, as (channels, *data shape). `weights` is None if all are one.
    operators
        One operator for each channel, with its lengths in pixels.
    lattice
        The pixels of the image that the caller gets.
    margin
        For each axis, how many further pixels are solved beyond each end, where the operator's border is unknown.
    dtype
        The number type of the restored image.
    is_image, is_identity
        Whether all operators give an image, and whether all are the identity.
    """

    def __init__(self, inputs: Inputs, neighbourhood: str) -> None:
        self.channel_axis = inputs.channel_axis
        channels, data_shape = split_shape(np.shape(inputs.data), inputs.channel_axis)
        operators, shape = checked_operators(inputs, channels, data_shape)
        self.spacing = checked_spacing(inputs.spacing, len(shape))
        self.operators = [simplified(each.on_grid(self.spacing), shape) for each in operators]
        self.operators *= channels // len(operators)
        self.is_image = all(operator.gives_image for operator in self.operators)
        self.is_identity = all(operator.is_identity for operator in self.operators)
        self._neighbourhood = neighbourhood
        self.lattice = Lattice(shape, neighbourhood, self.spacing)
        self.margin = widest_margin(self.operators, shape)
        self.raw = channels_first(inputs.data, inputs.channel_axis, "data")
        # These tell whether the caller has filled the same array with another image since.
        self._samples = self.raw.flat[sample_indices(self.raw.shape)].tobytes()
        is_single = self.raw.dtype.kind == "f" and self.raw.dtype.itemsize == 4
        self.dtype = np.dtype(np.float32 if is_single else np.float64)
        self.has_given_weights = inputs.weights is not None
        self.weights = self._given_weights = checked_weights(inputs, self.raw)
        self._models: dict[np.dtype, ForwardModel] = {}

    def without_padding(self, levels: list[float]) -> "Observation":
        """Return the observation with the weight zero on a fill that has these values in the channels."""
        if not levels:
            return self
        weights = ~padding_mask(self.raw, levels) * (1.0 if self.weights is None else self.weights)
        unpadded = copy(self)
        if weights.any() and not weights.all():
            unpadded.weights = np.broadcast_to(weights, self.raw.shape).astype(float)
        return unpadded

    def weights_of(self, channel: int) -> np.ndarray | None:
        return None if self.weights is None else self.weights[channel]

    def used_in(self, channel: int) -> np.ndarray | None:
        """Return which pixels of a channel have any weight, or None for all."""
        return None if self.weights is None else self.weights[channel] > 0

    @property
    def is_ignored(self) -> np.ndarray:
        """Return whether each pixel of the image has the weight zero in all channels."""
        if self.weights is None or not self.is_image:
            return np.zeros(self.lattice.shape, bool)
        return np.asarray((self.weights == 0).all(axis=0))

    @property
    def inside(self) -> Region:
        """Return the region that the caller's image takes among the pixels that are solved."""
        axes = zip(self.margin, self.lattice.shape, strict=True)
        return tuple(slice(width, width + length) for width, length in axes)

    @cached_property
    def _solved_lattice(self) -> Lattice:
        shape = tuple(length + 2 * width for length, width in zip(self.lattice.shape, self.margin, strict=True))
        return Lattice(shape, self._neighbourhood, self.spacing) if any(self.margin) else self.lattice

    def forward_model(self, dtype: np.dtype) -> ForwardModel:
        """Return the map from all pixels that are solved to the data. It is kept, since its norm can take long."""
        if dtype not in self._models:
            cropped: dict[Operator, Operator] = {each: Cropped(each, self.margin) for each in self.operators}
            operators = [cropped[each] for each in self.operators] if any(self.margin) else self.operators
            self._models[dtype] = ForwardModel(self._solved_lattice, operators, dtype)
        return self._models[dtype]

    def _description(self) -> tuple[object, ...]:
        pixels = self.lattice.shape, self.spacing, self.margin, self._neighbourhood
        return *pixels, self.channel_axis, self.dtype, self.has_given_weights, self._samples

    def is_same_as(self, other: "Observation") -> bool:
        """Return whether two observations have equal data, weights, pixels and operators."""
        if self._description() != other._description():
            return False
        if not np.array_equal(self.raw, other.raw, equal_nan=self.weights is not None):
            return False
        own, others = (1 if each._given_weights is None else each._given_weights for each in (self, other))
        pairs = dict.fromkeys(zip(self.operators, other.operators, strict=True))
        return np.array_equal(own, others) and all(act_alike(*pair, self.lattice.shape) for pair in pairs)
