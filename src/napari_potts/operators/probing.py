"""Finding out what an operator of the user's is, by applying it to test images.

A matrix, or a class with only a forward and an adjoint, declares nothing. If it turns out to blur an image, it gets
all that a `Convolution` with its point spread function would: the camera's offset, the noise, bounds and raw columns.
"""

import numpy as np
from numpy.typing import ArrayLike

from napari_potts.basics.shapes import Shape
from napari_potts.operators.base import NearlyConvolution, Operator, as_float
from napari_potts.operators.convolution import Convolution
from napari_potts.operators.identity import Identity

ROUNDING = 1e-5  # relative; what an operator that computes in float32 may be off by
FAINTEST = 1e-4  # of a point's peak; fainter light is left out of the point spread function
MOST_DEVIATION = 0.3  # of a blurred test image from its convolution, relative; a blur may vary across the image
SAME_BORDER = 0.02  # the largest difference between two blurred images of ones that lose the same light
MOST_MISMATCH = 0.05  # relative, between ⟨Ax, Ax⟩ and ⟨x, AᵀAx⟩; projectors of tomography often differ by a few percent


class _Adapted(Operator):
    """Gives the solvers new arrays of their own number type, whatever the user's operator returns."""

    def __init__(self, operator: Operator, data_shape: Shape) -> None:
        self._operator = operator
        self._data_shape = data_shape
        self._image_shape = np.shape(operator.adjoint(np.zeros(data_shape)))
        if (returned := np.shape(operator.forward(np.zeros(self._image_shape)))) != data_shape:
            raise ValueError(
                f"The operator's adjoint turns data of shape {data_shape} into an image of shape {self._image_shape}, "
                f"and its forward turns that into shape {returned}. Make the two agree."
            )

    def forward(self, x: ArrayLike) -> np.ndarray:
        x = as_float(x)
        return np.array(self._operator.forward(x), x.dtype, order="C")

    def adjoint(self, y: ArrayLike) -> np.ndarray:
        y = as_float(y)
        return np.array(self._operator.adjoint(y), y.dtype, order="C")

    def image_shape(self, data_shape: Shape) -> Shape:
        return self._image_shape

    def warnings(self, shape: Shape) -> list[str]:
        image = _test_image(shape) - 0.5
        data = self.forward(image)
        if np.isclose(np.vdot(image, self.adjoint(data)), np.vdot(data, data), MOST_MISMATCH, atol=0):
            return []
        return ["The operator's adjoint is not the transpose of its forward, so the result may be wrong. Check both."]


class _OwnBlur(NearlyConvolution):
    """Is a user's operator that blurs about as a convolution does."""

    def __init__(self, operator: Operator, convolution: Convolution) -> None:
        super().__init__(convolution)
        self._operator = operator

    def forward(self, x: ArrayLike) -> np.ndarray:
        return self._operator.forward(x)

    def adjoint(self, y: ArrayLike) -> np.ndarray:
        return self._operator.adjoint(y)

    def warnings(self, shape: Shape) -> list[str]:
        return self._operator.warnings(shape)


def probed(operator: Operator, data_shape: Shape) -> Operator:
    """Return the operator with all that can be found out about it. One that declares what it is stays as it is."""
    if operator.gives_image or operator.is_local or operator.sums_density:
        return operator
    adapted = _Adapted(operator, data_shape)
    if adapted.image_shape(data_shape) != data_shape:
        return adapted
    if act_alike(adapted, Identity(), data_shape):
        return Identity()
    convolution = _as_convolution(adapted, data_shape)
    return adapted if convolution is None else _OwnBlur(adapted, convolution)


def simplified(operator: Operator, shape: Shape) -> Operator:
    """Return the `Identity` for a blur so narrow that it leaves each pixel as it is, and any other operator itself."""
    if not (operator.is_local and operator.keeps_constants) or max(operator.blur_width(shape)) >= 1:
        return operator
    psf = operator.point_spread(shape)
    return Identity() if np.count_nonzero(psf) == 1 and psf.flat[psf.size // 2] else operator


def act_alike(one: Operator, other: Operator, shape: Shape) -> bool:
    """Return whether two operators give the same data for a random image."""
    if one is other:
        return True
    image = _test_image(shape)
    own, others = one.forward(image), other.forward(image)
    return own.shape == others.shape and bool(np.abs(own - others).max() <= ROUNDING * np.abs(own).max())


def _test_image(shape: Shape) -> np.ndarray:
    return np.random.default_rng(0).random(shape, np.float32)


def _as_convolution(operator: Operator, shape: Shape) -> Convolution | None:
    """Return the convolution with the operator's response to a point in the middle, if that acts much like it."""
    psf = _point_response(operator, shape)
    if psf is None:
        return None
    of_ones = operator.forward(np.ones(shape))
    if np.allclose(of_ones, 1, atol=10 * ROUNDING):
        convolution = Convolution(psf / psf.sum(), prepare=False, border="mirror")
    else:
        convolution = Convolution(psf, prepare=False, border="empty")
        if not np.allclose(of_ones, convolution.forward(np.ones(shape)), rtol=0, atol=SAME_BORDER * psf.sum()):
            return None
    # A shift or a mirror can leave the middle alone, but not all of a random image.
    image = _test_image(shape)
    expected, found = convolution.forward(image), operator.forward(image)
    return convolution if np.median(np.abs(found - expected)) <= MOST_DEVIATION * expected.std() else None


def _point_response(operator: Operator, shape: Shape) -> np.ndarray | None:
    """Return the image of a point in the middle, about that point. None unless it is a blur's: positive, and on it."""
    centre = np.array(shape) // 2
    point = np.zeros(shape)
    point[tuple(centre)] = 1
    response = operator.forward(point)
    peak = response.max()
    if not 0 < peak < np.inf or response.min() < -FAINTEST * peak or response[tuple(centre)] <= FAINTEST * peak:
        return None
    radii = np.abs(np.argwhere(response > FAINTEST * peak) - centre).max(axis=0)
    radii = np.minimum(radii, (np.array(shape) - 1) // 2)
    return np.asarray(response[tuple(map(slice, centre - radii, centre + radii + 1))].clip(0))
