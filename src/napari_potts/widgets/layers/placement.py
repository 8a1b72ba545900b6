"""Computes the transform that lays a result layer exactly on its part of the source layer."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypedDict

import numpy as np
from napari.layers import Image, Layer
from napari.utils.transforms import CompositeAffine

from napari_potts.widgets.layers.layer_info import level_data

if TYPE_CHECKING:
    from pint import Unit


class Geometry(TypedDict):
    """Holds the keywords, and properties, that place a layer. `shear` is a matrix or its flat upper triangle."""

    scale: np.ndarray
    translate: np.ndarray
    rotate: np.ndarray
    shear: np.ndarray
    affine: np.ndarray
    units: tuple["Unit | str", ...]
    axis_labels: tuple[str, ...]


@dataclass(frozen=True)
class Placement:
    """Holds a copy of the source layer's geometry from when a run began."""

    axes: str  # the source layer's axes, without RGB
    factors: np.ndarray  # the pixel size of the solved level, in pixels of the finest level
    scale: np.ndarray
    translate: np.ndarray
    rotate: np.ndarray
    shear: np.ndarray
    affine: np.ndarray
    units: tuple["Unit | str", ...]
    axis_labels: tuple[str, ...]

    @classmethod
    def of(cls, layer: Image, axes: str, level: int) -> "Placement":
        """Return the placement of results at one resolution level of the layer."""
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
        """Return the placement of a tomographic reconstruction: square pixels of the detector's size, at the origin."""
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
        """Return the geometry of a layer that starts at the pixel `origin` (by axis), and may lack the first axis."""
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
    """Give the layer the geometry. Set only what differs, since each assignment makes napari update the layer."""
    for name in ("scale", "translate", "rotate", "shear"):
        if not np.array_equal(getattr(layer, name), geometry[name]):
            setattr(layer, name, geometry[name])
    if not np.array_equal(layer.affine.affine_matrix, geometry["affine"]):
        layer.affine = geometry["affine"]
    if tuple(layer.units) != geometry["units"]:
        layer.units = geometry["units"]
    if tuple(layer.axis_labels) != geometry["axis_labels"]:
        layer.axis_labels = geometry["axis_labels"]


def with_leading_axis(geometry: Geometry, ndim: int, label: str) -> Geometry:
    """Extend the geometry to `ndim` axes by adding axes in front, of which the first is named `label`."""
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
    """Return the number of entries above the diagonal of a square matrix."""
    return ndim * (ndim - 1) // 2


def _padded(matrix: np.ndarray, extra: int) -> np.ndarray:
    """Extend a transform's matrix by the identity on `extra` leading axes."""
    larger = np.eye(len(matrix) + extra)
    larger[extra:, extra:] = matrix
    return larger
