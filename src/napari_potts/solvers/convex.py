"""The start for an operator that is no blur: a reconstruction with total variation, within the bounds.

    ‖Au − f‖²_W + λ·Σ|∇u|

Where views are few or missing, the Potts energy has deep local minima, but this problem is convex. It is solved by
FISTA (Beck and Teboulle 2009). Each of its steps takes only one step on the dual of the total variation, which goes on
from the last.

See doi:10.1109/TIP.2009.2028250.
"""

import numpy as np

from napari_potts.model.lattice import Lattice
from napari_potts.problem.quadratic import QuadraticProblem
from napari_potts.solvers.step import Step, Steps

# λ falls between these multiples of γ. A high one fills in what the data lacks, and a low one brings back the detail.
FIRST_STRENGTH, LAST_STRENGTH = 3.5, 0.15
REPORT_INTERVAL = 10  # steps between two reports


def convex_start(problem: QuadraticProblem, start: np.ndarray, steps: int) -> Steps[np.ndarray]:
    """Return the reconstruction after so many steps from `start`."""
    lattice = problem.lattice
    low, high = problem.bounds.T.reshape(2, -1, *[1] * len(lattice.shape)).astype(problem.dtype)
    image, ahead = start, start.copy()
    gradient, divergence = problem.new_image(), problem.new_image()
    dual = np.zeros((len(lattice.axes), *problem.shape), problem.dtype)
    for k, strength in enumerate(np.geomspace(FIRST_STRENGTH, LAST_STRENGTH, steps).tolist()):
        problem.gradient(ahead, gradient)
        if k % REPORT_INTERVAL == 0:
            yield Step("start", image, k / steps, problem.misfit(ahead, gradient))
        ahead -= gradient
        _ascend(dual, (ahead + divergence).clip(low, high), strength * problem.gamma / 2, lattice)
        divergence = _divergence(dual, lattice)
        previous, image = image, (ahead + divergence).clip(low, high)
        ahead = image + k / (k + 3) * (image - previous)
    return image


def _ascend(dual: np.ndarray, image: np.ndarray, radius: float, lattice: Lattice) -> None:
    """Move the dual field along ∇image, and project it onto a ball. The channels share it, and so share their edges."""
    axes, _, gains = lattice.along_axes
    step = 1 / (4 * (gains**2).sum())  # the inverse of ‖∇‖²
    for part, axis, gain in zip(dual, axes, gains, strict=True):
        part[_but_last(axis)] += step * gain * np.diff(image, axis=1 + axis)
    lengths = np.sqrt(np.einsum("ac...,ac...->...", dual, dual))
    dual *= radius / np.maximum(lengths, max(radius, np.finfo(dual.dtype).tiny))


def _divergence(dual: np.ndarray, lattice: Lattice) -> np.ndarray:
    """Return −∇ᵀ·dual. Each part of the field is 0 at the end of its axis."""
    axes, _, gains = lattice.along_axes
    total = np.zeros_like(dual[0])
    for part, axis, gain in zip(dual, axes, gains, strict=True):
        flow = gain * part
        total += flow
        total[_but_first(axis)] -= flow[_but_last(axis)]
    return total


def _but_last(axis: int) -> tuple[slice, ...]:
    return *[slice(None)] * (1 + axis), slice(-1)


def _but_first(axis: int) -> tuple[slice, ...]:
    return *[slice(None)] * (1 + axis), slice(1, None)
