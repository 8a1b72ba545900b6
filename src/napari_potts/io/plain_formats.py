"""Reading formats without microscope metadata: PNG, JPEG and other pictures, and NumPy's .npy and .npz."""

import warnings
from pathlib import Path
from typing import Any

import imagecodecs
import imageio.v3 as imageio
import numpy as np

from napari_potts.io.errors import UnsupportedFile
from napari_potts.io.lazy import LazyArray
from napari_potts.io.metadata import Metadata
from napari_potts.io.series import Series, without_metadata

_PNG_SIGNATURE = b"\x89PNG"
_PNG_DEPTH_AT = 24  # the byte that holds the bits of a sample


def read_picture(path: Path) -> list[Series]:
    """Read a picture, such as a PNG or a JPEG. The frames of an animation get an unnamed axis."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Image size")  # Pillow still refuses sizes that are absurd
        file: Any
        with imageio.imopen(path, "r", plugin="pillow") as file:
            frames = file.properties(index=...).n_images or 1
            is_animated = frames > 1 and path.suffix.lower() not in (".jpg", ".jpeg")  # a JPEG's others are previews
            if _is_16_bit_png(path):  # Pillow would keep only 8 bits of each colour
                data = (imagecodecs.apng_decode if is_animated else imagecodecs.png_decode)(path.read_bytes())
            else:
                mode = "RGB" if file.metadata(index=0)["mode"] == "CMYK" else None
                data = file.read(index=... if is_animated else 0, mode=mode)
    axes = "?YXS" if is_animated else "YXS"
    return [Series([data], Metadata(axes[: data.ndim]))]


def _is_16_bit_png(path: Path) -> bool:
    with path.open("rb") as file:
        header = file.read(_PNG_DEPTH_AT + 1)
    return header.startswith(_PNG_SIGNATURE) and header[-1] == 16


def read_numpy(path: Path) -> list[Series]:
    try:
        loaded = np.load(path, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        if "Python objects" in str(error):
            raise UnsupportedFile("like Cellpose's _seg.npy, it holds Python objects, which can run code") from None
        raise
    if isinstance(loaded, np.ndarray):
        # Mapped anew for each read, since pages that were touched count as the process's memory.
        lazy = LazyArray(loaded.shape, loaded.dtype, 0, lambda _, window: np.load(path, mmap_mode="r")[window])
        return [without_metadata(lazy)]
    with loaded:
        return [without_metadata(array) for array in loaded.values()]
