"""The plain data that defines a problem: what the user has set, and all that was chosen for the rest."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from napari_potts.model.settings import Bounds, ProblemSettings
from napari_potts.problem.background import Background
from napari_potts.problem.units import Units


class NoiseModel(NamedTuple):
    """Describes the noise of one channel in the data's units: Gaussian, Poisson–Gaussian, or with outliers.

    Attributes
    ----------
    dark, contrast
        The lowest level of the image without its noise, and the distance to the highest.
    variance
        The variance at the middle level.
    gain
        How fast the variance grows with the level: the counts for one photon. 0 for white noise.
    threshold
        The threshold of Huber's loss, beyond which errors count linearly. Infinite without outliers.
    """

    dark: float = 0.0
    contrast: float = 0.0
    variance: float = 0.0
    gain: float = 0.0
    threshold: float = np.inf

    @property
    def has_outliers(self) -> bool:
        return self.threshold < np.inf

    @property
    def kind(self) -> str:
        """Return the value of the setting `noise` that this model is of."""
        return "impulse" if self.has_outliers else "shot" if self.gain else "gaussian"


class SharedEstimates(NamedTuple):
    """Holds what was estimated on a whole image, so that its tiles and previews are solved alike. It can be saved.

    Attributes
    ----------
    ranges, noise
        For each channel, the intensities that are mapped to 0 and 1, and the fields of its `NoiseModel`.
    gamma
        γ in the caller's units.
    warnings
        The warnings about the whole image.
    padding
        For each channel, the value of a constant fill around the specimen, as from stitching. Empty if there is none.
    floors
        For each channel, a lower bound of the sharp image in the data's units. Empty if none was needed so far.
    settings
        The `Result.settings` of a run on the whole image.
    """

    ranges: list[list[float]]
    gamma: float
    noise: list[list[float]]
    warnings: list[str]
    padding: list[float]
    floors: list[float] = []  # noqa: RUF012, since it is never changed
    settings: dict[str, Any] = {}  # noqa: RUF012


@dataclass(frozen=True, eq=False)
class Estimates:
    """Holds all numbers that define the energy of one image. Those that parts share are as in `SharedEstimates`.

    Attributes
    ----------
    given
        The settings that the estimates were made under.
    units
        The map from the data's units to the solvers'.
    background
        The smooth background in the solvers' units, as far as it is fitted, or None if there is none.
    bounds
        (channels, 2): the lowest and the highest value of the image, in the solvers' units.
    user_bounds
        Those of the bounds that the user has chosen, in the data's units. The others are NaN.
    smoothing_gamma
        The γ from which the first pass is solved on smoothed data, and specks are forbidden. It may be infinite.
    whole
        The estimates of the whole image, if this is only a part of it.
    """

    given: ProblemSettings
    units: Units
    noise: list[NoiseModel]
    padding: list[float]
    background: Background | None
    bounds: np.ndarray
    user_bounds: np.ndarray
    floors: list[float]
    gamma: float = 0.0
    smoothing_gamma: float = np.inf
    warnings: tuple[str, ...] = ()
    whole: SharedEstimates | None = None

    @property
    def is_smoothed(self) -> bool:
        return bool(self.gamma >= self.smoothing_gamma)

    @property
    def noise_variances(self) -> list[float]:
        """Return the variance of each channel's noise model in the solvers' units; 0 if no model was fitted."""
        return [model.variance / scale**2 for model, scale in zip(self.noise, self.units.scale, strict=True)]

    def with_gamma(self, gamma: float) -> "Estimates":
        return replace(self, gamma=gamma, given=self.given._replace(gamma=gamma))

    def within_user_bounds(self, values: np.ndarray) -> np.ndarray:
        """Clip values in the data's units, whose last axis has the channels, in place. Return them."""
        low, high = self.user_bounds.T
        return values.clip(np.fmax(low, -np.inf), np.fmin(high, np.inf), out=values)

    @property
    def stated(self) -> ProblemSettings:
        """Return the settings that give these estimates, with nothing left to choose."""
        automatic = self.units.to_data(self.bounds.T).T
        automatic[np.isinf(automatic)] = np.nan
        bounds = np.where(np.isnan(self.user_bounds), automatic, self.user_bounds).tolist()
        return self.given._replace(
            gamma=self.gamma,
            diameter=None,  # these two only inform the other choices
            classes=None,
            noise=tuple(model.kind for model in self.noise),
            presmooth=self.is_smoothed,
            bounds=tuple(map(_with_none_for_nan, bounds)),
            normalize=self.given.is_normalised and tuple(map(tuple, self.units.ranges.tolist())),
        )

    def shared(self, settings: dict[str, Any], more_warnings: list[str]) -> SharedEstimates:
        """Return what parts of the image share. A part passes on the warnings of the whole, and adds none."""
        noise = [[float(field) for field in model] for model in self.noise]
        warnings = self.whole.warnings if self.whole else [*self.warnings, *more_warnings]
        return SharedEstimates(
            self.units.ranges.tolist(), self.gamma, noise, warnings, self.padding, self.floors, settings
        )


def _with_none_for_nan(pair: list[float]) -> Bounds:
    low, high = (None if np.isnan(value) else value for value in pair)
    return low, high
