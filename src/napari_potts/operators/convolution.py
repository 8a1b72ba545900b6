"""Blur by any point spread function."""

from collections.abc import Sequence
from copy import copy
from itertools import product, zip_longest
from math import prod

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, ndimage

from napari_potts.kernels.cosine import filter_by_dct
from napari_potts.kernels.filtering import mirrored
from napari_potts.kernels.pool import thread_count
from napari_potts.operators import psf as psf_tools
from napari_potts.operators.base import Operator, Spectrum, as_float, frequencies
from napari_potts.shapes import Shape

LARGEST_ZOOM = 20  # between the PSF's pixels and the image's; more is taken for a mix-up of units
SAME_SPACING = 1e-3  # a relative difference of pixel sizes that is not worth resampling
ROUNDING = 1e-9  # a relative difference that counts as none
CORE_GROWTH = 3  # pixels round the half maximum; no object that we resolve is as small as a widefield PSF's core
LEAST_PEAK_GAIN = 2.0
HALO = 20  # what is this many times fainter than the peak does not count towards the width
FFT_BYTES = 48  # for each pixel of the padded image, which is held in several arrays at once


class Convolution(Operator):
    """Convolution with a point spread function, with a mirrored border.

    Parameters
    ----------
    psf
        An array with the image's spatial axes, of any size. For one PSF in each channel, pass a list of
        operators to `solve`.
    spacing
        The PSF's pixel size. If it differs from the `spacing` given to `solve`, the PSF is resampled.
    prepare
        Subtract the PSF's background, centre it, and scale it to sum 1. If false, the operator is exactly
        ``scipy.ndimage.convolve(x, psf)``.

    Attributes
    ----------
    psf
        The kernel in use. Its sides are odd, and its centre is its middle pixel.
    """

    is_local = True
    published_relaxation = 0.35

    def __init__(self, psf: ArrayLike, *, spacing: float | Sequence[float] | None = None, prepare: bool = True) -> None:
        given = psf_tools.checked_psf(psf)
        self._spacing = None if spacing is None else _checked_spacing(spacing, given.ndim)
        if prepare:
            self._source = psf_tools.without_background(given)
            self._resample(np.ones(given.ndim))
        else:
            self._source = np.pad(given, [(0, 1 - side % 2) for side in given.shape])
            self._use(self._source)

    def __repr__(self) -> str:
        return f"Convolution(<PSF of shape {self.psf.shape}>)"

    def _resample(self, zoom: np.ndarray) -> None:
        """Use the source PSF, centred, on pixels `zoom` times as many along each axis."""
        psf = psf_tools.trimmed(psf_tools.centred(self._source, zoom))
        self._use(psf / psf.sum())

    def _use(self, psf: np.ndarray) -> None:
        self.psf = psf
        self.keeps_constants = bool(abs(psf.sum() - 1) < ROUNDING)
        # The DCT diagonalises a kernel that is its own mirror image in each axis.
        self._is_even = all(np.abs(psf - np.flip(psf, axis)).max() <= ROUNDING * psf.max() for axis in range(psf.ndim))
        self._transfer: tuple[object, np.ndarray] = None, psf

    def forward(self, x: ArrayLike) -> np.ndarray:
        x = as_float(x)
        transfer = self._transfer_for(x)
        if self._is_even:
            return filter_by_dct(x, transfer)
        padded = x
        for axis, side in enumerate(self._kernel(x.shape).shape):
            padded = padded.take(mirrored(x.shape[axis], side // 2, side // 2), axis)
        return np.ascontiguousarray(self._circular(padded, transfer, x.shape)[self._inside(x.shape)])

    def adjoint(self, y: ArrayLike) -> np.ndarray:
        y = as_float(y)
        if self._is_even:
            return self.forward(y)
        padded = np.zeros(self._fft_shape(y.shape), y.dtype)
        padded[self._inside(y.shape)] = y
        spread = self._circular(padded, self._transfer_for(y).conj(), y.shape)
        for axis, side in enumerate(self._kernel(y.shape).shape):
            spread = _fold(spread, axis, y.shape[axis], side // 2)
        return np.ascontiguousarray(spread)

    def normal(self, x: np.ndarray, out: np.ndarray) -> None:
        if self._is_even:
            out[...] = filter_by_dct(x, self._transfer_for(x) ** 2)
        else:
            super().normal(x, out)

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
        return resampled

    def squared_norm(self, shape: Shape) -> float:
        if self._is_even:
            return float(self.spectrum(shape)[0].max())
        # ‖A‖² ≤ ‖|A|‖₁·‖|A|‖∞. The mirror counts some border pixels more than once, so this is above 1.
        if self.psf.min() >= 0:
            return float(self.psf.sum() * self.adjoint(np.ones(shape)).max())
        return super().squared_norm(shape)

    def spectrum(self, shape: Shape) -> Spectrum:
        if self._is_even:
            return Spectrum(_waves(self._kernel(shape), shape, [np.cos] * len(shape)) ** 2, is_exact=True)
        # The mean of |transfer function|² over the mirror images of each frequency.
        parts = (
            _waves(self._kernel(shape), shape, waves) ** 2 for waves in product((np.cos, np.sin), repeat=len(shape))
        )
        return Spectrum(np.asarray(sum(parts)), is_exact=False)

    def peak_gain(self, shape: Shape) -> float:
        core = ndimage.binary_dilation(self.psf >= self.psf.max() / 2, iterations=CORE_GROWTH)
        return max(float(np.abs(self.psf).sum() / self.psf[core].clip(0).sum()), LEAST_PEAK_GAIN)

    def blur_width(self, shape: Shape) -> tuple[float, ...]:
        kernel = self._kernel(shape)
        core = np.where(kernel >= kernel.max() / HALO, kernel, 0)
        return tuple(_spread(core, axis) for axis in range(core.ndim))

    def reach(self, shape: Shape) -> tuple[int, ...]:
        return tuple(side // 2 for side in self._kernel(shape).shape)

    def point_spread(self, shape: Shape) -> np.ndarray:
        return self.psf

    def working_bytes(self, shape: Shape) -> int:
        sides = self.psf.shape[-len(shape) :]
        return FFT_BYTES * prod(length + side for length, side in zip_longest(shape[::-1], sides[::-1], fillvalue=0))

    def _kernel(self, shape: Shape) -> np.ndarray:
        """The PSF with one axis for each of the image's; axes of length one may be missing or extra."""
        psf = self.psf
        while psf.ndim > len(shape) and psf.shape[0] == 1:
            psf = psf[0]
        if psf.ndim == len(shape):
            return psf
        if psf.ndim == sum(length > 1 for length in shape):
            return np.expand_dims(psf, [axis for axis, length in enumerate(shape) if length == 1])
        raise ValueError(
            f"The PSF has {psf.ndim} dimensions, but the image has {len(shape)} spatial dimensions {shape}. "
            "Use a PSF with the image's dimensions; if an axis of the image holds channels, name it with channel_axis."
        )

    def _fft_shape(self, shape: Shape) -> Shape:
        """Large enough that nothing wraps round."""
        return tuple(
            fft.next_fast_len(n + side - 1, True) for n, side in zip(shape, self._kernel(shape).shape, strict=True)
        )

    def _inside(self, shape: Shape) -> tuple[slice, ...]:
        """Where the image lies after a circular convolution of its mirrored extension."""
        return tuple(slice(side - 1, side - 1 + n) for n, side in zip(shape, self._kernel(shape).shape, strict=True))

    def _circular(self, padded: np.ndarray, transfer: np.ndarray, shape: Shape) -> np.ndarray:
        size = self._fft_shape(shape)
        coefficients = fft.rfftn(padded, size, workers=thread_count())
        coefficients *= transfer
        return np.asarray(fft.irfftn(coefficients, size, overwrite_x=True, workers=thread_count()))

    def _transfer_for(self, x: np.ndarray) -> np.ndarray:
        """The kernel's transform for images like x. The last one is remembered."""
        key, transfer = self._transfer
        if key != (x.shape, x.dtype):
            kernel = self._kernel(x.shape)
            if self._is_even:
                transfer = _waves(kernel, x.shape, [np.cos] * x.ndim).astype(x.dtype)
            else:
                transfer = fft.rfftn(kernel.astype(x.dtype), self._fft_shape(x.shape), workers=thread_count())
            self._transfer = (x.shape, x.dtype), transfer
        return transfer


def _checked_spacing(spacing: float | Sequence[float], ndim: int) -> np.ndarray:
    sides = np.atleast_1d(np.array(spacing, float))
    if sides.shape not in ((1,), (ndim,)) or not np.isfinite(sides).all() or sides.min() <= 0:
        raise ValueError(f"The PSF's spacing is {spacing!r}. Give one positive size for each of its {ndim} axes.")
    return sides


def _spread(kernel: np.ndarray, axis: int) -> float:
    """The standard deviation of a kernel's light along an axis."""
    profile = np.moveaxis(kernel, axis, 0).reshape(kernel.shape[axis], -1).sum(axis=1)
    return float(np.sqrt(np.cov(np.arange(len(profile)), aweights=profile, ddof=0)))


def _waves(kernel: np.ndarray, shape: Shape, waves: Sequence[np.ufunc]) -> np.ndarray:
    """Σₓ kernel[x]·Πᵢ waveᵢ(ωᵢ·xᵢ) at the frequencies of the DCT."""
    for wave, omega, side in zip(waves, frequencies(shape), kernel.shape, strict=True):
        kernel = np.einsum("x...,xw->...w", kernel, wave(np.outer(np.arange(side) - side // 2, omega)))
    return kernel


def _fold(array: np.ndarray, axis: int, length: int, radius: int) -> np.ndarray:
    """The adjoint of extending an axis by `radius` mirrored samples at each end."""
    array, index = np.moveaxis(array, axis, 0), mirrored(length, radius, radius)
    inside = array[radius : radius + length]
    for place in (*range(radius), *range(radius + length, len(index))):
        inside[index[place]] += array[place]
    return np.moveaxis(inside, 0, axis)
