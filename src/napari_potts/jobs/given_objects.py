"""Taking the objects from another program's labels: finding an image's file by a pattern, and reading it."""

import glob
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy import ndimage

from napari_potts.basics.shapes import Region, Shape, shape_of
from napari_potts.io.endings import stem_of
from napari_potts.io.stack import Frame, Stack
from napari_potts.jobs.auxiliary import stacks_like

STEM = "*"  # stands for the image's stem in a pattern
HIGHEST_LABEL = 1 << 24  # tables are indexed by label, so higher numbers would take gigabytes
_SEPARATORS = "-_ "


def stems_of(files: Sequence[Path]) -> list[str]:
    """Return the names that an image goes by: the words that its files' stems share, and then each of those stems."""
    stems = [stem_of(path) for path in files]
    words = [re.findall(f"[{_SEPARATORS}]*[^{_SEPARATORS}]+", stem) for stem in stems]
    shared = "".join(each[0] for each in zip(*words, strict=False) if len(set(each)) == 1).strip(_SEPARATORS)
    return list(dict.fromkeys(filter(None, [shared, *stems])))


def pattern_of(labels_file: Path, image_files: Sequence[Path]) -> str:
    """Return the path of an image's labels with `STEM` for the image's name, if they are named after it."""
    stem = next((each for each in stems_of(image_files) if each in labels_file.name), None)
    name = labels_file.name if stem is None else labels_file.name.replace(stem, STEM, 1)
    return str(labels_file.absolute().with_name(name))


def fits(pattern: str, path: Path) -> bool:
    """Return whether a file is one of those that a pattern describes."""
    return path.match(STEM.join(map(glob.escape, pattern.split(STEM))))


def file_for(pattern: str, image_files: Sequence[Path], known_as: Sequence[str] = ()) -> Path:
    """Return the file of an image's labels. The stems that it is `known_as` are tried before those of its files."""
    first_choices, others = (
        [Path(pattern.replace(STEM, stem)) for stem in stems] for stems in (known_as, stems_of(image_files))
    )
    found = [path for path in first_choices if path.exists()][:1]
    found = found or [path for path in dict.fromkeys(others or [Path(pattern)]) if path.exists()]
    if not found:
        wanted = [*first_choices, *others, pattern][0]
        raise ValueError(f"Its labels {wanted} do not exist. Make them, or choose others (--labels).")
    if len(found) > 1:
        raise ValueError(
            f"Both {found[0].name} and {found[1].name} could be its labels. Put what tells them apart into the "
            "pattern (--labels)."
        )
    return found[0]


def read_objects(path: Path, images: list[Stack]) -> list[Stack]:
    """Read the labels for each of a file's positions. Axes without names are matched to the image's."""
    stacks = stacks_like(path, images)
    if len(stacks) != len(images):
        raise ValueError(
            f"{path.name} has {len(stacks)} positions, and the image {len(images)}. Give labels for each (--labels)."
        )
    return stacks


def check_objects(labels: Stack, image: Stack, shape: Shape) -> None:
    """Raise unless the labels have one channel, the image's frames, and this `shape` in each."""
    if len(labels.channels) > 1:
        raise ValueError(
            f"{_name(labels)} has colours or channels. Save the labels as one grey image, with a number for each "
            "object (--labels)."
        )
    own, wanted = _long_axes(labels, labels.shape), _long_axes(image, shape)
    if own != wanted:
        raise ValueError(
            f"{_name(labels)} has the shape {own}, but the image has {wanted}. Give labels that fit it (--labels)."
        )


def _long_axes(stack: Stack, shape: Shape) -> str:
    """Return the lengths of the axes that are longer than one, such as "T 5, Y 64, X 64"."""
    lengths = dict(zip(stack.frame_axes + stack.spatial_axes, stack.frame_shape + shape, strict=True))
    return ", ".join(f"{letter} {lengths[letter]}" for letter in "PTZYX" if lengths.get(letter, 1) > 1)


def load_objects(labels: Stack, image: Stack, frame: Frame, region: Region) -> np.ndarray:
    """Return the labels in a region of one of the image's frames, as int32 with their own numbers."""
    place = dict(zip(image.frame_axes, frame, strict=True))
    own_frame = tuple(place.get(letter, 0) for letter in labels.frame_axes)
    block = labels.load(own_frame, (slice(None), *region)[-len(labels.shape) :]).reshape(shape_of(region))
    is_whole = block.dtype.kind != "f" or np.array_equal(block, np.rint(block))
    if not is_whole or block.min() < 0 or block.max() > HIGHEST_LABEL:
        raise ValueError(
            f"{_name(labels)} must hold whole numbers from 0 to {HIGHEST_LABEL:,}, with 0 for the background. "
            "Number the objects from 1, or choose other labels (--labels)."
        )
    return block.astype(np.int32)


def about_one_number(labels: np.ndarray) -> list[str]:
    """Return a warning if the labels look like a binary mask, whose objects have not been told apart."""
    highest = labels.max()
    if ((labels > 0) & (labels < highest)).any() or ndimage.label(labels, np.ones((3,) * labels.ndim))[1] < 2:
        return []
    return [
        f"All pieces of the given labels have the number {highest}, and so count as one object. "
        "If they are a binary mask, give each piece a number of its own."
    ]


def _name(labels: Stack) -> str:
    return next((path.name for path in labels.metadata.files), "The layer of labels")
