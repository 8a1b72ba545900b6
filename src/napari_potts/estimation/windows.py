"""Small windows from all over an image, from which its noise is judged."""

from functools import cached_property, reduce

import numpy as np

from napari_potts.model.intensity import sample_indices

SIDE = 3
SAMPLES = 1 << 14
SECOND_DIFFERENCE = np.array([1, -2, 1]) / np.sqrt(6)  # of norm 1, so white noise keeps its variance


def plane_axes(shape: tuple[int, ...]) -> list[int]:
    """The last two axes that have room for a window. Noise is judged in planes, since slices may lie far apart."""
    return [axis for axis, length in enumerate(shape) if length >= SIDE][-2:]


class Windows:
    """Windows of 3 × 3 pixels, or of 3 in a signal. Those with a pixel that is not used are left out."""

    def __init__(self, channel: np.ndarray, is_used: np.ndarray | None = None) -> None:
        axes = plane_axes(channel.shape)
        block = [SIDE if axis in axes else 1 for axis in range(channel.ndim)]
        room = tuple(length - side + 1 for length, side in zip(channel.shape, block, strict=True))
        origins = np.unravel_index(sample_indices(room, SAMPLES), room)
        places = [
            tuple(origin + step for origin, step in zip(origins, steps, strict=True)) for steps in np.ndindex(*block)
        ]
        pixels = np.stack([channel[place] for place in places], axis=1).astype(float)
        if is_used is not None:
            pixels = pixels[np.all([is_used[place] for place in places], axis=0)]
        #: (windows, pixels). An image too small for a window has none.
        self.pixels = pixels if axes else pixels[:0]
        self._ndim = len(axes)

    def __len__(self) -> int:
        return len(self.pixels)

    @property
    def centres(self) -> np.ndarray:
        return self.pixels[:, self.pixels.shape[1] // 2]

    @cached_property
    def means(self) -> np.ndarray:
        return np.asarray(self.pixels.mean(axis=1))

    @cached_property
    def ordered(self) -> np.ndarray:
        """Each window's pixels from the darkest to the brightest."""
        return np.sort(self.pixels, axis=1)

    @property
    def medians(self) -> np.ndarray:
        return self.ordered[:, self.pixels.shape[1] // 2]

    @property
    def details(self) -> np.ndarray:
        """Second differences along both axes. They remove slopes and straight edges, and leave the noise."""
        taps = reduce(np.multiply.outer, [SECOND_DIFFERENCE] * self._ndim).ravel()
        return np.asarray((self.pixels * taps).sum(axis=1))

    @property
    def leads(self) -> np.ndarray:
        """How far each centre lies above all its neighbours, or below all of them; otherwise not positive."""
        return np.asarray(np.maximum(self.centres - self.ordered[:, -2], self.ordered[:, 1] - self.centres))
