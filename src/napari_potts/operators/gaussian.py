"""Gaussian blur."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammainc

from napari_potts.basics.shapes import Shape
from napari_potts.kernels.filtering import filter_separably, filter_with_scipy, gaussian_taps
from napari_potts.operators.base import Operator, Spectrum, as_float, frequencies

LARGEST_SIGMA = 1000  # pixels


class GaussianBlur(Operator):
    """Blur by a Gaussian, exactly as ``scipy.ndimage.gaussian_filter(x, sigma, truncate=3)`` does.

    Parameters
    ----------
    sigma : float or sequence of float
        One standard deviation for all axes, or one for each spatial axis.
    physical : bool, default False
        If true, `sigma` is in the units of the `spacing` given to `solve`; otherwise in pixels.
    border : {"mirror", "unknown"}, default "mirror"
        What lies beyond the image. "mirror": its mirror image. "unknown": more of the specimen, which `solve` estimates
        too. That takes longer, and avoids false objects along the edges of a crowded field.

    Attributes
    ----------
    sigma : numpy.ndarray
        The standard deviations as given, in an array with one axis.
    physical : bool
        Whether `sigma` is in physical units.
    border : {"mirror", "unknown"}
        The border in use.

    Examples
    --------
    Restore a blurred square of 16 × 16 pixels:

    >>> import numpy as np
    >>> import napari_potts as potts
    >>> blur = potts.GaussianBlur(2)
    >>> square = np.pad(np.ones((16, 16)), 12)
    >>> data = np.random.default_rng(0).normal(blur.forward(square), 0.02)
    >>> result = potts.solve(data, operator=blur)
    >>> int((result.image > 0.9).sum())
    256
    """

    keeps_constants = True
    is_local = True
    published_relaxation = 0.35

    def __init__(
        self, sigma: float | Sequence[float], *, physical: bool = False, border: Literal["mirror", "unknown"] = "mirror"
    ) -> None:
        if border not in ("mirror", "unknown"):
            raise ValueError(f"border is {border!r}. A Gaussian takes 'mirror' or 'unknown'.")
        self.border: Literal["mirror", "unknown"] = border
        self.has_unknown_border = border == "unknown"
        self.sigma = np.atleast_1d(np.array(sigma, float))
        self.physical = physical
        limit = np.finfo(float).max if physical else LARGEST_SIGMA
        if self.sigma.ndim > 1 or not self.sigma.size or not ((self.sigma >= 0) & (self.sigma <= limit)).all():
            raise ValueError(
                f"sigma is {sigma!r}. Give one width from 0 to {LARGEST_SIGMA} pixels, or one for each axis."
            )

    def __repr__(self) -> str:
        unit = ", physical=True" if self.physical else ""
        border = ", border='unknown'" if self.has_unknown_border else ""
        return f"GaussianBlur({self.sigma.tolist()}{unit}{border})"

    def forward(self, x: ArrayLike) -> np.ndarray:
        x = as_float(x)
        if x.dtype == np.float64:  # float64 occurs once or twice in a run, which is not worth compiling for
            return filter_with_scipy(x, self._taps(x.shape))
        return filter_separably(x, self._taps(x.shape))

    def adjoint(self, y: ArrayLike) -> np.ndarray:
        return self.forward(y)  # symmetric taps with a mirrored border make a symmetric matrix

    def normal(self, x: np.ndarray, out: np.ndarray) -> None:
        filter_separably(x, [np.convolve(taps, taps) for taps in self._taps(x.shape)], out)

    def image_shape(self, data_shape: Shape) -> Shape:
        self._widths(data_shape)
        return data_shape

    def on_grid(self, spacing: tuple[float, ...] | None) -> Operator:
        if not self.physical:
            return self
        if spacing is None:
            raise ValueError(
                "sigma is in physical units, but the pixel size is unknown. Give spacing, or sigma in pixels."
            )
        lengths = self._widths((2,) * len(spacing))  # any shape without an axis of length one
        return GaussianBlur(np.divide(lengths, spacing).tolist(), border=self.border)

    def squared_norm(self, shape: Shape) -> float:
        return 1.0

    def spectrum(self, shape: Shape) -> Spectrum:
        factors = []
        for omega, taps in zip(frequencies(shape), self._taps(shape), strict=True):
            places = np.arange(len(taps)) - len(taps) // 2
            transfer = (np.cos(np.outer(omega, places)) * taps).sum(axis=1)
            factors.append(transfer**2)
        return Spectrum(reduce(np.multiply.outer, factors), is_exact=True)

    def peak_gain(self, shape: Shape) -> float:
        # One over the share of a Gaussian's light that lies within its half maximum.
        blurred_axes = np.count_nonzero(self.blur_width(shape))
        return float(1 / gammainc(blurred_axes / 2, np.log(2))) if blurred_axes else 1.0

    def blur_width(self, shape: Shape) -> tuple[float, ...]:
        if self.physical:
            raise ValueError("A blur in physical units needs the pixel size. Pass it to solve() together with spacing.")
        return self._widths(shape)

    def _widths(self, shape: Shape) -> tuple[float, ...]:
        """Return σ for each axis of an image. An axis of length one gets 0, and needs no entry in `sigma`."""
        sigma = self.sigma
        long_axes = np.array(shape) > 1
        if len(sigma) not in (1, len(shape), long_axes.sum()):
            raise ValueError(
                f"sigma has {len(sigma)} widths, but the image has {len(shape)} spatial axes. "
                "Give one width, or one for each axis; if an axis holds channels, name it with channel_axis."
            )
        widths = np.zeros(len(shape))
        widths[long_axes] = sigma[long_axes] if len(sigma) == len(shape) else sigma
        return tuple(widths.tolist())

    def _taps(self, shape: Shape) -> list[np.ndarray]:
        return [gaussian_taps(width) for width in self.blur_width(shape)]
