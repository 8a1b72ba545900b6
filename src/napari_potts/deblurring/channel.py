"""One channel of a run as a deconvolution problem, and its two solutions: by Richardson–Lucy and by total variation."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil
from typing import Literal

import numpy as np
from scipy import fft

from napari_potts.basics.shapes import Region, Shape
from napari_potts.estimation.gamma import typical_weight
from napari_potts.estimation.levels import floors_of
from napari_potts.estimation.noise import noise_variance
from napari_potts.estimation.offset import floor_level
from napari_potts.kernels.filtering import filter_separably, gaussian_taps
from napari_potts.model.intensity import sample_indices
from napari_potts.model.lattice import Lattice
from napari_potts.model.partition import no_bounds
from napari_potts.operators.base import MARGIN, Operator
from napari_potts.problem.data_term import Quadratic
from napari_potts.problem.forward_model import ForwardModel
from napari_potts.problem.problem import Problem
from napari_potts.problem.quadratic import QuadraticProblem
from napari_potts.problem.result import Solution
from napari_potts.solvers.richardson_lucy import richardson_lucy
from napari_potts.solvers.variation import USUAL_STEPS, minimise_total_variation

# The usual weight of the total variation is λ = STRENGTH · sharpness · noise^NOISE_POWER, where the noise is its
# standard deviation in units of the image's range. The data chooses a factor on it.
STRENGTH = 0.72
NOISE_POWER = 1.5  # below 2, since clean images show fine detail that the blur's model gets wrong
LEAST_NOISE = 0.003  # no blur is known well enough to explain data more closely
VOLUME_FACTOR = 0.3  # on λ; a voxel has more neighbours that share its noise
SMOOTHING = 0.5  # of the blur's width; removes most noise, and little that the blur has let through
DARK_PERCENTILE = 1  # Richardson–Lucy counts light from just below this percentile of the data
DARK_ALLOWANCE = 0.01  # of the data's range: how far below


@dataclass(frozen=True, eq=False)
class Channel:
    """Holds one channel in the solvers' units and in float32. The arrays have no channel axis.

    `weights` are those of the squared error, and `validity` is the part of them that is not due to shot noise, which
    Richardson–Lucy models by itself. None means all ones. `segments` is the Potts image. `strength` is the usual λ.

    The specimen goes on beyond the image, so a blurred one is solved with a margin, from the light that this sheds.
    """

    lattice: Lattice
    operator: Operator
    data: np.ndarray
    weights: np.ndarray | None
    validity: np.ndarray | None
    segments: np.ndarray
    floor: float
    strength: float

    @property
    def is_blurred(self) -> bool:
        return self.operator.gives_image and not self.operator.is_identity

    @cached_property
    def widths(self) -> np.ndarray:
        """Return the blur's σ along each axis in pixels, but at least the finest spacing."""
        widths = np.array(self.operator.blur_width(self.lattice.shape))
        widths[self.lattice.axes] = np.maximum(widths[self.lattice.axes], 1 / self.lattice.spacing)
        return widths

    def taps(self, share: float = SMOOTHING) -> list[np.ndarray]:
        """Return for each axis the kernel of a Gaussian with this share of the blur's width."""
        return [gaussian_taps(share * width) for width in self.widths]

    def smoothed(self, image: np.ndarray, share: float = SMOOTHING) -> np.ndarray:
        return filter_separably(image, self.taps(share))

    def part(self, region: Region) -> "Channel":
        """Return the same problem for a region of a blurred image."""

        def cut(array: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(array[region])

        data = cut(self.data)
        weights, validity = (None if each is None else cut(each) for each in (self.weights, self.validity))
        lattice = self._lattice_of(data.shape)
        return replace(
            self, lattice=lattice, data=data, weights=weights, validity=validity, segments=cut(self.segments)
        )

    def _lattice_of(self, shape: Shape) -> Lattice:
        return self.lattice if shape == self.lattice.shape else Lattice(shape, spacing=tuple(self.lattice.axis_spacing))

    def without(self, is_left_out: np.ndarray) -> "Channel":
        """Return the same problem without some pixels. The others weigh more, so that λ keeps its effect."""
        kept = (~is_left_out / (1 - is_left_out.mean())).astype(np.float32)
        weights, validity = (kept if each is None else kept * each for each in (self.weights, self.validity))
        return replace(self, weights=weights, validity=validity)

    @cached_property
    def _margins(self) -> list[tuple[int, int]]:
        """Return the pixels that are solved before and after the image. The sum is a length that transforms quickly."""
        shape = self.lattice.shape
        if not (self.is_blurred and self.operator.is_local and self.operator.keeps_constants):
            return [(0, 0)] * len(shape)
        widths = [ceil(MARGIN * width) if length > 1 else 0 for width, length in zip(self.widths, shape, strict=True)]
        totals = [
            fft.next_fast_len(length + 2 * width, real=True) - length
            for width, length in zip(widths, shape, strict=True)
        ]
        return [(total // 2, total - total // 2) for total in totals]

    def inside(self, image: np.ndarray) -> np.ndarray:
        """Return an array without the margin."""
        return (
            image[tuple(slice(before, -after or None) for before, after in self._margins)] if self.is_blurred else image
        )

    def _padded(self, array: np.ndarray, mode: Literal["constant", "symmetric"]) -> np.ndarray:
        return np.pad(array, self._margins, mode) if self.is_blurred else array

    def start_from_segments(self) -> np.ndarray:
        """Return the slightly smoothed Potts image, with a margin."""
        return self._padded(self.smoothed(self.segments), "symmetric")

    def residual(self, image: np.ndarray) -> np.ndarray:
        """Return the errors of the prediction of an image with a margin, each times the root of its weight."""
        errors = self.inside(self.operator.forward(image)) - self.data
        return errors if self.weights is None else errors * np.sqrt(self.weights)

    def richardson_lucy(self, steps: int) -> Iterator[np.ndarray]:
        """Yield the image with its margin after each step."""
        dark = np.float32(0)
        if not self.operator.loses_light:  # otherwise the camera's offset has been subtracted
            sample = self.data.flat[sample_indices(self.data.shape)]
            dark = np.float32(np.percentile(sample, DARK_PERCENTILE) - DARK_ALLOWANCE * np.ptp(sample))
        validity = self._padded(np.ones_like(self.data) if self.validity is None else self.validity, "constant")
        light = self._padded(self.data - dark, "constant")
        iterates = richardson_lucy(self.operator.forward, self.operator.adjoint, light, validity, steps)
        return (image + dark for image, _ in iterates)

    def total_variation(
        self, start: np.ndarray, factor: float, listener: Callable[[float], None], steps: int = USUAL_STEPS
    ) -> np.ndarray:
        """Return the image under `factor` times the usual λ. The `start` shows where edges are cheap.

        Both have a margin. There, the start's prediction plus its mirrored residual stands for the data, which keeps
        the steps direct.
        """
        data = self.data
        if start.shape != self.lattice.shape:
            data = self.operator.forward(start)
            data += self._padded(self.data - self.inside(data), "symmetric")
        model = ForwardModel(self._lattice_of(start.shape), [self.operator], data.dtype)
        weights = None if self.weights is None else self._padded(self.weights, "symmetric")[None]
        problem = QuadraticProblem(model, data[None], weights, no_bounds(1), gamma=0.0)
        del data
        strength = factor * self.strength / problem.hessian_bound
        # In a widefield stack, objects are far brighter than their images.
        extent = max(float(start.max()), 1) if self.operator.is_widefield else 1
        image = minimise_total_variation(
            problem, start[None].copy(), strength, self.floor, self.widths, extent, steps, listener
        )
        return np.asarray(image[0])


def channels_of(solution: Solution) -> Iterator[Channel]:
    """Yield the problem of each channel of a run, under that run's noise model and above its background."""
    term = solution.term.at_segments(solution.segmentation)
    return (channel_of(solution, term, c) for c in range(len(term.data)))


def channel_of(solution: Solution, term: Quadratic, c: int, least_noise: float = LEAST_NOISE) -> Channel:
    """Return the problem of one channel of a data `term`. Under blur, λ is no lower than `least_noise` asks for."""
    potts, observation = solution.problem, solution.observation
    partition, values = solution.segmentation
    data = term.data[c].astype(np.float32, copy=False)
    weights = None if term.weights is None else term.weights[c].astype(np.float32, copy=False)
    validity = observation.weights_of(c) if potts.estimates.noise[c].gain else weights
    return Channel(
        observation.lattice,
        observation.operators[c],
        data,
        weights,
        None if validity is None else validity.astype(np.float32, copy=False),
        partition.paint(values[:, [c]], np.empty((1, *partition.lattice.shape), np.float32))[0],
        float(_floors(potts, term)[c]),
        _usual_strength(potts, c, data, weights, least_noise),
    )


def _floors(potts: Problem, term: Quadratic) -> np.ndarray:
    """Return the lowest value of each channel, in the solvers' units."""
    observation, estimates = potts.observation, potts.estimates
    lowest = estimates.bounds[:, 0]
    if not observation.is_image:
        return lowest
    is_final = ~np.isnan(estimates.user_bounds[:, 0])
    if estimates.background is not None:  # the camera's offset is part of the background
        floors = np.array([floor_level(channel, None) for channel in term.data])
    else:
        floors = estimates.units.to_solver(np.array(estimates.floors or floors_of(observation)))
        is_final |= [each.loses_light for each in observation.operators]
    return np.where(is_final, lowest, np.maximum(lowest, floors))


def _usual_strength(
    potts: Problem, channel: int, data: np.ndarray, weights: np.ndarray | None, least_noise: float
) -> float:
    observation = potts.observation
    model = ForwardModel(observation.lattice, [observation.operators[channel]], data.dtype)
    weight = typical_weight(observation.weights)
    variance = potts.estimates.noise_variances[channel] or noise_variance(data, weights) / weight
    noise = max(float(variance / model.squared_norm) ** 0.5, 0 if model.is_identity else least_noise)
    factor = VOLUME_FACTOR if len(observation.lattice.axes) > 2 else 1
    return float(factor * STRENGTH * model.sharpness * noise**NOISE_POWER * weight * model.squared_norm)
