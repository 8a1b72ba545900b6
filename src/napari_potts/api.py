"""`solve` and `iterate`."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from napari_potts.model.settings import SolverSettings
from napari_potts.problem.inputs import Inputs, OperatorLike
from napari_potts.problem.result import Result
from napari_potts.run import Run


def solve(
    data: ArrayLike,
    gamma: float | None = None,
    *,
    operator: OperatorLike = None,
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
        "fast", "balanced", "best", "algorithm2" or "paper".
    normalize
        True maps each channel's 0.1 and 99.9 percentiles to 0 and 1, so that γ does not depend on the data's
        units. A pair (low, high), or one for each channel, gives these levels. False takes the data as it is.
    weights
        The weight of each pixel's squared error, with or without the channel axis. A boolean mask will do.
    image_shape
        The shape of u, for a matrix that is not square.
    **settings
        Overrides of the preset, listed in docs/settings.md. `init` may also be an image or an earlier
        result, and `coupling` a symmetric matrix with a row for each direction. A small `diameter` of the objects
        lowers the automatic γ.

    Raises
    ------
    ValueError
        For bad data or settings.
    MemoryError
        If the run would not fit, before it starts.
    DivergenceError
        If steps that were made too long blow up.

    Warns
    -----
    UserWarning
        For a reason to doubt the result, such as a blur that does not fit the data. `Result.warnings` keeps them.

    Examples
    --------
    >>> import numpy as np
    >>> blur = GaussianBlur(2)
    >>> square = np.pad(np.ones((20, 20)), 10)
    >>> result = solve(blur.forward(square), operator=blur)
    >>> int(result.labels.max())
    2
    """
    inputs = Inputs(
        data=data,
        operator=operator,
        channel_axis=channel_axis,
        spacing=spacing,
        normalize=normalize,
        weights=weights,
        image_shape=image_shape,
    )
    return _start(inputs, {"gamma": gamma, "preset": preset, **settings}).result()


def iterate(
    data: ArrayLike,
    gamma: float | None = None,
    *,
    operator: OperatorLike = None,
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
    inputs = Inputs(
        data=data,
        operator=operator,
        channel_axis=channel_axis,
        spacing=spacing,
        normalize=normalize,
        weights=weights,
        image_shape=image_shape,
    )
    return _start(inputs, {"gamma": gamma, "preset": preset, **settings}).states()


def _start(inputs: Inputs, keywords: dict[str, Any]) -> Run:
    """Part the keywords into arrays and settings. It checks everything, so `iterate` raises where it is called."""
    if {"sigma", "psf"} & set(keywords):
        raise ValueError("The blur is an operator. Pass operator=GaussianBlur(sigma), or Convolution(psf).")
    start = _pop_array(keywords, "init")
    if isinstance(start, Result):
        start = start.image
    inputs = replace(inputs, start=start, coupling=_pop_array(keywords, "coupling"))
    # None stands for the default; but a misspelt name is reported even then.
    known = SolverSettings.model_fields
    given = {name: value for name, value in keywords.items() if value is not None or name not in known}
    run = Run(inputs, SolverSettings.checked(given))
    for warning in run.estimates.warnings:
        warnings.warn(warning, UserWarning, stacklevel=3)
    return run


def _pop_array(keywords: dict[str, Any], name: str) -> Any:
    """Remove and return a setting that was given as numbers in place of a name."""
    return None if isinstance(keywords.get(name), str) else keywords.pop(name, None)
