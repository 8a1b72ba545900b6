"""Reading any other format, through the bioio plugins that the user has installed."""

from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from napari_potts.io.errors import MissingLibrary, library
from napari_potts.io.metadata import Channel, Metadata, in_micrometres, in_seconds
from napari_potts.io.ome_xml import describe_ome
from napari_potts.io.series import Series

_NEEDED = "unless it is saved as OME-TIFF, it needs bioio with a plugin for this format"


def read_with_bioio(path: Path) -> list[Series]:
    try:
        image = library("bioio").BioImage(path)
    except Exception as error:
        if isinstance(error, MissingLibrary) or type(error).__name__ == "UnsupportedFileFormatError":
            raise MissingLibrary(_NEEDED, "bioio bioio-bioformats") from None
        raise
    found = []
    for scene, stated in zip(image.scenes, _from_ome(image), strict=True):
        image.set_scene(scene)
        own = _metadata(image, scene)
        found.append(Series([image.dask_data], stated.completed(own)).with_first_axes(own.axes).squeezed())
    return found


def _from_ome(image: Any) -> list[Metadata]:
    """Return the metadata of each scene, which is empty unless the plugin offers OME-XML."""
    with suppress(AttributeError, NotImplementedError):
        root = ElementTree.fromstring(image.ome_metadata.to_xml())
        stated = describe_ome(root, root.findall("./{*}Image"))
        if len(stated) == len(image.scenes):
            return stated
    return [Metadata()] * len(image.scenes)


def _metadata(image: Any, scene: str) -> Metadata:
    time_step = None
    with suppress(AttributeError, NotImplementedError):  # not every plugin has it
        time_step = in_seconds(image.time_interval.total_seconds(), "s")
    # bioio makes up names such as "Channel:0:1".
    names = ["" if name.startswith("Channel:") else name for name in map(str, image.channel_names)]
    return Metadata(
        axes="".join(letter if letter in "TCZYXS" else "P" for letter in image.dims.order),
        scale=in_micrometres({a: (size, "µm") for a, size in zip("ZYX", image.physical_pixel_sizes, strict=True)}),
        time_step=time_step,
        channels=tuple(map(Channel.stated, names)),
        name=scene,
    )
