"""Says where a layer's pixels lie in the world, and how large they are.

napari applies a layer's scale, shear, rotation and translation, and then its affine. The layer's units belong to the
outcome of them all. So no one of these properties gives a size or a place, and all code asks a `Transform` instead.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, TypedDict

import numpy as np
from napari.layers import Layer
from napari.utils.transforms import CompositeAffine
from numpy.typing import ArrayLike

from napari_potts.io.metadata import in_micrometres, in_seconds

if TYPE_CHECKING:
    from pint import Unit

SIZE_DIGITS = 9  # significant digits of a pixel size; the rounding errors of a rotation must not change it
RIGHT_ANGLE_COSINE = 0.01  # edges that meet with a smaller cosine put no length off by more than 0.5 %
NEGLIGIBLE_SHARE = 1e-9  # of a pixel's edge; a smaller component along an axis of the world is rounding error


class Geometry(TypedDict):
    """Holds the keywords, and properties, that place a layer. `shear` is a matrix or its flat upper triangle."""

    scale: np.ndarray
    translate: np.ndarray
    rotate: np.ndarray
    shear: np.ndarray
    affine: np.ndarray
    units: tuple["Unit", ...]
    axis_labels: tuple[str, ...]


def geometry_of(layer: Layer) -> Geometry:
    """Return a copy of the layer's geometry."""
    return Geometry(
        scale=np.array(layer.scale, float),
        translate=np.array(layer.translate, float),
        rotate=np.array(layer.rotate),
        shear=np.array(layer.shear),
        affine=layer.affine.affine_matrix.copy(),
        units=tuple(layer.units),
        axis_labels=tuple(layer.axis_labels),
    )


def has_unit(unit: "Unit") -> bool:
    """Return whether an axis's unit was given, rather than being napari's default."""
    return str(unit) != "pixel"


class Calibration(NamedTuple):
    """Holds all that measurements take from a transform. Moving, turning or mirroring a layer leaves it as it is.

    `sizes` are those of a pixel, by the letters of the spatial axes: in µm if `is_physical`, and else without a unit.
    A sheared pixel counts as the rectangular one with its width and its area or volume. `time_step` is in seconds.
    """

    sizes: dict[str, float]
    is_physical: bool
    is_sheared: bool
    time_step: float | None


@dataclass(frozen=True, eq=False)
class Transform:
    """Maps a layer's pixel p to the point `linear @ p + offset` of the world, whose axes are in `units`."""

    linear: np.ndarray
    offset: np.ndarray
    units: tuple["Unit", ...]

    @classmethod
    def of(cls, placed: Layer | Geometry) -> "Transform":
        """Return the transform of a layer or a geometry, in its own units."""
        geometry = geometry_of(placed) if isinstance(placed, Layer) else placed
        scale, translate = geometry["scale"], geometry["translate"]
        inner = CompositeAffine(scale, translate, rotate=geometry["rotate"], shear=geometry["shear"], ndim=len(scale))
        matrix = geometry["affine"] @ inner.affine_matrix
        return cls(matrix[:-1, :-1], matrix[:-1, -1], geometry["units"])

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Transform)
            and np.array_equal(self.linear, other.linear)
            and np.array_equal(self.offset, other.offset)
            and self.units == other.units
        )

    @property
    def ndim(self) -> int:
        return len(self.offset)

    @property
    def step_lengths(self) -> np.ndarray:
        """The distance in the world from one pixel to the next, along each of the layer's axes."""
        return np.asarray(np.linalg.norm(self.linear, axis=0))

    def in_units(self, wanted: Sequence["Unit"]) -> "Transform":
        """Return the transform with its last axes in the `wanted` units, as far as its own convert to those."""
        factors, units = np.ones(self.ndim), list(self.units)
        for axis in range(-min(self.ndim, len(wanted)), 0):
            if units[axis] != wanted[axis] and units[axis].is_compatible_with(wanted[axis]):
                factors[axis] = (1 * units[axis]).m_as(wanted[axis])
                units[axis] = wanted[axis]
        return Transform(factors[:, None] * self.linear, factors * self.offset, tuple(units))

    def to_world(self, pixels: ArrayLike) -> np.ndarray:
        """Return the point of a pixel, or of each row of pixels."""
        return np.asarray(np.asarray(pixels) @ self.linear.T + self.offset)

    def to_pixels(self, points: ArrayLike) -> np.ndarray:
        """Return the pixel at a point, or at each row of points. As in napari, the last axes are aligned."""
        own = np.asarray(points, float)[..., -self.ndim :]
        missing = np.zeros((*own.shape[:-1], self.ndim - own.shape[-1]))
        return np.asarray((np.concatenate([missing, own], axis=-1) - self.offset) @ np.linalg.inv(self.linear).T)

    def calibration(self, axes: str) -> Calibration:
        """Return the sizes of a pixel and the time step, for a layer whose axes have these letters."""
        letters = [letter for letter in "XYZ" if letter in axes]
        edges = self.linear[:, [axes.index(letter) for letter in letters]]
        is_spanned = (np.abs(edges) > NEGLIGIBLE_SHARE * np.linalg.norm(edges, axis=0)).any(axis=1)
        micrometres = in_micrometres({str(axis): (1, self.units[axis]) for axis in np.flatnonzero(is_spanned)})
        edges = edges[is_spanned]
        is_physical = len(micrometres) == len(edges)
        if is_physical:
            edges = edges * np.array(list(micrometres.values()))[:, None]
        heights = np.abs(np.linalg.qr(edges, mode="r").diagonal())  # of each edge over those before it
        sizes = {letter: float(f"{height:.{SIZE_DIGITS}g}") for letter, height in zip(letters, heights, strict=True)}
        directions = edges / np.linalg.norm(edges, axis=0)
        cosines = np.triu(directions.T @ directions, 1)
        time = axes.find("T")
        return Calibration(
            sizes={letter: sizes[letter] for letter in axes if letter in sizes},
            is_physical=is_physical,
            is_sheared=bool((np.abs(cosines) > RIGHT_ANGLE_COSINE).any()),
            time_step=in_seconds(abs(self.linear[time, time]), self.units[time]) if time >= 0 else None,
        )


def shear_warnings(layer: Layer, axes: str) -> list[str]:
    """Return a warning if the layer's pixels are not rectangular, or else nothing."""
    if not Transform.of(layer).calibration(axes).is_sheared:
        return []
    return [
        f"“{layer.name}” is sheared, but its pixels are taken as rectangles. Areas and volumes are right, but lengths, "
        "shapes and positions are not. For those, resample the image on a rectangular grid."
    ]
