"""A layer's array, and what its file says about it."""

from typing import Protocol, TypeAlias, cast

from napari.layers import Image, Labels, Layer
from numpy.typing import ArrayLike

from napari_potts.shapes import Shape

PixelLayer: TypeAlias = Image | Labels


class LayerArray(Protocol):
    """An array of NumPy, Dask, Zarr or the like, which may not be in memory."""

    @property
    def shape(self) -> Shape: ...

    def __getitem__(self, where: tuple[int | slice, ...], /) -> ArrayLike: ...


def level_data(layer: PixelLayer, level: int = 0) -> LayerArray:
    """Still lazy, if the layer is. Converting a multiscale layer's `data` would give its coarsest level."""
    return cast(LayerArray, layer.data[level] if layer.multiscale else layer.data)


def is_rgb(layer: Layer) -> bool:
    """Whether the data ends in an axis of colours, which `layer.ndim` does not count."""
    return isinstance(layer, Image) and layer.rgb
