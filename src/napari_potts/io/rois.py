"""Writing the outlines of labels for Fiji's ROI Manager, through roifile."""

import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from roifile import ImagejRoi
from scipy import ndimage
from skimage.measure import find_contours


def write_rois(path: Path, frames: Iterable[np.ndarray], is_series: bool) -> None:
    """Write a polygon for each connected component of each label in each plane.

    A polygon encloses the centres of exactly the component's pixels, and any holes.
    """
    with zipfile.ZipFile(path, "w") as archive:
        for time, labels in enumerate(frames):
            planes = labels.reshape(-1, *labels.shape[-2:])
            for depth, plane in enumerate(planes):
                place = {"t": time} if is_series else {}
                place |= {"z": depth} if len(planes) > 1 else {}
                for name, outline in _outlines(plane):
                    name += "".join(f"-{letter}{index + 1}" for letter, index in place.items())
                    roi = ImagejRoi.frompoints(outline, name=name, **place)
                    if len(place) == 1:  # in a plain stack, Fiji goes by the plane's number
                        roi.position = time + depth + 1
                    archive.writestr(f"{name}.roi", roi.tobytes())


def _outlines(plane: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the name and the vertices of each outline, as (x, y) from the corner of the first pixel."""
    names, numbers = np.unique(np.append(0, plane).astype(np.int64), return_inverse=True)
    numbers = numbers[1:].reshape(plane.shape)
    for number, box in enumerate(ndimage.find_objects(numbers), 1):
        mask = ndimage.binary_fill_holes(np.pad(numbers[box] == number, 1))
        corner = np.array([part.start for part in box]) - 0.5
        for piece, contour in enumerate(find_contours(mask, 0.5, fully_connected="high")):
            yield (
                f"{names[number]}{f'.{piece + 1}' if piece else ''}",
                (contour[:-1] + corner)[:, ::-1].astype(np.float32),
            )
