"""PNG, JPEG and other everyday formats."""

import warnings
from pathlib import Path
from typing import Any

import imagecodecs
import imageio.v3 as imageio

from napari_potts.io.metadata import Metadata
from napari_potts.io.series import Series

_PNG_SIGNATURE = b"\x89PNG"
_PNG_DEPTH_AT = 24  # the byte that holds the bits of a sample


def read_picture(path: Path) -> list[Series]:
    """The frames of an animation get an unnamed axis."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Image size")  # Pillow still refuses sizes that are absurd
        file: Any
        with imageio.imopen(path, "r", plugin="pillow") as file:
            frames = file.properties(index=...).n_images or 1
            is_animated = frames > 1 and path.suffix.lower() not in (".jpg", ".jpeg")  # whose others are previews
            if _is_deep_png(path):  # Pillow would keep only 8 bits of each colour
                data = (imagecodecs.apng_decode if is_animated else imagecodecs.png_decode)(path.read_bytes())
            else:
                mode = "RGB" if file.metadata(index=0)["mode"] == "CMYK" else None
                data = file.read(index=... if is_animated else 0, mode=mode)
    axes = "?YXS" if is_animated else "YXS"
    return [Series([data], Metadata(axes[: data.ndim]))]


def _is_deep_png(path: Path) -> bool:
    with path.open("rb") as file:
        header = file.read(_PNG_DEPTH_AT + 1)
    return header.startswith(_PNG_SIGNATURE) and header[-1] == 16
