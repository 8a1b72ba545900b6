"""What napari makes a layer from, as the reader and the samples give it. Nothing slow is imported."""

from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypedDict

if TYPE_CHECKING:
    import dask.array
    import numpy as np

# Keys of a layer's metadata.
AXES_KEY = "napari_potts_axes"  # the layer's axes as the file names them
IMAGE_METADATA_KEY = "napari_potts_description"
CHANNEL_KEY = "napari_potts_channel"  # an ID that all channel layers of one image share, and the channel's index


class LayerOptions(TypedDict, total=False):
    """These are the keyword arguments of a napari layer."""

    name: str
    metadata: dict[str, Any]
    multiscale: bool
    rgb: bool
    axis_labels: tuple[str, ...]
    scale: list[float]
    units: list[str]
    colormap: str
    blending: str
    contrast_limits: tuple[float, float]


Level: TypeAlias = "np.ndarray | dask.array.Array"
#: What napari makes a layer from: an array or a pyramid of them, keywords, and the kind of layer.
LayerData: TypeAlias = tuple["Level | list[Level]", LayerOptions, Literal["image", "labels"]]
