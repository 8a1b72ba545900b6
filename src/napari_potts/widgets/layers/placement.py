"""Computes the transform that lays a result layer exactly on its part of the source layer."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from napari.layers import Image, Layer
from napari.utils.transforms import Affine, CompositeAffine

from napari_potts.widgets.layers.layer_info import level_data
from napari_potts.widgets.layers.transform import Geometry, Transform, geometry_of

if TYPE_CHECKING:
    from pint import Unit


@dataclass(frozen=True)
class Placement:
    """Holds a copy of the source layer's geometry from when a run began."""

    axes: str  # the source layer's axes, without RGB
    factors: np.ndarray  # the pixel size of the solved level, in pixels of the finest level
    source: Geometry

    @classmethod
    def of(cls, layer: Image, axes: str, level: int) -> "Placement":
        """Return the placement of results at one resolution level of the layer."""
        factors = np.divide(level_data(layer).shape, level_data(layer, level).shape)
        return cls(axes[: layer.ndim], factors[: layer.ndim], geometry_of(layer))

    def upright(self) -> "Placement":
        """Return the placement of a tomographic reconstruction: square pixels of the detector's size, at the origin."""
        ndim = len(self.axes)
        y, x = self.axes.index("Y"), self.axes.index("X")
        scale = Transform.of(self.source).step_lengths
        scale[y] = scale[x]
        units = list(self.source["units"])
        units[y] = units[x]
        source = Geometry(
            scale=scale,
            translate=np.zeros(ndim),
            rotate=np.eye(ndim),
            shear=np.zeros(_shear_count(ndim)),
            affine=np.eye(ndim + 1),
            units=tuple(units),
            axis_labels=self.source["axis_labels"],
        )
        return replace(self, source=source)

    def geometry(self, origin: Mapping[str, float], dropped: int = 0) -> Geometry:
        """Return the geometry of a layer that starts at the pixel `origin`, and lacks the first `dropped` axes."""
        source, kept = self.source, slice(dropped, None)
        shear = source["shear"]
        first_entry = len(shear) - _shear_count(len(self.axes) - dropped)  # of the flat triangle's rows that are kept
        return Geometry(
            scale=(source["scale"] * self.factors)[kept],
            translate=(source["translate"] + self._shift(source, origin))[kept],
            rotate=source["rotate"][kept, kept],
            shear=shear[kept, kept] if shear.ndim == 2 else shear[first_entry:],
            affine=source["affine"][kept, kept],
            units=source["units"][kept],
            axis_labels=source["axis_labels"][kept],
        )

    def following(self, layer: Layer, origin: Mapping[str, float]) -> "Placement":
        """Return the placement that leaves a result layer, which starts at the pixel `origin`, where it now is."""
        old, dropped = self.source, len(self.axes) - layer.ndim
        source = with_leading_axes(geometry_of(layer), old["axis_labels"][:dropped], old["units"][:dropped])
        source["scale"] /= self.factors
        source["translate"] -= self._shift(source, origin)
        for name in ("scale", "translate", "affine"):  # an axis that the layer lacks stays as it was
            source[name][:dropped] = old[name][:dropped]
        return replace(self, source=source)

    def _shift(self, source: Geometry, origin: Mapping[str, float]) -> np.ndarray:
        """Return what a layer that starts at the pixel `origin` adds to the translation of its source."""
        first_pixel = np.array([origin.get(letter, 0) for letter in self.axes])
        # A coarse pixel is centred on the fine pixels that it covers.
        offset = first_pixel * self.factors + (self.factors - 1) / 2
        inner = CompositeAffine(source["scale"], rotate=source["rotate"], shear=source["shear"], ndim=len(self.axes))
        return np.asarray(inner.linear_matrix @ offset)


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


def with_leading_axes(geometry: Geometry, labels: tuple[str, ...], units: tuple["Unit", ...] = ()) -> Geometry:
    """Extend the geometry by axes in front, which have these labels. The last of them have the `units`, if given."""
    extra = len(labels)
    ndim = extra + len(geometry["scale"])
    no_units = Affine(ndim=ndim).units[: extra - len(units)]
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
        units=no_units + units + geometry["units"],
        axis_labels=labels + geometry["axis_labels"],
    )


def _shear_count(ndim: int) -> int:
    """Return the number of entries above the diagonal of a square matrix."""
    return ndim * (ndim - 1) // 2


def _padded(matrix: np.ndarray, extra: int) -> np.ndarray:
    """Extend a transform's matrix by the identity on `extra` leading axes."""
    larger = np.eye(len(matrix) + extra)
    larger[extra:, extra:] = matrix
    return larger
