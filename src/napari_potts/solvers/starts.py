"""Starting images from least squares, and from Richardson–Lucy deconvolution.

A widefield stack lacks a cone of frequencies round the z axis, the "missing cone". Only a positivity constraint fills
it in, which Richardson–Lucy has and least squares do not.
"""

import numpy as np

from napari_potts.kernels.arrays import combine, dot
from napari_potts.kernels.filtering import filter_separably, gaussian_taps
from napari_potts.problem.quadratic import QuadraticProblem
from napari_potts.solvers.linear import conjugate_gradients
from napari_potts.solvers.richardson_lucy import richardson_lucy
from napari_potts.solvers.step import Step, Steps

LANDWEBER_STEPS = 1000  # as in the paper
LANDWEBER_INTERVAL = 10  # steps between two reports
FILL_WIDTHS = 1, 2, 4, 8  # σ in pixels of the Gaussians that fill gaps; pixels deeper in a gap take the median
FILL_SHARE = 0.01  # of the median coverage: the weight of each wider estimate beside the next narrower one
CG_STEPS = 20  # more would mostly fit the noise


def least_squares_start(problem: QuadraticProblem, name: str) -> Steps[np.ndarray]:
    """Return the starting image of this name: "zero", "adjoint" (Aᵀf/‖A‖²), "filled", "landweber" or "cg"."""
    if name == "adjoint":
        return problem.backprojection.copy()
    if name == "filled":
        return filled(problem)
    image, work = problem.new_image(), problem.new_image()
    if name == "landweber":
        for k in range(LANDWEBER_STEPS):
            problem.gradient(image, work)
            if k % LANDWEBER_INTERVAL == 1:
                yield Step("start", image, k / LANDWEBER_STEPS, problem.misfit(image, work))
            combine(image, 1, image, -1, work)
    elif name == "cg":
        residual = problem.backprojection.copy()
        for k in conjugate_gradients(problem.normal, image, residual, CG_STEPS):
            yield Step("start", image, k / CG_STEPS, problem.misfit(image, -residual))
    return image


def filled(problem: QuadraticProblem) -> np.ndarray:
    """Return AᵀWf/(AᵀWA·1), with gaps filled from their surroundings. Aᵀf would leave the gaps black.

    The filling is normalised convolution (Knutsson and Westin 1993, doi:10.1109/CVPR.1993.341081), from wide
    Gaussians to narrow ones.
    """
    if problem.coverage is None:
        return problem.backprojection.copy()
    start = problem.new_image()
    for channel, target, coverage in zip(start, problem.backprojection, problem.coverage, strict=True):
        is_known = coverage > FILL_SHARE * coverage.max()
        if not is_known.any():
            continue
        channel[...] = np.median(target[is_known] / coverage[is_known])
        share = FILL_SHARE * np.median(coverage[is_known])
        for width in (*reversed(FILL_WIDTHS), 0):
            taps = [gaussian_taps(width)] * channel.ndim
            channel[...] = (filter_separably(target, taps) + share * channel) / (
                filter_separably(coverage, taps) + share
            )
    return start


def deconvolved(problem: QuadraticProblem, steps: int) -> Steps[np.ndarray]:
    """Return the image after so many steps of Richardson–Lucy."""
    assert problem.data is not None
    iterates = richardson_lucy(problem.forward, problem.adjoint, problem.data, problem.weights, steps)
    for k, (image, residual) in enumerate(iterates):
        misfit = dot(residual, residual if problem.weights is None else residual * problem.weights)
        yield Step("start", image, (k + 1) / steps, misfit / problem.hessian_bound)
    return image
