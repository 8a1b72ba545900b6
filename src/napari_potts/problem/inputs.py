"""The arrays that the caller passes besides the settings, and their validation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from napari_potts.basics.shapes import Shape
from napari_potts.model.channels import channels_first
from napari_potts.operators.base import Operator
from napari_potts.operators.identity import Identity
from napari_potts.operators.matrix import Matrix, MatrixOperator
from napari_potts.operators.probing import probed
from napari_potts.problem.estimates import SharedEstimates

#: One operator for all channels, or a list with one for each. None is the identity.
OperatorLike: TypeAlias = "Operator | Matrix | Sequence[Operator | Matrix] | None"


class Context(NamedTuple):
    """Holds what a job knows beyond the data that it passes.

    Attributes
    ----------
    whole
        The estimates of the whole image, which replace those of this data.
    sample
        If the data stands for an image that will be solved in parts: a contiguous window of that image, on which the
        blur is checked, and its shape.
    warnings
        The warnings that there are already, such as from reading the file.
    """

    whole: SharedEstimates | None = None
    sample: tuple[np.ndarray, Shape] | None = None
    warnings: Sequence[str] = ()


@dataclass(frozen=True, kw_only=True)
class Inputs:
    """Holds the arguments of `solve` that describe the data, as yet unchecked."""

    data: ArrayLike
    operator: OperatorLike = None
    channel_axis: int | None = None
    spacing: float | Sequence[float] | None = None
    weights: ArrayLike | None = None
    image_shape: Shape | None = None

    @property
    def operators(self) -> list[Operator | Matrix]:
        if isinstance(self.operator, list | tuple):
            return list(self.operator)
        return [Identity() if self.operator is None else self.operator]


def checked_spacing(spacing: float | Sequence[float] | None, ndim: int) -> tuple[float, ...] | None:
    """Return a pixel size for each spatial axis, or None if none is given."""
    if spacing is None:
        return None
    steps = np.atleast_1d(np.array(spacing, float))
    if steps.shape not in ((1,), (ndim,)) or not np.isfinite(steps).all() or steps.min() <= 0:
        raise ValueError(f"spacing is {spacing!r}. Give a positive pixel size for each of the {ndim} spatial axes.")
    return tuple(np.broadcast_to(steps, ndim).tolist())


def checked_operators(inputs: Inputs, channels: int, data_shape: Shape) -> tuple[list[Operator], Shape]:
    """Return one operator for all channels or one for each, and the shape of the image that they act on."""
    given = inputs.operators
    if isinstance(inputs.operator, list | tuple) and len(given) != channels:
        raise ValueError(
            f"There are {len(given)} operators for {channels} channels. Give one for all, or one for each."
        )
    operators = [
        each if isinstance(each, Operator) else MatrixOperator(each, data_shape, inputs.image_shape) for each in given
    ]
    operators = [probed(operator, data_shape) for operator in operators]
    shapes = {operator.image_shape(data_shape) for operator in operators}
    if inputs.image_shape:
        shapes.add(tuple(inputs.image_shape))
    if len(shapes) > 1:
        raise ValueError(f"The operators and image_shape call for different shapes: {sorted(shapes)}. Make them agree.")
    return operators, shapes.pop()


def checked_weights(inputs: Inputs, raw: np.ndarray) -> np.ndarray | None:
    """Return the caller's weights in the shape of `raw`, with zero at missing pixels; None if all are one."""
    is_missing = np.isnan(raw) if raw.dtype.kind == "f" else np.False_
    if inputs.weights is None and not is_missing.any():
        return None
    given = np.float32(1) if inputs.weights is None else _given_weights(inputs.weights, inputs.channel_axis, raw.shape)
    weights = np.ascontiguousarray(np.where(is_missing, 0, np.broadcast_to(given, raw.shape)), float)
    if not weights.any():
        raise ValueError("No pixel is left: all are NaN or masked out. Check the mask.")
    return None if (weights == 1).all() else weights


def _given_weights(weights: ArrayLike, channel_axis: int | None, shape: Shape) -> np.ndarray:
    """Return the weights with channels first. One channel of weights may serve all channels."""
    has_channels = np.ndim(weights) == len(shape)
    given = channels_first(weights, channel_axis if has_channels else None, "weight array")
    if given.shape[1:] != shape[1:] or len(given) not in (1, shape[0]):
        raise ValueError(
            f"The weights have shape {np.shape(weights)}, but a channel of the data has shape {shape[1:]}. "
            "Give one weight for each pixel."
        )
    if not given.min() >= 0:
        raise ValueError("A weight is negative or NaN. Use weights from 0 (ignore this pixel) up.")
    return given
