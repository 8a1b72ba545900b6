"""The Python entry points `solve` and `iterate`."""

from __future__ import annotations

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
    """Restore and segment an image by minimising the Potts energy ‖Au − f‖² + γ·Σₛ ωₛ‖∇ₛu‖₀.

    The second term is γ times the length of the borders in u. Algorithms 1 and 2 are those of Kiefer, Storath and
    Weinmann (arXiv:1812.00862).

    Parameters
    ----------
    data : array_like
        f: a signal, image or volume of real numbers. NaN marks a missing value. It is never changed.
    gamma : float, optional
        γ, the penalty for one pixel of border. Higher gives fewer segments. By default it is chosen from the data.
    operator : operator, matrix or list, optional
        A: `Identity` (the default), `GaussianBlur`, `Convolution`, `MotionBlur`, `Radon`, a matrix or SciPy
        LinearOperator on the flattened image, or a list with one of these for each channel.
    channel_axis : int, optional
        The axis that holds channels, which share their borders. By default all axes are spatial.
    spacing : float or sequence of float, optional
        The pixel size along each spatial axis.
    preset : {"balanced", "fast", "best", "algorithm2", "paper"}, default "balanced"
        "fast" is for previews, and "best" gives the lowest energy. In "algorithm2", Algorithm 2 takes every step;
        "paper" runs it as published.
    normalize : bool or array_like, default True
        True maps each channel's 0.1 and 99.9 percentiles to 0 and 1, so that γ does not depend on the data's
        units. A pair (low, high), or one for each channel, gives these levels. False takes the data as it is.
    weights : array_like, optional
        The weight of each pixel's squared error, with or without the channel axis. A boolean mask will do.
    image_shape : tuple of int, optional
        The shape of u, for a matrix that is not square.
    **settings
        Any of the other parameters below. One that is left out or None has its default, or that of the preset.

    Returns
    -------
    Result
        The restored image as `image`, its segments as `labels`, and the γ that was used as `gamma`.

    Other Parameters
    ----------------
    noise : {"gaussian", "shot", "impulse"}
        The noise is the same everywhere, grows with the light, or has outliers. By default it is detected.
    background : {"none", "smooth"}, default "none"
        "smooth" fits a slowly varying background, such as uneven illumination, and leaves it out of the image.
    saturation : float
        Pixels at or above this value, such as 4095 for 12 bits, count only as lower bounds.
    bounds : (float or None, float or None)
        The lowest and highest restored value, in the data's units. By default they are derived from the data.
    diameter : float
        The diameter of a typical object along x, in pixels. A small one lowers the automatic γ.
    neighbourhood : {"diagonal", "axes", "knight"}, default "diagonal"
        The directions in which borders are measured. More give rounder shapes; "knight" is 2-D only.
    method : {"penalty", "relaxed", "admm"}
        Algorithm 2, Algorithm 1, or ADMM (Storath, Weinmann, Frikel and Unser 2015).
    init : {"zero", "adjoint", "landweber", "cg", "admm"}, array_like or Result
        Start from zero, Aᵀf, Landweber steps, conjugate gradients, an ADMM pass, an image or an earlier result.
    coupling : {"full", "cyclic"} or array_like, default "full"
        Tie each direction's copy of the image to all others, to the next, or by a symmetric matrix of weights.
    rho0 : float
        Algorithm 2's first penalty ρ₀ on differences between the copies. Lower lets borders move further.
    tau : float
        The factor τ > 1 by which ρ grows in each round. Nearer 1 is slower and more thorough.
    eta : float
        A round of Algorithm 2 ends when a step is shorter than 1/(η·ρ·L). Higher takes more steps in each round.
    max_inner_steps : int
        The most steps that Algorithm 2 takes at one ρ.
    step_relaxation : float
        λ ≤ 1. Below 1, the first steps of each round are longer than is safe: quicker, but they can diverge.
    epsilon : float
        The distance ε that Algorithm 1 allows between the copies. By default it suits the blur.
    mu0 : float
        ADMM's first penalty μ₀. Lower starts from coarser shapes.
    mu_growth : float
        The factor above 1 by which μ grows in each step of ADMM.
    tol : float
        Stop when the copies differ by less than this fraction.
    max_iterations : int, default 100000
        Stop after this many steps, converged or not.
    refine : bool
        Whether to finish by merging, splitting and moving borders while the energy falls.
    refit : bool, default False
        Whether to give the segments their least-squares values. Refining does so anyway.

    Raises
    ------
    ValueError
        If the data or a setting is invalid.
    MemoryError
        If the run would not fit into memory. This is raised before it starts.
    DivergenceError
        If steps that were made too long diverge.

    Warns
    -----
    UserWarning
        If the result may be wrong, as under a blur that does not fit the data. `Result.warnings` keeps the messages.

    Examples
    --------
    A blurred square comes back as two segments, the square and its surroundings:

    >>> import numpy as np
    >>> import napari_potts as potts
    >>> blur = potts.GaussianBlur(2)
    >>> data = blur.forward(np.pad(np.ones((20, 20)), 10))
    >>> int(potts.solve(data, operator=blur).labels.max())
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
    """Minimise the Potts energy like `solve`, and yield a `Result` after each step.

    The results may be kept, and the loop may be left at any time. A result's `labels`, `image` and `energy` are
    computed when first asked for. Invalid arguments raise, and warnings are issued, at the call and not in the loop.

    Parameters
    ----------
    data : array_like
        A signal, image or volume of real numbers. NaN marks a missing value. It is never changed.
    gamma : float, optional
        The penalty for one pixel of border. By default it is chosen from the data.
    operator : operator, matrix or list, optional
        The forward model, such as a `GaussianBlur`, or a list with one for each channel. By default the identity.
    channel_axis : int, optional
        The axis that holds channels, which share their borders. By default all axes are spatial.
    spacing : float or sequence of float, optional
        The pixel size along each spatial axis.
    preset : {"balanced", "fast", "best", "algorithm2", "paper"}, default "balanced"
        The method and its schedule, as in `solve`.
    normalize : bool or array_like, default True
        Whether to map each channel's 0.1 and 99.9 percentiles to 0 and 1; or the levels (low, high) to map.
    weights : array_like, optional
        The weight of each pixel's squared error, with or without the channel axis. A boolean mask will do.
    image_shape : tuple of int, optional
        The shape of the restored image, for a matrix that is not square.
    **settings
        Any of the other parameters of `solve`.

    Returns
    -------
    iterator of Result
        The state after each step. The last is the result that `solve` returns.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_potts as potts
    >>> blur = potts.GaussianBlur(2)
    >>> data = blur.forward(np.pad(np.ones((20, 20)), 10))
    >>> first, *_, last = potts.iterate(data, operator=blur)
    >>> first.stage, last.stage
    ('start', 'done')
    >>> last.energy < first.energy
    True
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
    """Split the keywords into arrays and settings, build the run, and issue its warnings."""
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
