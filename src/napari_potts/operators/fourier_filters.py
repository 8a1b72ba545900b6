"""Convolution by the DCT or the FFT, for images of one shape and number type. Kernels have odd lengths."""

from collections.abc import Sequence
from math import ceil
from typing import Protocol

import numpy as np
from scipy import fft

from napari_potts.basics.shapes import Shape
from napari_potts.kernels.filtering import filter_by_dct, mirrored
from napari_potts.kernels.pool import for_each, thread_count
from napari_potts.operators.base import frequencies

CACHED_VALUES = 1 << 16  # values that one task transforms, few enough for the processor's cache
ROUNDING = 1e-9  # a relative difference that counts as none


class FourierFilter(Protocol):
    """A Fourier filter applies a convolution by multiplying with the kernel's precomputed transform."""

    def forward(self, x: np.ndarray) -> np.ndarray: ...

    def adjoint(self, y: np.ndarray) -> np.ndarray: ...

    def normal(self, x: np.ndarray) -> np.ndarray: ...


class CosineFilter:
    """This filter has a mirrored border and a kernel that is symmetric along each axis.

    The DCT-II diagonalises such a convolution (Ng, Chan and Tang 1999, doi:10.1137/S1064827598341384).
    """

    def __init__(self, kernel: np.ndarray, shape: Shape, dtype: np.dtype) -> None:
        self._gains = trigonometric_sums(kernel, shape, [np.cos] * len(shape)).astype(dtype)

    def forward(self, x: np.ndarray) -> np.ndarray:
        return filter_by_dct(x, self._gains)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self.forward(y)

    def normal(self, x: np.ndarray) -> np.ndarray:
        return filter_by_dct(x, self._gains**2)


class MirrorPaddedFilter:
    """This filter has a mirrored border and any kernel. It pads the image by the kernel's radius, and uses the FFT."""

    def __init__(self, kernel: np.ndarray, shape: Shape, dtype: np.dtype) -> None:
        self._radii = [side // 2 for side in kernel.shape]
        sizes = list(zip(shape, self._radii, strict=True))
        self._fft_shape = tuple(fft.next_fast_len(length + 2 * radius, True) for length, radius in sizes)
        #: Where the image lies after a circular convolution of its extension.
        self._inside = tuple(slice(2 * radius, 2 * radius + length) for length, radius in sizes)
        self._gains = fft.rfftn(kernel.astype(dtype), self._fft_shape, workers=thread_count())

    def forward(self, x: np.ndarray) -> np.ndarray:
        for axis, radius in enumerate(self._radii):
            x = x.take(mirrored(x.shape[axis], radius, radius), axis)
        return np.ascontiguousarray(self._circular(x, self._gains)[self._inside])

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        padded = np.zeros(self._fft_shape, y.dtype)
        padded[self._inside] = y
        spread = self._circular(padded, self._gains.conj())
        for axis, radius in enumerate(self._radii):
            spread = _fold(spread, axis, y.shape[axis], radius)
        return np.ascontiguousarray(spread)

    def normal(self, x: np.ndarray) -> np.ndarray:
        return self.adjoint(self.forward(x))

    def _circular(self, padded: np.ndarray, gains: np.ndarray) -> np.ndarray:
        coefficients = fft.rfftn(padded, self._fft_shape, workers=thread_count())
        coefficients *= gains
        return np.asarray(fft.irfftn(coefficients, self._fft_shape, overwrite_x=True, workers=thread_count()))


class ZeroPaddedFilter:
    """This filter has zeros beyond the image. It pads each axis just before its FFT, to avoid transforming zeros."""

    def __init__(self, kernel: np.ndarray, shape: Shape, dtype: np.dtype) -> None:
        self._shape = shape
        radii = [side // 2 for side in kernel.shape]
        # One radius of padding will do: the circular convolution wraps around into the padding only.
        self._fft_shape = [fft.next_fast_len(n + radius, True) for n, radius in zip(shape, radii, strict=True)]
        padded = np.zeros(self._fft_shape, dtype)
        places = [np.arange(-radius, radius + 1) for radius in radii]
        padded[np.ix_(*places)] = kernel  # its centre at the origin
        gains = fft.rfftn(padded, workers=thread_count())
        del padded  # it is several times the image's size, like the gains and their copy
        #: The transfer function, with the frequencies of the last axis first.
        self._gains = np.ascontiguousarray(np.moveaxis(gains.real if is_even(kernel) else gains, -1, 0))

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self._filter(x, self._gains)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._filter(y, self._gains.conj())

    def normal(self, x: np.ndarray) -> np.ndarray:
        return self.adjoint(self.forward(x))

    def _filter(self, x: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """Transform the last axis, filter each band of its frequencies within the cache, and transform back."""
        shape, padded = self._shape, self._fft_shape
        spectra = np.empty((len(gains), *shape[:-1]), np.result_type(x, np.complex64))
        filtered = np.empty(x.shape, x.dtype)
        rows = x.reshape(-1, shape[-1])
        columns = spectra.reshape(len(spectra), -1)
        out = filtered.reshape(-1, shape[-1])
        row_count = max(CACHED_VALUES // padded[-1], 1)
        band_count = max(CACHED_VALUES // gains[0].size, 1)

        def transform_rows(task: int) -> None:
            part = slice(task * row_count, (task + 1) * row_count)
            columns[:, part] = fft.rfft(rows[part], padded[-1]).T

        def filter_bands(task: int) -> None:
            part = slice(task * band_count, (task + 1) * band_count)
            band = spectra[part]
            for axis in reversed(range(1, x.ndim)):
                band = fft.fft(band, padded[axis - 1], axis, overwrite_x=True)
            band *= gains[part]
            for axis in range(1, x.ndim):
                band = fft.ifft(band, axis=axis, overwrite_x=True)[(slice(None),) * axis + (slice(shape[axis - 1]),)]
            spectra[part] = band

        def invert_rows(task: int) -> None:
            part = slice(task * row_count, (task + 1) * row_count)
            out[part] = fft.irfft(columns[:, part].T, padded[-1])[:, : shape[-1]]

        for_each(transform_rows, ceil(len(rows) / row_count))
        for_each(filter_bands, ceil(len(spectra) / band_count))
        for_each(invert_rows, ceil(len(rows) / row_count))
        return filtered


def is_even(kernel: np.ndarray) -> bool:
    """Return whether the kernel is symmetric along each axis."""
    tolerance = ROUNDING * kernel.max()
    return all(np.abs(kernel - np.flip(kernel, axis)).max() <= tolerance for axis in range(kernel.ndim))


def trigonometric_sums(kernel: np.ndarray, shape: Shape, functions: Sequence[np.ufunc]) -> np.ndarray:
    """Return Σₓ kernel[x]·Πᵢ fᵢ(ωᵢ·xᵢ) at the DCT's frequencies ω, where `functions` has fᵢ, sine or cosine."""
    for function, omega, side in zip(functions, frequencies(shape), kernel.shape, strict=True):
        kernel = np.einsum("x...,xw->...w", kernel, function(np.outer(np.arange(side) - side // 2, omega)))
    return kernel


def _fold(array: np.ndarray, axis: int, length: int, radius: int) -> np.ndarray:
    """Apply the adjoint of padding an axis with `radius` mirrored samples at each end."""
    array = np.moveaxis(array, axis, 0)
    sources = mirrored(length, radius, radius)
    inside = array[radius : radius + length]
    for place in (*range(radius), *range(radius + length, len(sources))):
        inside[sources[place]] += array[place]
    return np.moveaxis(inside, 0, axis)
