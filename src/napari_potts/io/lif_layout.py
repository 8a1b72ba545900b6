"""Where the pixels of a LIF image lie in its block of memory.

The XML states a step in bytes for each axis, and a start for each channel. liffile derives a shape from those and
ignores them afterwards, which fails if rows or planes are padded.
"""

from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from napari_potts.basics.shapes import Shape

EMISSION, EXCITATION = "λ", "Λ"
_AXES = {"1": "X", "2": "Y", "3": "Z", "4": "T", "5": EMISSION, "9": EXCITATION}  # any other is a position
_RED_GREEN_BLUE = ["1", "2", "3"]  # the tags of a colour camera's channels


class Dimension(NamedTuple):
    """A dimension is an axis of an image other than its channels. `places` are its coordinates, in `unit`."""

    letter: str
    places: np.ndarray
    unit: str | None
    byte_step: int


def dimensions(image: Element) -> list[Dimension]:
    """Return the dimensions that are longer than one, the fastest last."""
    found = []
    for each in image.iterfind("./Data/Image/ImageDescription/Dimensions/DimensionDescription"):
        origin, length = float(each.get("Origin", 0)), float(each.get("Length", 0))
        places = np.linspace(origin, origin + length, int(each.attrib["NumberOfElements"]))
        letter = _AXES.get(each.attrib["DimID"], "P")
        if len(places) > 1:
            found.append(Dimension(letter, places, each.get("Unit"), int(each.attrib["BytesInc"])))
    return sorted(found, key=lambda dimension: dimension.byte_step, reverse=True)


def channel_descriptions(image: Element) -> list[Element]:
    """Return the description of each channel or colour, in the order in which they are stored."""
    descriptions = image.findall("./Data/Image/ImageDescription/Channels/ChannelDescription")
    return sorted(descriptions, key=lambda each: int(each.attrib["BytesInc"]))


class Layout:
    """A layout places the planes of an image whose last dimensions are Y and X.

    Attributes
    ----------
    axes
        The letters of the axes along which the planes lie.
    starts
        The first byte of each plane, along those axes.
    plane_shape, plane_bytes
        A plane's rows, columns and any colours, and the bytes from its first pixel to the end of its last.
    has_two_channel_axes
        Whether several detectors recorded each of several stacks, one stack after the other.
    """

    def __init__(self, image: Element, dtype: np.dtype) -> None:
        *further, rows, columns = dimensions(image)
        descriptions = channel_descriptions(image)
        offsets = np.array([int(each.attrib["BytesInc"]) for each in descriptions])
        colours = int((offsets - offsets[0] < columns.byte_step).sum())  # those that lie within one pixel
        tags = [each.get("ChannelTag", "") for each in descriptions[:colours]]
        self._red_first = np.argsort(tags) if sorted(tags) == _RED_GREEN_BLUE else np.arange(colours)
        self._dtype = dtype
        self._shape = len(rows.places), len(columns.places), colours
        self._strides = rows.byte_step, columns.byte_step, dtype.itemsize
        self.plane_shape: Shape = self._shape if colours > 1 else self._shape[:2]
        self.plane_bytes = int(np.dot(np.subtract(self._shape, 1), self._strides)) + dtype.itemsize

        channel_starts = offsets[::colours] - offsets[0]
        steps = [(each.letter, np.arange(len(each.places)) * each.byte_step) for each in further]
        if len(channel_starts) > 1:
            slower_count = sum(each.byte_step > channel_starts[-1] for each in further)
            steps.insert(slower_count, ("C", channel_starts))
        self.axes = "".join(letter for letter, _ in steps)
        self.starts = np.asarray(offsets[0] + sum(np.ix_(*(starts for _, starts in steps))))
        self.has_two_channel_axes = len(channel_starts) > 1 and any(
            channel_starts[1] < each.byte_step < channel_starts[-1] for each in further
        )

    def plane(self, stored: bytes) -> np.ndarray:
        """Return a plane from its `plane_bytes`, without padding and with red first."""
        pixels = np.ndarray(self._shape, self._dtype, stored, strides=self._strides)
        return pixels[..., self._red_first] if len(self._red_first) > 1 else pixels[..., 0]
