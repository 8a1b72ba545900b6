"""A recipe applied to a stack. The widget and the command line both solve through this, so they agree."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_potts import api
from napari_potts.estimation.patches import spread_patches
from napari_potts.io.read import read_series, to_stack
from napari_potts.io.stack import Frame, Stack, mask_axes
from napari_potts.jobs.operators import make_operator
from napari_potts.model.memory import needed_bytes
from napari_potts.model.recipe import Recipe
from napari_potts.model.settings import ObjectSettings, SolverSettings
from napari_potts.objects.finder import find_objects
from napari_potts.objects.measurements import Table, measure
from napari_potts.problem.result import Result
from napari_potts.shapes import Region

WHOLE_CALIBRATION = 1 << 23  # values; a larger frame is calibrated on patches


class Calibration(NamedTuple):
    """What all parts of a frame must share: each channel's levels for 0 and 1, and γ."""

    ranges: list[list[float]]
    gamma: float


@dataclass(frozen=True)
class Job:
    """`stack` is already configured by the recipe."""

    stack: Stack
    recipe: Recipe
    psf: Stack | None = None
    mask: Stack | None = None

    @classmethod
    def with_files(cls, stack: Stack, recipe: Recipe) -> "Job":
        """Open the PSF and the mask that the recipe names."""
        psf = read_companion(recipe.psf_file) if recipe.operator == "psf" else None
        mask = read_companion(recipe.mask_file, stack.axes)
        return cls(stack.configured(recipe.spacing, recipe.channels), recipe, psf, mask)

    @cached_property
    def operator(self) -> Any:
        return make_operator(self.recipe, self.stack, self.psf)

    @cached_property
    def operators(self) -> list[Any]:
        """One for each channel, in pixels."""
        given = self.operator if isinstance(self.operator, list) else [self.operator] * len(self.stack.channels)
        return [operator.on_grid(self.stack.spacing) for operator in given]

    @property
    def is_local(self) -> bool:
        """Whether a part of the image can be solved from a part of the data."""
        return self.recipe.operator != "radon"

    @property
    def image_shape(self) -> tuple[int, ...]:
        return tuple(self.operators[0].image_shape(self.stack.shape))

    @property
    def reach(self) -> tuple[int, ...]:
        """How far the blur carries along each axis."""
        return tuple(np.max([operator.reach(self.stack.shape) for operator in self.operators], axis=0).tolist())

    def needed_bytes(self, shape: tuple[int, ...] | None = None) -> int:
        return needed_bytes(shape or self.image_shape, len(self.stack.channels), self.recipe, self.operators)

    def check(self) -> None:
        """Raise now what would otherwise be raised after loading the data."""
        self.needed_bytes()
        if self.mask is not None and self.mask.shape not in (self.stack.shape, self.stack.shape[-2:]):
            raise ValueError(
                f"The mask has shape {self.mask.shape}, but the image has {self.stack.shape}. "
                "Use a mask of the same shape."
            )
        if (
            self.mask is not None
            and prod(self.mask.frame_shape) > 1
            and self.mask.frame_shape != self.stack.frame_shape
        ):
            raise ValueError(
                "The mask and the image have different numbers of frames. Give one mask, or one for each frame."
            )
        if (channel := self.recipe.channel) is not None and channel not in self.stack.channels:
            raise ValueError(
                f"Objects are to be found in channel {channel}, "
                f"but only channels {list(self.stack.channels)} are solved. Choose one of these."
            )

    def _weights(self, frame: Frame, region: Region | None, shape: tuple[int, ...]) -> np.ndarray | None:
        mask = self.mask
        if mask is None:
            return None
        own_frame = frame if mask.frame_shape == self.stack.frame_shape else (0,) * len(mask.frame_shape)
        return np.broadcast_to(mask.load(own_frame, region and region[-len(mask.shape) :]).any(axis=0), shape)

    def load(self, frame: Frame, region: Region | None = None) -> tuple[np.ndarray, np.ndarray | None]:
        """The data (channels, *region), and which of its pixels count."""
        data = self.stack.load(frame, region)
        weights = self._weights(frame, region, data.shape[1:])
        if region is None and prod(self.stack.frame_shape) > 1 and self._is_empty(data, weights):
            return np.zeros_like(data), None  # a frame in which no pixel counts must not end the series
        return data, weights

    def _is_empty(self, data: np.ndarray, weights: np.ndarray | None) -> bool:
        saturation = np.inf if self.recipe.saturation is None else self.recipe.saturation
        return not ((data < np.float64(saturation)) & (True if weights is None else weights)).any()

    def _arguments(self, weights: np.ndarray | None) -> dict[str, Any]:
        common = {"operator": self.operator, "channel_axis": 0, "spacing": self.stack.spacing, "weights": weights}
        return self.recipe.subset(SolverSettings) | common | {"normalize": self.recipe.normalize}

    def calibrate(self, frame: Frame) -> Calibration:
        is_small = prod(self.stack.shape) * len(self.stack.channels) <= WHOLE_CALIBRATION
        if is_small or not self.is_local:
            data, weights = self.load(frame)
        else:
            parts = [self.load(frame, region) for region in spread_patches(self.stack.shape, 64, 1 << 15)]
            data = np.concatenate([part[0] for part in parts], axis=1)
            weights = None if self.mask is None else np.concatenate([np.asarray(part[1]) for part in parts])
        return Calibration(*api.calibrate(data, **self._arguments(weights)))

    def iterate(
        self, data: np.ndarray, weights: np.ndarray | None, calibration: Calibration, **overrides: Any
    ) -> Iterator[Result]:
        shared: dict[str, Any] = {"gamma": calibration.gamma, "normalize": self.recipe.normalize and calibration.ranges}
        return api.iterate(data, **self._arguments(weights) | shared | overrides)

    def iterate_part(
        self, frame: Frame, region: Region, calibration: Calibration, **overrides: Any
    ) -> Iterator[Result]:
        """Like `iterate`; but a part in which no pixel counts comes out blank, and is no error."""
        data, weights = self.load(frame, region)
        if self._is_empty(data, weights):
            lows = np.array(calibration.ranges)[:, 0].reshape(-1, *(1,) * len(region))
            data, weights, overrides = np.broadcast_to(lows, data.shape), None, overrides | {"saturation": None}
        return self.iterate(data, weights, calibration, **overrides)

    @property
    def object_options(self) -> dict[str, Any]:
        """Keywords of `find_objects`, which counts only the channels that were solved."""
        options = self.recipe.subset(ObjectSettings)
        return options | ({"channel": self.stack.channels.index(options["channel"])} if "channel" in options else {})

    def labels(self, result: Result) -> np.ndarray:
        return find_objects(result, **self.object_options) if self.recipe.output == "objects" else result.labels

    def measure(self, result: Result, labels: np.ndarray, frame: Frame) -> Table:
        return self.describe(measure(result, labels), frame)

    def describe(self, table: Table, frame: Frame) -> Table:
        """Add the frame to a table, and number its channels as in the file."""
        names = {
            f"{kind}_mean_{k}": f"{kind}_mean_{c}"
            for kind in ("raw", "restored")
            for k, c in enumerate(self.stack.channels)
        }
        places = {
            "time" if letter == "T" else "position": np.full(len(table["label"]), index)
            for letter, index in zip(self.stack.frame_axes, frame, strict=True)
        }
        return {"label": table["label"]} | places | {names.get(name, name): column for name, column in table.items()}


def read_companion(file: str | None, image_axes: str = "") -> Stack | None:
    """A PSF or a mask. Axes without names follow `image_axes` where they can; otherwise three are a volume."""
    if file is None:
        return None
    series = read_series(Path(file))[0]
    ndim = len(series.axes)
    axes = (mask_axes(image_axes, ndim) or "CZYX"[-ndim:]) if "?" in series.axes else None
    return to_stack(series, axes, Path(file).name).configured(None, None)
