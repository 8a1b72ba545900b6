"""Telling a damaged TIFF from an odd one. tifffile only logs that a file ends early, and then reads fewer planes."""

import logging
import re
from math import prod
from typing import Any

import numpy as np

from napari_potts.io.errors import FileFault
from napari_potts.model.memory import require_memory

DAMAGED = "it is truncated or damaged"
# Tags without which the pixels or their axes would be misread: the size and coding of a page, its description,
# and where its strips or tiles lie.
_VITAL_TAGS = {256, 257, 258, 259, 262, 270, 273, 277, 278, 279, 284, 317, 322, 323, 324, 325, 339, 347}
MOST_EXPANSION = 8  # single bits are read as bytes


def judge(records: list[logging.LogRecord], has_all_planes: bool) -> list[str]:
    """Raise for damage, and return doubts. With all planes that the header counts, what follows them is no matter."""
    doubts = []
    for record in records:
        message = record.getMessage()
        tag = re.search(r"TiffTag (\d+)", message)
        is_harmless = int(tag[1]) not in _VITAL_TAGS if tag else has_all_planes and "page offset" in message
        if record.levelno >= logging.ERROR and not is_harmless:
            raise FileFault(DAMAGED)
        if re.search("data are zeroed|missing files", message):
            doubts.append(
                "Some planes or positions that the file's header counts are missing. Missing planes are black."
            )
    return doubts[:1]


def check_complete(series: Any) -> None:
    """Raise unless the first and the last plane lie within their files."""
    size = series.keyframe.parent.filehandle.size
    if series.dataoffset is not None and not series.is_multifile:
        is_complete = series.dataoffset + series.nbytes <= size
    else:
        pages = series.keyframe, series.pages[len(series.pages) - 1]
        is_complete = all(
            page is not None
            and max(np.add(page.dataoffsets, page.databytecounts, dtype=float)) <= page.parent.filehandle.size
            for page in pages
        )
        require_memory(
            prod(series.keyframe.chunks) * series.dtype.itemsize, "Its header is damaged, or it must be saved in tiles."
        )
    if not is_complete or (series.keyframe.compression == 1 and series.keyframe.nbytes > MOST_EXPANSION * size):
        raise FileFault(f"{DAMAGED}: its header claims {' × '.join(map(str, series.shape))} pixels in {size:,} bytes")
