"""The Python entry points `solve` and `iterate`, and the three steps of every run."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_potts.estimation.blur.for_classes import blur_for_classes, blur_window
from napari_potts.estimation.choices import estimate
from napari_potts.kernels.precompile import start_helpers
from napari_potts.model.channels import split_shape
from napari_potts.model.memory import needed_bytes, require_memory
from napari_potts.model.settings import ProblemSettings, SolverSettings
from napari_potts.operators.base import Operator
from napari_potts.operators.gaussian import GaussianBlur
from napari_potts.problem.inputs import Context, Inputs, OperatorLike, checked_spacing
from napari_potts.problem.observation import Observation
from napari_potts.problem.problem import Problem, build_problem
from napari_potts.problem.result import Result, solution_of
from napari_potts.solvers.run import Run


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
        A: `Identity`, `GaussianBlur`, `Convolution`, `MotionBlur`, `Radon`, an `Operator` of your own, a matrix or
        SciPy LinearOperator on the flattened image, or a list with one of these for each channel. The default is the
        identity, or with `classes` a Gaussian of the estimated width, which `Result.settings` then states.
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
        The restored image as `image`, its segments as `labels`, and every choice that was made as `settings`.

    Other Parameters
    ----------------
    noise : {"gaussian", "shot", "impulse"}, or a list with one for each channel
        The noise is the same everywhere, grows with the light, or has outliers. By default it is detected.
    presmooth : bool
        Whether to find the borders on slightly smoothed data, and forbid specks. By default this is done for a sharp
        image with strong noise, unless `noise` is "gaussian".
    background : {"none", "smooth"}, default "none"
        "smooth" fits a slowly varying background, such as uneven illumination, and leaves it out of the image.
    saturation : float
        Pixels at or above this value, such as 4095 for 12 bits, count only as lower bounds.
    bounds : (float or None, float or None), or a list with one pair for each channel
        The lowest and highest restored value, in the data's units. None derives one from the data, and an infinite
        bound turns that off.
    diameter : float
        The diameter of a typical object along x, in pixels. A small one lowers the automatic γ.
    classes : int
        The number of classes that `find_classes` is to give; 2 if you do not know it. The automatic γ then keeps
        their thin parts, and the blur is estimated unless you give an `operator`.
    neighbourhood : {"diagonal", "axes", "knight"}, default "diagonal"
        The directions in which borders are measured. More give rounder shapes; "knight" is 2-D only.
    method : {"penalty", "relaxed", "admm", "none"}
        Algorithm 2, Algorithm 1, ADMM (Storath, Weinmann, Frikel and Unser 2015), or only refinement.
    init : {"zero", "adjoint", "filled", "landweber", "cg", "admm", "widefield"}, array_like or Result
        Start from zero, Aᵀf, Aᵀf with its gaps filled, Landweber steps, conjugate gradients, an ADMM pass, a
        Richardson–Lucy deconvolution, an image, or an earlier result. If only γ differs from that result's run, its
        estimates are reused and its segments only refined, which is quicker than starting anew.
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
        If the result may be wrong, as under a blur that does not fit the data, or if a setting has no effect.
        `Result.warnings` keeps the messages.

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
        weights=weights,
        image_shape=image_shape,
    )
    return _start(inputs, {"gamma": gamma, "preset": preset, "normalize": normalize, **settings}).result()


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
        weights=weights,
        image_shape=image_shape,
    )
    return _start(inputs, {"gamma": gamma, "preset": preset, "normalize": normalize, **settings}).states()


def start_run(
    observation: Observation,
    given: ProblemSettings,
    settings: SolverSettings,
    context: Context,
    start: ArrayLike | Result | None = None,
    coupling: ArrayLike | None = None,
) -> Run:
    """Estimate, build the problem, and plan its stages. Python, the widget and the command line all come here."""
    estimates = estimate(observation, given, context)
    problem = build_problem(observation, estimates)
    return Run(problem, settings, start, coupling)


def observed(inputs: Inputs, settings: SolverSettings) -> Observation:
    """Check the inputs of a run. If it would not fit, raise MemoryError before anything is loaded or copied."""
    if isinstance(inputs.data, Sequence):  # convert once, since each call of np.shape converts a list again
        inputs = replace(inputs, data=np.asarray(inputs.data))
    channels, shape = split_shape(tuple(np.shape(inputs.data)), inputs.channel_axis)
    spacing = checked_spacing(inputs.spacing, len(shape)) if inputs.image_shape is None else None
    operators = [operator.on_grid(spacing) for operator in inputs.operators if isinstance(operator, Operator)]
    needed = needed_bytes(shape, channels, settings, operators)
    require_memory(needed, "Crop the image, or let `napari-potts run` solve it in tiles.")
    start_helpers()
    return Observation(inputs, settings.neighbourhood)


def _start(inputs: Inputs, keywords: dict[str, Any]) -> Run:
    """Split the keywords into arrays and settings, make the run, and issue its warnings."""
    if {"sigma", "psf"} & set(keywords):
        raise ValueError("The blur is an operator. Pass operator=GaussianBlur(sigma), or Convolution(psf).")
    start, coupling = _pop_array(keywords, "init"), _pop_array(keywords, "coupling")
    normalize, of_channels = keywords.pop("normalize"), _pop_lists(keywords)
    # None stands for the default; but a misspelt name is reported even then.
    known = SolverSettings.model_fields
    settings = SolverSettings.checked(
        {name: each for name, each in keywords.items() if each is not None or name not in known}
    )
    given = settings.of_problem(normalize)._replace(**of_channels)
    observation = observed(inputs, settings)
    context = Context()
    estimates_blur = settings.classes is not None and inputs.operator is None
    if estimates_blur:
        window = blur_window(observation.lattice.shape)
        sigmas, about_blur = blur_for_classes(observation.raw[:, *window], observation.is_ignored[window])
        observation = observed(replace(inputs, operator=GaussianBlur(sigmas)), settings)
        context = Context(warnings=about_blur)
    if isinstance(start, Result) and (problem := _problem_of(start, observation, given)):
        run = Run(problem, settings, start, coupling, partition=solution_of(start).solved_segments)
    else:
        run = start_run(observation, given, settings, context, start, coupling)
    if estimates_blur:
        run.estimates.settings["operator"] = observation.operators[0]
    for warning in run.estimates.warnings:
        warnings.warn(warning, UserWarning, stacklevel=3)
    return run


def _problem_of(earlier: Result, observation: Observation, given: ProblemSettings) -> Problem | None:
    """Return the problem of an earlier result under the given γ, or None if anything else about it has changed."""
    problem = solution_of(earlier).problem
    if given.gamma is not None:
        problem = problem.with_gamma(given.gamma)
        given = given._replace(diameter=problem.estimates.given.diameter if given.diameter is None else given.diameter)
    has_same_settings = given.keywords() in (
        each.keywords() for each in (problem.estimates.given, problem.estimates.stated)
    )
    is_same = has_same_settings and given.is_exact == problem.estimates.given.is_exact
    return problem if is_same and observation.is_same_as(problem.observation) else None


def _pop_array(keywords: dict[str, Any], name: str) -> Any:
    """Remove and return a setting that was given as numbers in place of a name."""
    return None if isinstance(keywords.get(name), str) else keywords.pop(name, None)


def _pop_lists(keywords: dict[str, Any]) -> dict[str, Any]:
    """Remove, check and return those of `noise` and `bounds` that were given for each channel."""
    lists = {}
    for name, entry in (("noise", str), ("bounds", list | tuple | np.ndarray)):
        value = keywords.get(name)
        if (
            isinstance(value, list | tuple | np.ndarray)
            and len(value)
            and all(isinstance(each, entry) for each in value)
        ):
            lists[name] = tuple(getattr(SolverSettings.checked({name: each}), name) for each in keywords.pop(name))
    return lists
