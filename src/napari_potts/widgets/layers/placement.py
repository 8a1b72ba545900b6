"""Where an output layer lies: exactly on its part of the source."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from napari.utils.transforms import CompositeAffine

from napari_potts.widgets.layers.source import level_data


@dataclass(frozen=True)
class Placement:
    """A copy of the source's geometry. `axes` are the layer's, without colours; `factors` are its level's pixel
    sizes.
    """

    axes: str
    factors: np.ndarray
    scale: np.ndarray
    translate: np.ndarray
    rotate: np.ndarray
    shear: np.ndarray
    affine: np.ndarray
    units: tuple[Any, ...]
    axis_labels: tuple[str, ...]

    @classmethod
    def of(cls, layer: Any, axes: str, level: int) -> "Placement":
        factors = np.divide(level_data(layer).shape, level_data(layer, level).shape)[: layer.ndim]
        transforms = {name: np.array(getattr(layer, name)) for name in ("scale", "translate", "rotate", "shear")}
        return cls(
            axes[: layer.ndim],
            factors,
            **transforms,
            affine=layer.affine.affine_matrix.copy(),
            units=tuple(layer.units),
            axis_labels=tuple(layer.axis_labels),
        )

    def upright(self) -> "Placement":
        """For a reconstruction: square pixels of the detector's size, at the origin."""
        ndim, scale, units = len(self.axes), self.scale.copy(), list(self.units)
        y, x = self.axes.index("Y"), self.axes.index("X")
        scale[y], units[y] = scale[x], units[x]
        return Placement(
            self.axes,
            self.factors,
            scale,
            np.zeros(ndim),
            np.eye(ndim),
            np.zeros(ndim * (ndim - 1) // 2),
            np.eye(ndim + 1),
            tuple(units),
            self.axis_labels,
        )

    def keywords(self, origin: dict[str, int], without_first: bool = False) -> dict[str, Any]:
        """For a layer whose first pixel is at `origin`, by axis letter."""
        offset = np.array([origin.get(letter, 0) for letter in self.axes]) * self.factors + (self.factors - 1) / 2
        linear = CompositeAffine(self.scale, rotate=self.rotate, shear=self.shear, ndim=len(self.axes)).linear_matrix
        rest = slice(int(without_first), None)
        shear = self.shear[rest, rest] if self.shear.ndim == 2 else self.shear[(len(self.axes) - 1) * without_first :]
        return {
            "scale": (self.scale * self.factors)[rest],
            "translate": (self.translate + linear @ offset)[rest],
            "rotate": self.rotate[rest, rest],
            "shear": shear,
            "affine": self.affine[rest, rest],
            "units": self.units[rest],
            "axis_labels": self.axis_labels[rest],
        }


def with_leading_axis(keywords: dict[str, Any], ndim: int, label: str) -> dict[str, Any]:
    """The same place for a layer of `ndim` axes, of which the added ones come first."""
    own = len(keywords["scale"])
    extra = ndim - own

    def padded(matrix: np.ndarray) -> np.ndarray:
        larger = np.eye(len(matrix) + extra)
        larger[extra:, extra:] = matrix
        return larger

    shear = keywords["shear"]
    return {
        "scale": np.append(np.ones(extra), keywords["scale"]),
        "translate": np.append(np.zeros(extra), keywords["translate"]),
        "rotate": padded(keywords["rotate"]),
        "affine": padded(keywords["affine"]),
        "shear": padded(shear) if shear.ndim == 2 else np.append(np.zeros(ndim * (ndim - 1) // 2 - len(shear)), shear),
        "units": ("pixel",) * extra + tuple(keywords["units"]),
        "axis_labels": (label, *[""] * (extra - 1), *keywords["axis_labels"]),
    }
