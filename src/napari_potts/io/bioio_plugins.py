"""Any other format, through the bioio plugins that the user has installed."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from napari_potts.io.description import Channel, Description
from napari_potts.io.series import MissingLibrary, Series, library
from napari_potts.io.units import in_micrometres, in_seconds

_ADVICE = (
    "it needs bioio with a plugin for this format. Save it as OME-TIFF, or run: pip install bioio bioio-bioformats"
)


def read_with_bioio(path: Path) -> list[Series]:
    try:
        image = library("bioio").BioImage(path)
    except Exception as error:
        if isinstance(error, MissingLibrary) or type(error).__name__ == "UnsupportedFileFormatError":
            raise MissingLibrary(_ADVICE) from None
        raise
    found = []
    for scene in image.scenes:
        image.set_scene(scene)
        found.append(Series([image.dask_data], _description(image, scene)).squeezed())
    return found


def _description(image: Any, scene: str) -> Description:
    time_step = None
    with suppress(AttributeError, NotImplementedError):  # not every plugin has it
        time_step = in_seconds(image.time_interval.total_seconds(), "s")
    return Description(
        axes="".join(letter if letter in "TCZYXS" else "P" for letter in image.dims.order),
        scale=in_micrometres({a: (side, "µm") for a, side in zip("ZYX", image.physical_pixel_sizes, strict=True)}),
        time_step=time_step,
        # bioio makes up names such as "Channel:0:1".
        channels=tuple(Channel("" if name.startswith("Channel:") else name) for name in map(str, image.channel_names)),
        name=scene,
    )
