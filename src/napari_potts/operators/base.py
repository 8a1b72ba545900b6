"""What the solvers need from a forward model."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from napari_potts.shapes import Shape

POWER_STEPS = 100
POWER_TOLERANCE = 1e-4  # the relative gain of a step at which the power method ends
NORM_MARGIN = 1.02  # the power method comes from below, and the solvers need an upper bound
REACH = 3  # blur widths; a Gaussian ends there
MARGIN = 2  # blur widths; from further out, a fortieth of the light at the image's edge comes in
WIDE_BLUR = 4  # pixels of σ; from here on, the floor and the border decide what objects are found


def as_float(array: ArrayLike) -> np.ndarray:
    """A writable, contiguous, native array: float32 stays float32, and all else becomes float64."""
    array = np.asarray(array)
    is_single = array.dtype.kind == "f" and array.dtype.itemsize == 4
    return np.require(array, np.float32 if is_single else np.float64, ["C", "W", "A"])


def frequencies(shape: Shape) -> list[np.ndarray]:
    """The angular frequencies of the DCT-II along each axis."""
    return [np.pi * np.arange(length) / length for length in shape]


class Spectrum(NamedTuple):
    """The eigenvalues of AᵀA in the DCT-II basis. If they are not exact, they serve to precondition."""

    eigenvalues: np.ndarray
    is_exact: bool


class Operator(ABC):
    """A linear map from one channel of an image to one channel of data.

    Only `forward` and `adjoint` are required, and only they are public. The attributes and the other methods
    declare what callers can exploit, so that none has to ask which operator it is. `shape` is always the image's.
    """

    #: A = I, so each pixel can be fitted by itself.
    is_identity = False
    #: Data and image share one grid, and A maps a constant to itself.
    keeps_constants = False
    #: Data and image share one grid, but light leaves the image and none comes in. The camera's offset is then no
    #: part of the image, and the image is not below it.
    loses_light = False
    #: It loses light, and most of the rest is haze. Only positivity then tells how thick objects are.
    is_widefield = False
    #: The specimen goes on beyond the image, unseen. `forward` mirrors it, and a run adds a `margin` without data.
    has_unknown_border = False
    #: A part of the image can be solved from the same part of the data, with a margin of `reach`.
    is_local = False
    #: The image is a density, so positive data means that it is not far below zero.
    sums_density = False
    #: The step relaxation λ that the paper uses for this kind of operator.
    published_relaxation = 1.0

    @property
    def gives_image(self) -> bool:
        """Whether the data is a blurred version of the image."""
        return self.keeps_constants or self.loses_light

    @abstractmethod
    def forward(self, x: ArrayLike) -> np.ndarray:
        """A·x"""

    @abstractmethod
    def adjoint(self, y: ArrayLike) -> np.ndarray:
        """Aᵀ·y"""

    def normal(self, x: np.ndarray, out: np.ndarray) -> None:
        """out = AᵀA·x"""
        out[...] = self.adjoint(self.forward(x))

    def image_shape(self, data_shape: Shape) -> Shape:
        """The shape of the image behind data of this shape. Raises ValueError if the two do not fit."""
        return data_shape

    def on_grid(self, spacing: tuple[float, ...] | None) -> "Operator":
        """This operator with any physical lengths turned into pixels."""
        return self

    def warnings(self, shape: Shape) -> list[str]:
        """What the user should know before trusting a result with this operator, as sentences."""
        return []

    def squared_norm(self, shape: Shape) -> float:
        """‖A‖², by the power method, rounded up a little."""
        vector = np.random.default_rng(0).random(shape)
        estimate = 0.0
        for step in range(POWER_STEPS):
            self.normal(vector / _length(vector), vector)
            previous, estimate = estimate, _length(vector)
            has_settled = step > 2 and estimate - previous < POWER_TOLERANCE * estimate
            if has_settled or not estimate > 0:
                break
        return estimate * NORM_MARGIN

    def spectrum(self, shape: Shape) -> Spectrum | None:
        """None if the cosine transform is of no help with this operator."""
        return None

    def peak_gain(self, shape: Shape) -> float:
        """How much brighter than its image an object can be that is as small as the blur."""
        return np.inf

    def blur_width(self, shape: Shape) -> tuple[float, ...]:
        """For each axis, the σ in pixels of a Gaussian that blurs about as much."""
        return (0.0,) * len(shape)

    def reach(self, shape: Shape) -> tuple[int, ...]:
        """For each axis, the margin in pixels that a tile needs so that it sees all its blur."""
        return tuple(int(np.ceil(REACH * width)) for width in self.blur_width(shape))

    def lateral_width(self, shape: Shape) -> float:
        """The `blur_width` along the sharper axis of the plane."""
        return min(self.blur_width(shape)[-2:])

    def is_wide(self, shape: Shape) -> bool:
        """Whether the blur is wide in the plane."""
        return self.lateral_width(shape) >= WIDE_BLUR

    def margin(self, shape: Shape) -> tuple[int, ...]:
        """For each axis, the pixels that are solved beyond each end of the image."""
        if not self.has_unknown_border:
            return (0,) * len(shape)
        widths = zip(self.blur_width(shape), shape, strict=True)
        return tuple(int(np.ceil(MARGIN * width)) if length > 1 else 0 for width, length in widths)

    def point_spread(self, shape: Shape) -> np.ndarray:
        """What a local operator makes of a point, out to its `reach`."""
        reach = self.reach(shape)
        # Twice the reach, so that the border's mirror image stays out of it.
        point = np.pad(np.ones((1,) * len(shape)), [(2 * radius, 2 * radius) for radius in reach])
        return self.forward(point)[tuple(slice(radius, 3 * radius + 1) for radius in reach)]

    def working_bytes(self, shape: Shape) -> int:
        """The memory that it needs beyond a few copies of the image."""
        return 0


def widest_margin(operators: Sequence[Operator], shape: Shape) -> tuple[int, ...]:
    """Return the `margin` that suits all these operators."""
    return tuple(np.max([(0,) * len(shape), *(each.margin(shape) for each in operators)], axis=0).tolist())


def _length(vector: np.ndarray) -> float:
    return float(np.sqrt((vector * vector).sum()))
