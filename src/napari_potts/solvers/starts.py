"""Starting images that come from the least-squares problem alone."""

import numpy as np

from napari_potts.kernels.arrays import combine
from napari_potts.problem.problem import Problem
from napari_potts.solvers.linear import conjugate_gradients
from napari_potts.solvers.step import Step, Steps

LANDWEBER_STEPS = 1000  # as in the paper
LANDWEBER_REPORT = 10  # steps between two reports
CG_STEPS = 20  # more would mostly fit the noise


def least_squares_start(problem: Problem, name: str) -> Steps[np.ndarray]:
    """The start of this name: "zero", "adjoint" (Aᵀf/‖A‖²), "landweber" or "cg"."""
    if name == "adjoint":
        return problem.target.copy()
    image, work = problem.new_image(), problem.new_image()
    if name == "landweber":
        for k in range(LANDWEBER_STEPS):
            problem.gradient(image, work)
            if k % LANDWEBER_REPORT == 1:
                yield Step("start", image, k / LANDWEBER_STEPS, problem.misfit(image, work))
            combine(image, 1, image, -1, work)
    elif name == "cg":
        residual = problem.target.copy()
        for k in conjugate_gradients(problem, 0, image, residual, CG_STEPS):
            yield Step("start", image, k / CG_STEPS, problem.misfit(image, -residual))
    return image
