"""The base class of all operators: what the solvers need from a forward model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from napari_potts.basics.shapes import Shape

POWER_STEPS = 100  # the most iterations of the power method
POWER_TOLERANCE = 1e-4  # the power method ends when its estimate grows by less than this share
NORM_MARGIN = 1.02  # the power method converges from below, and the solvers need an upper bound
REACH = 3  # blur widths; a Gaussian is truncated there
MARGIN = 2  # blur widths; only a fortieth of the light at the image's edge comes from further out
WIDE_BLUR = 4  # pixels of σ; from here on, the lower bound and the border model decide which objects are found


def as_float(array: ArrayLike) -> np.ndarray:
    """Return a writable, contiguous array in native byte order: float32 for float32, and otherwise float64."""
    array = np.asarray(array)
    is_single = array.dtype.kind == "f" and array.dtype.itemsize == 4
    return np.require(array, np.float32 if is_single else np.float64, ["C", "W", "A"])


def frequencies(shape: Shape) -> list[np.ndarray]:
    """Return the angular frequencies of the DCT-II along each axis."""
    return [np.pi * np.arange(length) / length for length in shape]


class Spectrum(NamedTuple):
    """A spectrum holds the eigenvalues of AᵀA in the DCT-II basis. Inexact ones serve as a preconditioner."""

    eigenvalues: np.ndarray
    is_exact: bool


class Operator(ABC):
    """A linear map A from one channel of an image to one channel of data. Subclass it to give `solve` your own.

    A subclass needs only `forward` and `adjoint`, and only those are public. The image has the shape that `adjoint`
    returns. If the operator blurs an image, `solve` finds that out, and treats it like a `Convolution`.

    Examples
    --------
    This operator bins 2 × 2 pixels, so solving gives an image that is twice as fine as the data:

    >>> import numpy as np
    >>> import napari_potts as potts
    >>> class Binning(potts.Operator):
    ...     def forward(self, x):
    ...         return x.reshape(len(x) // 2, 2, -1, 2).mean(axis=(1, 3))
    ...
    ...     def adjoint(self, y):
    ...         return y.repeat(2, axis=0).repeat(2, axis=1) / 4
    >>> data = Binning().forward(np.pad(np.ones((20, 20)), 10))
    >>> potts.solve(data, operator=Binning()).image.shape
    (40, 40)
    """

    # The attributes and the other methods declare properties that callers can exploit without checking the operator's
    # class. `shape` is always the image's.

    #: A = I, so each pixel can be fitted by itself.
    is_identity = False
    #: Data and image share one grid, and A maps a constant to itself.
    keeps_constants = False
    #: Data and image share one grid, but light leaves the image and none comes in. The camera's offset is then no
    #: part of the image, and the image is not below it.
    loses_light = False
    #: A loses light, and most of the remainder is out of focus. Only positivity then determines how thick objects are.
    is_widefield = False
    #: What a blur takes to lie beyond the image, if that can be chosen.
    border: str | None = None
    #: The specimen goes on beyond the image, unseen. `forward` mirrors it, and a run adds a `margin` without data.
    has_unknown_border = False
    #: Each pixel of the image has data of its own, unlike those in such a margin.
    sees_whole_image = True
    #: A part of the image can be solved from the same part of the data, with a margin of `reach` pixels.
    is_local = False
    #: The image is a density, so positive data means that the image is not far below zero.
    sums_density = False
    #: The shape of the image that the PSF was taken from, and the bead's position in it, in the image's pixels.
    bead_place: tuple[Shape, np.ndarray] | None = None
    #: The step relaxation λ that Kiefer, Storath and Weinmann use for this kind of operator.
    published_relaxation = 1.0

    @property
    def gives_image(self) -> bool:
        """Return whether the data is a blurred version of the image."""
        return self.keeps_constants or self.loses_light

    @abstractmethod
    def forward(self, x: ArrayLike) -> np.ndarray:
        """Apply the operator to an image: compute the data A·x that would be recorded without noise.

        Parameters
        ----------
        x : array_like
            One channel of an image, with its spatial axes only.

        Returns
        -------
        numpy.ndarray
            The data, which under a blur has the shape of `x`. It is float32 if `x` is, and otherwise float64.

        Examples
        --------
        >>> import numpy as np
        >>> import napari_potts as potts
        >>> point = np.pad([[1.0]], 2)
        >>> potts.MotionBlur(3).forward(point)[2].round(2).tolist()[1:4]
        [0.33, 0.33, 0.33]
        """

    @abstractmethod
    def adjoint(self, y: ArrayLike) -> np.ndarray:
        """Apply the transpose of the operator to data: compute Aᵀ·y, which is not the inverse of `forward`.

        Parameters
        ----------
        y : array_like
            One channel of data, with the shape that `forward` returns.

        Returns
        -------
        numpy.ndarray
            An array with the shape of the image. It is float32 if `y` is, and otherwise float64.

        Examples
        --------
        The adjoint satisfies ⟨A·x, y⟩ = ⟨x, Aᵀ·y⟩:

        >>> import numpy as np
        >>> import napari_potts as potts
        >>> x, y = np.random.default_rng(0).random((2, 16, 16))
        >>> blur = potts.MotionBlur(5, angle=30)
        >>> bool(np.isclose(np.vdot(blur.forward(x), y), np.vdot(x, blur.adjoint(y))))
        True
        """

    def normal(self, x: np.ndarray, out: np.ndarray) -> None:
        """Write AᵀA·x into `out`."""
        out[...] = self.adjoint(self.forward(x))

    def image_shape(self, data_shape: Shape) -> Shape:
        """Return the shape of the image for data of this shape. Raise ValueError if the operator does not fit."""
        return data_shape

    def on_grid(self, spacing: tuple[float, ...] | None) -> Operator:
        """Return this operator with any physical lengths converted to pixels."""
        return self

    @property
    def interior(self) -> Operator:
        """Return an operator that acts as this one does far from the edges. A blur's takes images of any shape."""
        return self

    def warnings(self, shape: Shape) -> list[str]:
        """Return the warnings for the user about this operator, as sentences."""
        return []

    def squared_norm(self, shape: Shape) -> float:
        """Return an upper bound of ‖A‖², by default from the power method."""
        vector = np.random.default_rng(0).random(shape)
        estimate = 0.0
        for step in range(POWER_STEPS):
            self.normal(vector / _norm(vector), vector)
            previous, estimate = estimate, _norm(vector)
            has_converged = step > 2 and estimate - previous < POWER_TOLERANCE * estimate
            if has_converged or not estimate > 0:
                break
        return estimate * NORM_MARGIN

    def spectrum(self, shape: Shape) -> Spectrum | None:
        """Return the eigenvalues of AᵀA in the DCT-II basis, or None if that basis does not approximate them."""
        return None

    def peak_gain(self, shape: Shape) -> float:
        """Return the factor by which an object as small as the blur can be brighter than it appears in the data."""
        return np.inf

    def blur_width(self, shape: Shape) -> tuple[float, ...]:
        """Return, for each axis, the σ in pixels of a Gaussian that blurs about as much."""
        return (0.0,) * len(shape)

    def reach(self, shape: Shape) -> tuple[int, ...]:
        """Return, for each axis, the radius of the blur in pixels, which is the overlap that a tile needs."""
        return tuple(int(np.ceil(REACH * width)) for width in self.blur_width(shape))

    def lateral_width(self, shape: Shape) -> float:
        """Return the smaller `blur_width` of the last two axes."""
        return min(self.blur_width(shape)[-2:])

    def is_wide(self, shape: Shape) -> bool:
        """Return whether the `lateral_width` is at least `WIDE_BLUR`."""
        return self.lateral_width(shape) >= WIDE_BLUR

    def margin(self, shape: Shape) -> tuple[int, ...]:
        """Return, for each axis, the number of pixels that are solved beyond each end of the image."""
        if not self.has_unknown_border:
            return (0,) * len(shape)
        widths = zip(self.blur_width(shape), shape, strict=True)
        return tuple(int(np.ceil(MARGIN * width)) if length > 1 else 0 for width, length in widths)

    def point_spread(self, shape: Shape) -> np.ndarray:
        """Return the point spread function of a local operator, out to its `reach`."""
        reach = self.reach(shape)
        # Twice the reach, so that the border's mirror image stays out of it.
        point = np.pad(np.ones((1,) * len(shape)), [(2 * radius, 2 * radius) for radius in reach])
        return self.forward(point)[tuple(slice(radius, 3 * radius + 1) for radius in reach)]

    def working_bytes(self, shape: Shape) -> int:
        """Return the bytes of memory that the operator needs beyond a few copies of the image."""
        return 0


class NearlyConvolution(Operator):
    """Is the base of operators that differ little from a `convolution`, and so declare what that does."""

    def __init__(self, convolution: Operator) -> None:
        self._convolution = convolution
        self.keeps_constants, self.loses_light = convolution.keeps_constants, convolution.loses_light
        self.is_widefield, self.published_relaxation = convolution.is_widefield, convolution.published_relaxation

    @property
    def interior(self) -> Operator:
        return self._convolution.interior

    def spectrum(self, shape: Shape) -> Spectrum | None:
        spectrum = self.interior.spectrum(shape)
        return spectrum and spectrum._replace(is_exact=False)

    def peak_gain(self, shape: Shape) -> float:
        return self.interior.peak_gain(shape)

    def blur_width(self, shape: Shape) -> tuple[float, ...]:
        return self.interior.blur_width(shape)

    def reach(self, shape: Shape) -> tuple[int, ...]:
        return self.interior.reach(shape)

    def point_spread(self, shape: Shape) -> np.ndarray:
        return self.interior.point_spread(shape)


def widest_margin(operators: Sequence[Operator], shape: Shape) -> tuple[int, ...]:
    """Return the largest `margin` of these operators along each axis."""
    return tuple(np.max([(0,) * len(shape), *(each.margin(shape) for each in operators)], axis=0).tolist())


def _norm(vector: np.ndarray) -> float:
    return float(np.sqrt((vector * vector).sum()))
