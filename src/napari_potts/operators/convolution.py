"""Blur by any point spread function."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from itertools import product, zip_longest
from math import prod
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from napari_potts.basics.shapes import Shape
from napari_potts.operators import psf as psf_tools
from napari_potts.operators.base import Operator, Spectrum, as_float
from napari_potts.operators.beads import inspect_bead
from napari_potts.operators.fourier_filters import (
    ROUNDING,
    CosineFilter,
    FourierFilter,
    MirrorPaddedFilter,
    ZeroPaddedFilter,
    is_even,
    trigonometric_sums,
)

Border = Literal["mirror", "empty", "unknown", "auto"]
LARGEST_ZOOM = 20  # the ratio of the PSF's pixel size to the image's; a larger one suggests a mix-up of units
SAME_SPACING = 1e-3  # a relative difference of pixel sizes that is not worth resampling
DEEP_ENOUGH = 1.5  # times the stack's depth; such a PSF reaches both ends from anywhere in the middle half
FFT_BYTES = 48  # for each pixel of the padded image, which is held in several arrays at once


class Convolution(Operator):
    """Blur by convolution with a measured or computed point spread function (PSF).

    Parameters
    ----------
    psf : array_like
        The PSF, with the image's spatial axes and of any size. For one PSF in each channel, pass a list of
        operators to `solve`.
    spacing : float or sequence of float, optional
        The PSF's pixel size. If it differs from the `spacing` given to `solve`, the PSF is resampled.
    prepare : bool, default True
        Treat the PSF as the image of a bead: remove hot pixels and the background, average several beads, centre it,
        and scale it to sum 1. `solve` warns of any defect that was found. If false, the operator is exactly
        ``scipy.ndimage.convolve(x, psf)``, with ``mode="constant"`` for an empty border.
    border : {"mirror", "empty", "unknown", "auto"}, optional
        What lies beyond the image. "mirror", the default: its mirror image. "empty": nothing, as for a specimen that
        ends within a widefield stack. "unknown": more of the specimen, which `solve` estimates too. "auto": "empty" if
        the PSF has much out-of-focus light, and else "mirror".

    Attributes
    ----------
    psf : numpy.ndarray
        The kernel in use. It has an odd length along each axis, and its centre is its middle pixel.
    border : {"mirror", "empty", "unknown"}
        The border in use.

    Examples
    --------
    Restore a square of 16 × 16 pixels that was blurred by a box:

    >>> import numpy as np
    >>> import napari_potts as potts
    >>> blur = potts.Convolution(np.ones((5, 5)))
    >>> square = np.pad(np.ones((16, 16)), 12)
    >>> data = np.random.default_rng(0).normal(blur.forward(square), 0.02)
    >>> result = potts.solve(data, operator=blur)
    >>> int((result.image > 0.9).sum())
    256
    """

    is_local = True
    published_relaxation = 0.35

    def __init__(
        self,
        psf: ArrayLike,
        *,
        spacing: float | Sequence[float] | None = None,
        prepare: bool = True,
        border: Border | None = None,
    ) -> None:
        given = psf_tools.checked_psf(psf)
        if border is not None and border not in get_args(Border):
            raise ValueError(f"border is {border!r}. Choose 'mirror', 'empty', 'unknown' or 'auto'.")
        self._spacing = None if spacing is None else _checked_spacing(spacing, given.ndim)
        self._asked_border = border
        self._bead_warnings: list[str] = []
        if prepare:
            self._source, self._bead_warnings, position = inspect_bead(given)
            self.bead_place = given.shape, position
            self._resample(np.ones(given.ndim))
        else:
            self._source = np.pad(given, [(0, 1 - side % 2) for side in given.shape])
            self._use(self._source)

    def __repr__(self) -> str:
        border = "" if self.border == "mirror" else f", border={self.border!r}"
        return f"Convolution(<PSF of shape {self.psf.shape}>{border})"

    def _resample(self, zoom: np.ndarray) -> None:
        """Set the kernel to the source PSF, centred and resampled to `zoom` times as many pixels along each axis."""
        psf = psf_tools.trimmed(psf_tools.centred(self._source, zoom))
        self._use(psf / psf.sum())

    def _use(self, psf: np.ndarray) -> None:
        """Set the kernel, and the operator's attributes that follow from it."""
        self.psf = psf
        self._has_widefield_psf = psf_tools.is_widefield(psf)
        is_empty = self._asked_border == "empty" or (self._asked_border == "auto" and self._has_widefield_psf)
        self.has_unknown_border = self._asked_border == "unknown"
        self.border = "empty" if is_empty else "unknown" if self.has_unknown_border else "mirror"
        self.keeps_constants = not is_empty and bool(abs(psf.sum() - 1) < ROUNDING)
        self.loses_light = is_empty and bool(psf.sum() > 0)
        self.is_widefield = self.loses_light and self._has_widefield_psf
        self._is_even = is_even(psf)
        self._last_filter: tuple[Shape, np.dtype, FourierFilter] | None = None

    def forward(self, x: ArrayLike) -> np.ndarray:
        x = as_float(x)
        return self._filter(x).forward(x)

    def adjoint(self, y: ArrayLike) -> np.ndarray:
        y = as_float(y)
        return self._filter(y).adjoint(y)

    def normal(self, x: np.ndarray, out: np.ndarray) -> None:
        out[...] = self._filter(x).normal(x)

    def image_shape(self, data_shape: Shape) -> Shape:
        self._kernel(data_shape)
        return data_shape

    def on_grid(self, spacing: tuple[float, ...] | None) -> Operator:
        if self._spacing is None or spacing is None or len(spacing) < self.psf.ndim:
            return self
        zoom = self._spacing / spacing[-self.psf.ndim :]
        if np.allclose(zoom, 1, atol=SAME_SPACING):
            return self
        if zoom.max() > LARGEST_ZOOM or zoom.min() < 1 / LARGEST_ZOOM**2:
            raise ValueError(
                f"The PSF's pixel size {self._spacing.tolist()} is far from the image's {list(spacing)}. "
                "Give both in the same unit."
            )
        resampled = copy(self)
        resampled._spacing = None
        resampled._resample(zoom)
        if self.bead_place:
            resampled.bead_place = self.bead_place[0], self.bead_place[1] * zoom
        return resampled

    def warnings(self, shape: Shape) -> list[str]:
        warnings = list(self._bead_warnings)
        if self._has_widefield_psf and self._asked_border is None:
            warnings.append(
                "The PSF has much out-of-focus light, so the mirrored border adds light that is not there, and objects "
                "come out too large. Pass border='empty', or border='mirror' if the specimen goes on beyond the stack."
            )
        if self.is_widefield and len(self.psf) < DEEP_ENOUGH * shape[-3]:
            warnings.append(
                f"The PSF is {len(self.psf)} planes deep and the stack {shape[-3]}, so distant out-of-focus light "
                "will be mistaken for objects. Use a PSF that is twice as deep as the stack."
            )
        return warnings

    def squared_norm(self, shape: Shape) -> float:
        if self._is_diagonal:
            return float(self.spectrum(shape).eigenvalues.max())
        if self.psf.min() < 0:
            return super().squared_norm(shape)
        # Schur's test: ‖A‖² is at most the largest sum of a row times the largest sum of a column.
        if self.border == "empty":
            return float(self._largest_sum(shape) ** 2)
        return float(self.psf.sum() * self.adjoint(np.ones(shape)).max())  # the mirror counts some pixels twice

    def _largest_sum(self, shape: Shape) -> float:
        """Return the largest sum of the kernel within a window of this shape."""
        sums = self._kernel(shape)
        for axis, length in enumerate(shape):
            totals = np.moveaxis(sums, axis, 0).cumsum(axis=0)
            totals[length:] -= totals[:-length].copy()
            sums = np.moveaxis(totals[min(length, len(totals)) - 1 :], 0, axis)
        return float(sums.max())

    def spectrum(self, shape: Shape) -> Spectrum:
        kernel = self._kernel(shape)
        if self._is_even:
            return Spectrum(trigonometric_sums(kernel, shape, [np.cos] * len(shape)) ** 2, is_exact=self._is_diagonal)
        # The mean of |transfer function|² over the mirror images of each frequency.
        parts = (
            trigonometric_sums(kernel, shape, functions) ** 2
            for functions in product((np.cos, np.sin), repeat=len(shape))
        )
        return Spectrum(np.asarray(sum(parts)), is_exact=False)

    def peak_gain(self, shape: Shape) -> float:
        kernel = self._kernel(shape)
        # An unprepared kernel may also dim the image as a whole.
        dimming = 1 / self.psf.sum() if self.loses_light else 1.0
        return psf_tools.peak_gain(kernel) * float(dimming)

    def blur_width(self, shape: Shape) -> tuple[float, ...]:
        return psf_tools.core_widths(self._kernel(shape))

    def reach(self, shape: Shape) -> tuple[int, ...]:
        return tuple(side // 2 for side in self._kernel(shape).shape)

    def point_spread(self, shape: Shape) -> np.ndarray:
        return self.psf

    def working_bytes(self, shape: Shape) -> int:
        padding = self.reach(shape) if self.border == "empty" else self.psf.shape[-len(shape) :]
        return FFT_BYTES * prod(length + more for length, more in zip_longest(shape[::-1], padding[::-1], fillvalue=0))

    @property
    def _is_diagonal(self) -> bool:
        """Return whether the operator is diagonal in the DCT-II basis."""
        return self._is_even and self.border != "empty"

    def _kernel(self, shape: Shape) -> np.ndarray:
        """Return the PSF with one axis for each of the image's. Axes of length one are added or dropped as needed."""
        psf = self.psf
        while psf.ndim > len(shape) and psf.shape[0] == 1:
            psf = psf[0]
        if psf.ndim != len(shape):
            if psf.ndim != sum(length > 1 for length in shape):
                raise ValueError(
                    f"The PSF has {psf.ndim} dimensions, but the image has {len(shape)} spatial dimensions {shape}. "
                    "Use a PSF with the image's dimensions; if an axis of the image holds channels, name it with "
                    "channel_axis."
                )
            psf = np.expand_dims(psf, tuple(axis for axis, length in enumerate(shape) if length == 1))
        if self.border == "empty":  # no light goes further than from one end of the image to the other
            return psf_tools.cropped(psf, [length - 1 for length in shape])
        return psf

    def _filter(self, x: np.ndarray) -> FourierFilter:
        """Return the filter for images with the shape and number type of `x`. The last filter is cached."""
        last = self._last_filter
        if last is not None and last[:2] == (x.shape, x.dtype):
            return last[2]
        self._last_filter = last = None  # before the next is built
        kernel = self._kernel(x.shape)
        fourier_filter: FourierFilter
        if self.border == "empty":
            fourier_filter = ZeroPaddedFilter(kernel, x.shape, x.dtype)
        elif self._is_even:
            fourier_filter = CosineFilter(kernel, x.shape, x.dtype)
        else:
            fourier_filter = MirrorPaddedFilter(kernel, x.shape, x.dtype)
        self._last_filter = x.shape, x.dtype, fourier_filter
        return fourier_filter


def _checked_spacing(spacing: float | Sequence[float], ndim: int) -> np.ndarray:
    sizes = np.atleast_1d(np.array(spacing, float))
    if sizes.shape not in ((1,), (ndim,)) or not np.isfinite(sizes).all() or sizes.min() <= 0:
        raise ValueError(f"The PSF's spacing is {spacing!r}. Give one positive size for each of its {ndim} axes.")
    return sizes
