"""Where an output layer lies: exactly on its part of the source."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypedDict

import numpy as np
from napari.layers import Image, Layer
from napari.utils.transforms import CompositeAffine

from napari_potts.widgets.layers.layer_info import level_data

if TYPE_CHECKING:
    from pint import Unit


class Geometry(TypedDict):
    """The keywords, and properties, that place a napari layer. `shear` is a matrix, or its upper triangle in a row."""

    scale: np.ndarray
    translate: np.ndarray
    rotate: np.ndarray
    shear: np.ndarray
    affine: np.ndarray
    units: tuple["Unit | str", ...]
    axis_labels: tuple[str, ...]


@dataclass(frozen=True)
class Placement:
    """A copy of the source's geometry, which stays as it was when a run began."""

    axes: str  # the layer's, without colours
    factors: np.ndarray  # the size of the solved level's pixels, in those of the finest
    scale: np.ndarray
    translate: np.ndarray
    rotate: np.ndarray
    shear: np.ndarray
    affine: np.ndarray
    units: tuple["Unit | str", ...]
    axis_labels: tuple[str, ...]

    @classmethod
    def of(cls, layer: Image, axes: str, level: int) -> "Placement":
        """For results on one level of the layer."""
        factors = np.divide(level_data(layer).shape, level_data(layer, level).shape)
        return cls(
            axes=axes[: layer.ndim],
            factors=factors[: layer.ndim],
            scale=np.array(layer.scale),
            translate=np.array(layer.translate),
            rotate=np.array(layer.rotate),
            shear=np.array(layer.shear),
            affine=layer.affine.affine_matrix.copy(),
            units=tuple(layer.units),
            axis_labels=tuple(layer.axis_labels),
        )

    def upright(self) -> "Placement":
        """For a reconstruction: square pixels of the detector's size, at the origin."""
        ndim = len(self.axes)
        y, x = self.axes.index("Y"), self.axes.index("X")
        scale = self.scale.copy()
        scale[y] = scale[x]
        units = list(self.units)
        units[y] = units[x]
        return replace(
            self,
            scale=scale,
            translate=np.zeros(ndim),
            rotate=np.eye(ndim),
            shear=np.zeros(_shear_count(ndim)),
            affine=np.eye(ndim + 1),
            units=tuple(units),
        )

    def geometry(self, origin: dict[str, int], without_first: bool = False) -> Geometry:
        """For a layer whose first pixel is at `origin`, by axis letter, and which may lack the first axis."""
        ndim = len(self.axes)
        first_pixel = np.array([origin.get(letter, 0) for letter in self.axes])
        # A coarse pixel is centred on the fine pixels that it covers.
        offset = first_pixel * self.factors + (self.factors - 1) / 2
        linear = CompositeAffine(self.scale, rotate=self.rotate, shear=self.shear, ndim=ndim).linear_matrix
        kept = slice(1 if without_first else 0, None)
        if self.shear.ndim == 2:
            shear = self.shear[kept, kept]
        elif without_first:
            shear = self.shear[ndim - 1 :]  # without the triangle's first row
        else:
            shear = self.shear
        return Geometry(
            scale=(self.scale * self.factors)[kept],
            translate=(self.translate + linear @ offset)[kept],
            rotate=self.rotate[kept, kept],
            shear=shear,
            affine=self.affine[kept, kept],
            units=self.units[kept],
            axis_labels=self.axis_labels[kept],
        )


def move_layer(layer: Layer, geometry: Geometry) -> None:
    """Set only what differs, since napari does work for each assignment."""
    if not np.array_equal(layer.scale, geometry["scale"]):
        layer.scale = geometry["scale"]
    if not np.array_equal(layer.translate, geometry["translate"]):
        layer.translate = geometry["translate"]
    if not np.array_equal(layer.rotate, geometry["rotate"]):
        layer.rotate = geometry["rotate"]
    if not np.array_equal(layer.shear, geometry["shear"]):
        layer.shear = geometry["shear"]
    if not np.array_equal(layer.affine.affine_matrix, geometry["affine"]):
        layer.affine = geometry["affine"]
    if tuple(layer.units) != geometry["units"]:
        layer.units = geometry["units"]
    if tuple(layer.axis_labels) != geometry["axis_labels"]:
        layer.axis_labels = geometry["axis_labels"]


def with_leading_axis(geometry: Geometry, ndim: int, label: str) -> Geometry:
    """The same place for a layer of `ndim` axes, of which the added ones come first. The very first gets `label`."""
    extra = ndim - len(geometry["scale"])
    shear = geometry["shear"]
    if shear.ndim == 2:
        shear = _padded(shear, extra)
    else:
        added_rows = np.zeros(_shear_count(ndim) - len(shear))
        shear = np.append(added_rows, shear)
    return Geometry(
        scale=np.append(np.ones(extra), geometry["scale"]),
        translate=np.append(np.zeros(extra), geometry["translate"]),
        rotate=_padded(geometry["rotate"], extra),
        shear=shear,
        affine=_padded(geometry["affine"], extra),
        units=("pixel",) * extra + geometry["units"],
        axis_labels=(label,) + ("",) * (extra - 1) + geometry["axis_labels"],
    )


def _shear_count(ndim: int) -> int:
    """The entries above the diagonal of a square matrix."""
    return ndim * (ndim - 1) // 2


def _padded(matrix: np.ndarray, extra: int) -> np.ndarray:
    """The same map with `extra` axes in front, which it leaves alone."""
    larger = np.eye(len(matrix) + extra)
    larger[extra:, extra:] = matrix
    return larger
