"""Drawing a result's figure: the raw, the deblurred and the outlined image under one contrast, with a scale bar."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from math import floor, log10
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar
from skimage.segmentation import find_boundaries

from napari_potts.basics.shapes import Region, Shape
from napari_potts.io.stack import Frame, Stack
from napari_potts.jobs.job import Job, Kind
from napari_potts.results.files import DEBLURRED, LABELS_OF
from napari_potts.results.record import Record
from napari_potts.results.thumbnail import read_result
from napari_potts.results.wording import Wording, number

DOTS_PER_INCH = 300  # as journals ask
# Lengths in dots. Three panels fill the width of a page.
PANEL_SIDE, GAP, LINE_HEIGHT = 720, 12, 54
LEAST_PANEL = 90, 300  # the height and width that a title and a scale bar need; a smaller picture gets a white margin
FONT_SIZE = 8  # points
CONTRAST_PERCENTILES = 0.1, 99.9
BAR_SHARE, BAR_THICKNESS = 0.25, 8  # the scale bar's greatest share of the width, and its thickness in dots
BACKING_OPACITY = 0.5  # of the black behind the bar and the notes, so that they also show on a bright image
CHANNEL_COLOURS = "lime", "magenta", "deepskyblue", "orange", "red", "cyan"  # the first two suit colour-blind readers
OUTLINE_COLOURS: dict[Kind, str] = {"cells": "white", "objects": "yellow", "spots": "red"}  # in the order of drawing

#: Returns the pixels in a region, which may have steps, with channels first.
Loader = Callable[[Region], np.ndarray]


@dataclass(frozen=True)
class Scene:
    """Holds what a figure shows of one `frame`: a result of this `shape`, which begins at `origin` in the image.

    `stack` is the image with the calibration that it was measured with.
    """

    job: Job
    stack: Stack
    frame: Frame
    origin: tuple[int, ...]
    shape: Shape
    picture: Loader
    labels: Mapping[Kind, Loader]

    @classmethod
    def of_files(cls, job: Job, record: Record, stack: Stack, shape: Shape, work_folder: Path) -> "Scene":
        """Return the first frame of a result that has been written into a work folder."""

        def loader(name: str) -> Loader:
            return partial(_first_frame, read_result(work_folder / (name + record.suffix)))

        kinds: list[Kind] = ["objects", *job.related] if job.recipe.has_labels else []
        origin = record.origin or (0,) * len(shape)
        labels = {kind: loader(LABELS_OF[kind]) for kind in kinds}
        return cls(job, stack, record.frames[0], origin, shape, loader(DEBLURRED), labels)

    def raw(self, region: Region) -> np.ndarray:
        pairs = zip(region, self.origin, strict=True)
        return self.job.stack.load(self.frame, tuple(slice(s.start + by, s.stop + by, s.step) for s, by in pairs))

    @property
    def spacing(self) -> tuple[float, ...]:
        return self.stack.spacing or (1.0,) * len(self.shape)


def _first_frame(stack: Stack, region: Region) -> np.ndarray:
    """Load a region. The file lacks a z axis if that has only one plane."""
    block = stack.load((0,) * len(stack.frame_shape), region[-len(stack.shape) :])
    return block if block.ndim > len(region) else block[:, None]


class _Section(NamedTuple):
    """Is a plane through a scene: its `region`, the axis that runs down the page, and its height and width in dots."""

    region: Region
    down: int
    dots: tuple[int, int]

    def load(self, loader: Loader) -> np.ndarray:
        """Return the plane as (channels, *dots), in which each dot has the value of the nearest pixel."""
        block = loader(self.region)
        plane = block.reshape(len(block), block.shape[self.down], block.shape[-1])
        return _resampled(plane, self.dots)


def _resampled(plane: np.ndarray, dots: tuple[int, int]) -> np.ndarray:
    rows, columns = (np.arange(count) * length // count for length, count in zip(plane.shape[1:], dots, strict=True))
    return plane[:, rows[:, None], columns]


def _section(scene: Scene, down: int, dot_size: float, place: int = 0) -> _Section:
    """Return the x–y section if `down` is −2, or the x–z section for −3. `place` is along any remaining axis."""
    region = [slice(place, place + 1)] * len(scene.shape)
    height, width = (max(round(scene.shape[axis] * scene.spacing[axis] / dot_size), 1) for axis in (down, -1))
    for axis, count in ((down, height), (-1, width)):
        region[axis] = slice(0, scene.shape[axis], max(scene.shape[axis] // count, 1))
    return _Section(tuple(region), down, (height, width))


def _fullest_places(scene: Scene, dot_size: float) -> tuple[int, int]:
    """Return the plane and the row of a stack that have the most labelled pixels."""
    depth, height, _ = scene.shape
    if not scene.labels:
        return depth // 2, height // 2
    planes = [_section(scene, -2, dot_size, plane).region for plane in range(depth)]
    counts = np.array([np.count_nonzero(scene.labels["objects"](plane)[0, 0], axis=-1) for plane in planes])
    row_step = planes[0][-2].step
    return _middle_of_highest(counts.sum(axis=1)), _middle_of_highest(counts.sum(axis=0)) * row_step


def _middle_of_highest(counts: np.ndarray) -> int:
    highest = np.flatnonzero(counts == counts.max())
    return int(highest[len(highest) // 2])


def _sections(scene: Scene, dot_size: float, depth: int | None) -> dict[str, _Section]:
    """Return the sections to show, by the notes in their corners."""
    if len(scene.shape) == 2 or scene.shape[0] == 1:
        return {"": _section(scene, -2, dot_size)}
    plane, row = _fullest_places(scene, dot_size)
    plane = plane if depth is None else depth
    is_to_scale = scene.stack.measured_spacing is not None
    side_note = f"x–z at y = {scene.origin[1] + row}" + ("" if is_to_scale else ", z not to scale")
    return {
        f"x–y at z = {scene.origin[0] + plane}": _section(scene, -2, dot_size, plane),
        side_note: _section(scene, -3, dot_size, row),
    }


def draw_figure(path: Path, scene: Scene, depth: int | None = None) -> None:
    """Write a PNG. Of a stack it shows the plane at `depth`, by default the fullest one, and a section in x–z."""
    extents = np.multiply(scene.shape, scene.spacing)
    dot_size = extents.max() / PANEL_SIDE
    by_note = _sections(scene, dot_size, depth)
    sections = list(by_note.values())
    pictures = [section.load(scene.picture) for section in sections]
    if scene.job.is_local:
        raws = [section.load(scene.raw) for section in sections]
        limits = raw_limits = _common_limits(raws) if _has_true_colours(scene.job.stack) else _limits(raws, pictures)
    else:  # a sinogram has other units than its reconstruction
        raws = [_resampled(scene.job.stack.load(scene.frame), sections[0].dots)]
        limits, raw_limits = _limits(pictures), _limits(raws)

    colours = _channel_colours(scene.job.stack)
    rows = []
    for section, raw, picture in zip(sections, raws, pictures, strict=True):
        row = [_composite(raw, raw_limits, colours), _composite(picture, limits, colours)]
        row += [_outlined(row[1], scene, section)] if scene.labels else []
        rows.append(list(map(_with_margin, row)))
    restored = "Reconstructed" if not scene.job.is_local else "Denoised" if scene.job.is_sharp else "Deblurred"
    figure, grid = _laid_out(rows, ["Raw", restored, "Outlined"], _caption(scene, limits, colours))
    _add_scale_bar(grid[0][1], scene, dot_size, rows[0][1].shape[1])
    backing = {"facecolor": "black", "edgecolor": "none", "alpha": BACKING_OPACITY, "pad": 1}
    for (axes, *_), note in zip(grid, by_note, strict=True):
        axes.annotate(
            note, (0, 1), (3, -3), "axes fraction", "offset points", color="w", va="top", size=FONT_SIZE, bbox=backing
        )
    figure.savefig(path, format="png", dpi=DOTS_PER_INCH)


def _limits(*images: list[np.ndarray]) -> np.ndarray:
    """Return for each channel the lowest and the highest value, so that none of the images is clipped much."""
    limits = []
    for channel in range(len(images[0][0])):
        samples = (np.concatenate([plane[channel].ravel() for plane in planes]) for planes in images)
        known = [sample[np.isfinite(sample)].astype(float) for sample in samples]
        ends = [np.percentile(sample, CONTRAST_PERCENTILES) for sample in known if sample.size] or [np.zeros(2)]
        limits.append((np.min(ends), np.max(ends)))
    return np.array(limits)


def _common_limits(planes: list[np.ndarray]) -> np.ndarray:
    """Return the same limits for all colours, since stretching each on its own would tint the picture."""
    limits = _limits(planes)
    return np.full_like(limits, (limits.min(), limits.max()))


def _has_true_colours(stack: Stack) -> bool:
    return "S" in stack.axes and max(stack.channels) < 3


def _channel_colours(stack: Stack) -> list[str]:
    if len(stack.channels) == 1:
        return ["white"]
    if _has_true_colours(stack):
        return [("red", "lime", "blue")[channel] for channel in stack.channels]
    return [CHANNEL_COLOURS[sorted(stack.channels).index(each) % len(CHANNEL_COLOURS)] for each in stack.channels]


def _composite(planes: np.ndarray, limits: np.ndarray, colours: list[str]) -> np.ndarray:
    """Return the channels as one RGB picture, in which missing pixels are black."""
    scaled = [(plane - low) / (high - low or 1) for plane, (low, high) in zip(planes, limits, strict=True)]
    brightness = np.nan_to_num(scaled).clip(0, 1)
    return np.tensordot(brightness, [to_rgb(colour) for colour in colours], (0, 0)).clip(0, 1)


def _outlined(picture: np.ndarray, scene: Scene, section: _Section) -> np.ndarray:
    picture = picture.copy()
    for kind, colour in OUTLINE_COLOURS.items():
        if kind in scene.labels:
            picture[find_boundaries(section.load(scene.labels[kind])[0], mode="thick")] = to_rgb(colour)
    return picture


def _with_margin(picture: np.ndarray) -> np.ndarray:
    below, beside = np.subtract(LEAST_PANEL, picture.shape[:2]).clip(0)
    return np.pad(picture, [(0, below), (0, beside), (0, 0)], constant_values=1)


def _caption(scene: Scene, limits: np.ndarray, colours: list[str]) -> list[str]:
    """Return a line for each channel, with its colour and the values that are shown as black and as brightest."""
    words = Wording(scene.job.stack, scene.shape)
    lines = []
    for channel, (low, high), colour in sorted(zip(scene.job.stack.channels, limits.tolist(), colours, strict=True)):
        name = words.channel(channel).removeprefix("the ")
        shown_in = f" in {colour.replace('lime', 'green').replace('deepsky', '')}" * (len(colours) > 1)
        lines.append(f"{name[0].upper()}{name[1:]}{shown_in}, from {number(low)} to {number(high)}")
    return lines


def _laid_out(rows: list[list[np.ndarray]], titles: list[str], caption: list[str]) -> tuple[Figure, list[list[Axes]]]:
    """Return a figure with the pictures at their own size in dots, and the axes of each."""
    pitch = rows[0][0].shape[1] + GAP
    width = len(rows[0]) * pitch + GAP
    height = LINE_HEIGHT * (1 + len(caption)) + sum(len(row[0]) + GAP for row in rows)
    figure = Figure((width / DOTS_PER_INCH, height / DOTS_PER_INCH))
    grid: list[list[Axes]] = []
    bottom = height - LINE_HEIGHT
    for row in rows:
        bottom -= len(row[0])
        grid.append([])
        for column, picture in enumerate(row):
            box = (GAP + column * pitch) / width, bottom / height, picture.shape[1] / width, len(picture) / height
            axes = figure.add_axes(box)
            axes.imshow(picture, interpolation="nearest", aspect="auto")
            axes.set_axis_off()
            grid[-1].append(axes)
        bottom -= GAP
    for axes, title in zip(grid[0], titles, strict=False):
        axes.set_title(title, size=FONT_SIZE, pad=3, loc="left")
    for count, line in enumerate(caption):
        top = (bottom - count * LINE_HEIGHT) / height
        figure.text(GAP / width, top, line, va="top", size=FONT_SIZE, parse_math=False)
    return figure, grid


def _add_scale_bar(axes: Axes, scene: Scene, dot_size: float, panel_width: int) -> None:
    """Add a bar of a round length. The pixel size along x may be known even if the z step is not."""
    longest = BAR_SHARE * panel_width * dot_size
    power = 10.0 ** floor(log10(longest))
    length = max(step * power for step in (1, 2, 5) if step * power <= longest or step == 1)
    label = f"{number(length)} {scene.stack.metadata.unit if scene.stack.spacing else 'pixels'}"
    style = {"color": "white", "size_vertical": BAR_THICKNESS, "fontproperties": {"size": FONT_SIZE}}
    bar = AnchoredSizeBar(axes.transData, length / dot_size, label, "lower right", pad=0.3, borderpad=0.3, **style)
    bar.patch.set(facecolor="black", edgecolor="none", alpha=BACKING_OPACITY)
    axes.add_artist(bar)
