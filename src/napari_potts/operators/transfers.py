"""Three ways to apply a kernel to images of one shape and number type. Kernels have odd sides."""

from collections.abc import Sequence
from math import ceil
from typing import Protocol

import numpy as np
from scipy import fft

from napari_potts.kernels.filtering import filter_by_dct, mirrored
from napari_potts.kernels.pool import for_each, thread_count
from napari_potts.operators.base import frequencies
from napari_potts.shapes import Shape

CACHED_VALUES = 1 << 16  # that are transformed in one task


class Transfer(Protocol):
    """A convolution that is ready to run: it holds the kernel's transform."""

    def forward(self, x: np.ndarray) -> np.ndarray: ...

    def adjoint(self, y: np.ndarray) -> np.ndarray: ...

    def normal(self, x: np.ndarray) -> np.ndarray: ...


class CosineTransfer:
    """A mirrored border, and a kernel that is its own mirror image in each axis. The DCT diagonalises that."""

    def __init__(self, kernel: np.ndarray, shape: Shape, dtype: np.dtype) -> None:
        self._gains = wave_sums(kernel, shape, [np.cos] * len(shape)).astype(dtype)

    def forward(self, x: np.ndarray) -> np.ndarray:
        return filter_by_dct(x, self._gains)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self.forward(y)

    def normal(self, x: np.ndarray) -> np.ndarray:
        return filter_by_dct(x, self._gains**2)


class MirroredTransfer:
    """A mirrored border and any kernel: the image is extended by the kernel's radius, and goes through an FFT."""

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


class EmptyTransfer:
    """Nothing beyond the image. Each axis is padded only when its turn comes, which spares transforming zeros."""

    def __init__(self, kernel: np.ndarray, shape: Shape, dtype: np.dtype) -> None:
        self._shape = shape
        radii = [side // 2 for side in kernel.shape]
        # One radius of padding will do: what wraps round lands in it.
        self._fft_shape = [fft.next_fast_len(n + radius, True) for n, radius in zip(shape, radii, strict=True)]
        padded = np.zeros(self._fft_shape, dtype)
        places = [np.arange(-radius, radius + 1) for radius in radii]
        padded[np.ix_(*places)] = kernel  # its centre at the origin
        gains = fft.rfftn(padded, workers=thread_count())
        #: With the frequencies of the last axis first.
        self._gains = np.ascontiguousarray(np.moveaxis(gains.real if is_even(kernel) else gains, -1, 0))

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self._filter(x, self._gains)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._filter(y, self._gains.conj())

    def normal(self, x: np.ndarray) -> np.ndarray:
        return self.adjoint(self.forward(x))

    def _filter(self, x: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """The last axis goes first and last. Between, each band of its frequencies stays in the cache."""
        shape, padded = self._shape, self._fft_shape
        waves = np.empty((len(gains), *shape[:-1]), np.result_type(x, np.complex64))
        filtered = np.empty(x.shape, x.dtype)
        rows, columns, out = x.reshape(-1, shape[-1]), waves.reshape(len(waves), -1), filtered.reshape(-1, shape[-1])
        row_count = max(CACHED_VALUES // padded[-1], 1)
        band_count = max(CACHED_VALUES // gains[0].size, 1)

        def there(task: int) -> None:
            part = slice(task * row_count, (task + 1) * row_count)
            columns[:, part] = fft.rfft(rows[part], padded[-1]).T

        def across(task: int) -> None:
            part = slice(task * band_count, (task + 1) * band_count)
            band = waves[part]
            for axis in reversed(range(1, x.ndim)):
                band = fft.fft(band, padded[axis - 1], axis, overwrite_x=True)
            band *= gains[part]
            for axis in range(1, x.ndim):
                band = fft.ifft(band, axis=axis, overwrite_x=True)[(slice(None),) * axis + (slice(shape[axis - 1]),)]
            waves[part] = band

        def back(task: int) -> None:
            part = slice(task * row_count, (task + 1) * row_count)
            out[part] = fft.irfft(columns[:, part].T, padded[-1])[:, : shape[-1]]

        for_each(there, ceil(len(rows) / row_count))
        for_each(across, ceil(len(waves) / band_count))
        for_each(back, ceil(len(rows) / row_count))
        return filtered


ROUNDING = 1e-9  # a relative difference that counts as none


def is_even(kernel: np.ndarray) -> bool:
    """Whether the kernel is its own mirror image in each axis."""
    tolerance = ROUNDING * kernel.max()
    return all(np.abs(kernel - np.flip(kernel, axis)).max() <= tolerance for axis in range(kernel.ndim))


def wave_sums(kernel: np.ndarray, shape: Shape, waves: Sequence[np.ufunc]) -> np.ndarray:
    """Σₓ kernel[x]·Πᵢ waveᵢ(ωᵢ·xᵢ) at the frequencies of the DCT."""
    for wave, omega, side in zip(waves, frequencies(shape), kernel.shape, strict=True):
        kernel = np.einsum("x...,xw->...w", kernel, wave(np.outer(np.arange(side) - side // 2, omega)))
    return kernel


def _fold(array: np.ndarray, axis: int, length: int, radius: int) -> np.ndarray:
    """The adjoint of extending an axis by `radius` mirrored samples at each end."""
    array = np.moveaxis(array, axis, 0)
    sources = mirrored(length, radius, radius)
    inside = array[radius : radius + length]
    for place in (*range(radius), *range(radius + length, len(sources))):
        inside[sources[place]] += array[place]
    return np.moveaxis(inside, 0, axis)
