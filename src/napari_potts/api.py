"""`solve` and `iterate`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_potts.estimation.gamma import choose_gamma
from napari_potts.model.coupling import make_coupling
from napari_potts.model.memory import needed_bytes, require_memory
from napari_potts.model.presets import make_plan
from napari_potts.model.segmentation import Segmentation
from napari_potts.model.settings import SolverSettings
from napari_potts.pipeline import minimise
from napari_potts.problem.inputs import split_shape
from napari_potts.problem.observation import Observation
from napari_potts.problem.result import Record, Result
from napari_potts.solvers.step import Steps

_COUNTED_STAGES = "admm", "penalty", "relaxed"


def solve(
    data: ArrayLike,
    gamma: float | None = None,
    *,
    operator: Any = None,
    channel_axis: int | None = None,
    spacing: float | Sequence[float] | None = None,
    preset: str = "balanced",
    normalize: bool | ArrayLike = True,
    weights: ArrayLike | None = None,
    image_shape: tuple[int, ...] | None = None,
    **settings: Any,
) -> Result:
    """Restore and partition an image by minimising ‖Au − f‖² + γ·Σₛ ωₛ‖∇ₛu‖₀.

    Parameters
    ----------
    data
        f: a signal, image or volume of real numbers. NaN marks a missing value. It is never changed.
    gamma
        The price of one pixel of border. None: chosen from the noise and the operator.
    operator
        A: `Identity` (the default), `GaussianBlur`, `Convolution`, `MotionBlur`, `Radon`, a matrix or SciPy
        LinearOperator on the flattened image, or a list with one of these for each channel.
    channel_axis
        The axis that holds channels, which share their borders. None: all axes are spatial.
    spacing
        The pixel size along each spatial axis.
    preset
        "fast", "balanced", "best" or "paper".
    normalize
        True maps each channel's 0.1 and 99.9 percentiles to 0 and 1, so that γ does not depend on the data's
        units. A pair (low, high), or one for each channel, gives these levels. False takes the data as it is.
    weights
        The weight of each pixel's squared error, with or without the channel axis. A boolean mask will do.
    image_shape
        The shape of u, for a matrix that is not square.
    **settings
        Overrides of the preset, listed in docs/settings.md. `init` may also be an image or an earlier
        result, and `coupling` a symmetric matrix with a row for each direction.

    Raises
    ------
    ValueError
        For bad data or settings.
    MemoryError
        If the run would not fit, before it starts.
    DivergenceError
        If steps that were made too long blow up.

    Examples
    --------
    >>> import numpy as np
    >>> blur = GaussianBlur(2)
    >>> square = np.pad(np.ones((20, 20)), 10)
    >>> result = solve(blur.forward(square), operator=blur)
    >>> int(result.labels.max())
    2
    """
    run = _Run(data, gamma, operator, channel_axis, spacing, preset, normalize, weights, image_shape, settings)
    return next(run.states(snapshots=False))


def iterate(
    data: ArrayLike,
    gamma: float | None = None,
    *,
    operator: Any = None,
    channel_axis: int | None = None,
    spacing: float | Sequence[float] | None = None,
    preset: str = "balanced",
    normalize: bool | ArrayLike = True,
    weights: ArrayLike | None = None,
    image_shape: tuple[int, ...] | None = None,
    **settings: Any,
) -> Iterator[Result]:
    """`solve`, step by step: a `Result` after each step, of which the last is the one that `solve` returns.

    States may be kept, and the loop may be left at any time. A state's `labels`, `image` and `energy` are
    computed when first asked for.
    """
    run = _Run(data, gamma, operator, channel_axis, spacing, preset, normalize, weights, image_shape, settings)
    return run.states(snapshots=True)


def calibrate(
    data: ArrayLike,
    gamma: float | None = None,
    *,
    operator: Any,
    channel_axis: int | None,
    spacing: Any,
    normalize: bool,
    weights: ArrayLike | None,
    **overrides: Any,
) -> tuple[list[list[float]], float]:
    """The `normalize` levels and the γ that `solve` would use. Not public."""
    settings = SolverSettings.checked({"gamma": gamma, **overrides})
    observation = Observation(data, settings, operator, channel_axis, spacing, normalize, weights)
    if gamma is None:
        search_data = observation.search_data()
        gamma = choose_gamma(observation, search_data, observation.problem(search_data))
    return observation.ranges.tolist(), gamma


class _Run:
    """Checks everything at once, so that `iterate` raises where it is called."""

    def __init__(
        self,
        data: Any,
        gamma: float | None,
        operator: Any,
        channel_axis: int | None,
        spacing: Any,
        preset: str,
        normalize: Any,
        weights: Any,
        image_shape: Any,
        overrides: dict[str, Any],
    ) -> None:
        start, matrix = (
            overrides.pop(name, None) if not isinstance(overrides.get(name), str) else None
            for name in ("init", "coupling")
        )
        if {"sigma", "psf"} & set(overrides):
            raise ValueError("The blur is an operator. Pass operator=GaussianBlur(sigma), or Convolution(psf).")
        overrides = {
            name: value
            for name, value in overrides.items()
            if value is not None or name not in SolverSettings.model_fields
        }
        settings = SolverSettings.checked({"gamma": gamma, "preset": preset, **overrides})
        data = data if hasattr(data, "shape") else np.asarray(data)
        channels, shape = split_shape(tuple(data.shape), channel_axis)
        require_memory(
            needed_bytes(shape, channels, settings, operator if isinstance(operator, list | tuple) else [operator]),
            "Crop the image, or let `napari-potts run` solve it in tiles.",
        )
        self.observation = observation = Observation(
            data, settings, operator, channel_axis, spacing, normalize, weights, image_shape
        )
        coupling = make_coupling(settings.coupling if matrix is None else matrix, len(observation.lattice.steps))
        search_data = observation.search_data()
        self.problem = problem = observation.problem(search_data)
        self.gamma = choose_gamma(observation, search_data, problem) if settings.gamma is None else settings.gamma
        self.unit = observation.energy_unit * problem.unit
        problem.gamma = min(self.gamma / self.unit, 1e20)  # more would overflow float32, and changes nothing
        self.plan = plan = make_plan(settings, observation.operators[0].kind, problem.sharpness)
        if plan.epsilon:
            plan = replace(plan, epsilon=plan.epsilon / observation.energy_unit**0.5)
        if start is not None:
            start = observation.to_solver(start.image if isinstance(start, Result) else start).astype(problem.dtype)
        self.steps: Steps[tuple[Segmentation, bool]] = minimise(problem, plan, coupling, start)

    def states(self, snapshots: bool) -> Iterator[Result]:
        observation, price = self.observation, self.problem.gamma
        records: list[Record] = []
        iterations = 0
        while True:
            try:
                step = next(self.steps)
            except StopIteration as end:
                (partition, values), converged = end.value
                break
            iterations += step.stage in _COUNTED_STAGES
            records.append(Record(step.stage, iterations, step.energy * self.unit, step.disagreement, step.penalty))
            if snapshots:
                estimate = step.estimate.copy() if isinstance(step.estimate, np.ndarray) else step.estimate
                yield Result(observation, estimate, self.gamma, price, records, step.progress, False)
        if observation.is_pointwise and (self.plan.refine or self.plan.refit):
            values = observation.exact_means(partition, values)
        del self.problem
        final = Segmentation(partition, values)
        energy = observation.energy(final, self.gamma)
        records.append(Record("done", iterations, energy, 0.0, 0.0))
        result = Result(observation, final, self.gamma, price, records, 1.0, converged)
        result.energy = energy
        yield result
