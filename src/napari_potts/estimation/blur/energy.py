"""Estimating the blur from the Potts energy of a small window under Gaussians of different widths.

A blur that is too narrow only costs a few more borders. One that is too wide cannot explain the data at all, above all
if values must stay above the background. So the energy rises steeply beyond the true σ; that point is the *onset*.
"""

import numpy as np
from skimage.measure import block_reduce

from napari_potts.basics.shapes import highest_contrast_window
from napari_potts.estimation.noise import noise_variance
from napari_potts.estimation.offset import floor_level
from napari_potts.kernels.filtering import filter_separably, gaussian_taps
from napari_potts.model.lattice import Lattice
from napari_potts.model.settings import SolverSettings
from napari_potts.operators.gaussian import GaussianBlur
from napari_potts.problem.forward_model import ForwardModel
from napari_potts.problem.quadratic import QuadraticProblem
from napari_potts.solvers.presets import make_plan
from napari_potts.solvers.stages import solve_by_admm

BINNED_SIGMA = 2  # pixels; the image is binned as far as leaves the blur this wide
FEWEST_BINS = 24  # along a side
TEXTURE = 0.002  # of the squared range; γ is the noise's variance plus this
NOISE_LEFT = 0.8  # the share of the noise's energy that stays in the residual; the segments fit the remainder
BRIGHTEST = 3  # times the data's range; an object as small as the blur needs no more
ONSET_RISE = 1.3  # the energy at the onset over the least; at a lower level the solver's scatter would decide
ONSET_BIAS = 1.12  # the σ at the onset over the true σ, on real nuclei under generated defocus
CLEAR_RISE = 3  # an onset is clear if the energy has risen by this factor at the widest σ
SIGMA_FACTORS = np.geomspace(0.8, 1.45, 8)  # times a rough σ: the widths that are tried


class EnergyCurve:
    """Gives the energy as a function of σ, on the window of highest contrast in a plane of range 1.

    The plane is first binned to suit a blur of about `sigma`, and the window then has at most this many `pixels`.
    """

    def __init__(self, plane: np.ndarray, sigma: float, pixels: int) -> None:
        self._bin = max(min(int(sigma / BINNED_SIGMA), min(plane.shape) // FEWEST_BINS), 1)
        rows, columns = (length - length % self._bin for length in plane.shape)
        binned = block_reduce(plane[:rows, :columns], self._bin, np.mean).astype(np.float32)
        floor = floor_level(binned - binned.max(), None) + binned.max()  # the plane's zero is not the camera's
        window = np.ascontiguousarray(highest_contrast_window(binned[None], pixels)[0])
        smoothed = filter_separably(window, [gaussian_taps(1)] * 2)
        low = smoothed.min() if floor == -np.inf else floor
        self._data = ((window - low) / (smoothed.max() - low or 1)).astype(np.float32)[None]
        self._bounds = np.array([[1 - BRIGHTEST if floor == -np.inf else 0, BRIGHTEST]], float)
        variance = noise_variance(self._data[0])
        self._gamma = variance + TEXTURE
        #: The part of every energy that is due to noise.
        self.noise = NOISE_LEFT * variance * window.size
        self._lattice = Lattice(window.shape)

    def at(self, sigma: float) -> float:
        """Return the energy of a quick solution under a σ in the plane's own pixels."""
        operator = GaussianBlur(sigma / self._bin)
        model = ForwardModel(self._lattice, [operator], self._data.dtype)
        problem = QuadraticProblem(model, self._data, None, self._bounds, self._gamma)
        plan = make_plan(problem, SolverSettings(preset="fast"))
        energy = np.inf
        for step in solve_by_admm(problem, plan):
            energy = step.energy
        return energy

    def onset(self, rough: float) -> float | None:
        """Return the σ at which the energy starts to rise. None if noise or soft objects make the rise too gentle."""
        sigmas = rough * SIGMA_FACTORS
        first, last = self.at(sigmas[0]), self.at(sigmas[-1])
        middle = self.at(rough)
        if last < CLEAR_RISE * min(first, middle):
            return None
        energies = np.array([first, *map(self.at, sigmas[1:-1]), last])
        level = ONSET_RISE * min(energies.min(), middle)
        below = np.flatnonzero(energies <= level)
        if not len(below) or level <= 0:
            return None
        around = slice(below[-1], below[-1] + 2)
        return float(np.exp(np.interp(np.log(level), np.log(energies[around]), np.log(sigmas[around])))) / ONSET_BIAS
