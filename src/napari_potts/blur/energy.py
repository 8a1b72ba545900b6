"""The Potts energy of a small window under Gaussians of different widths.

A blur that is too narrow only costs a few more borders. One that is too wide cannot explain the data at all, above all
if values must stay above the background. So the energy rises steeply from a knee at the true σ.
"""

import numpy as np
from skimage.measure import block_reduce

from napari_potts.estimation.noise import noise_variance
from napari_potts.estimation.offset import floor_level
from napari_potts.kernels.filtering import filter_separably, gaussian_taps
from napari_potts.model.lattice import Lattice
from napari_potts.model.presets import Character, make_plan
from napari_potts.model.settings import SolverSettings
from napari_potts.operators.gaussian import GaussianBlur
from napari_potts.pipeline import solve_plainly
from napari_potts.problem.problem import ForwardModel, Problem
from napari_potts.shapes import liveliest_window

REDUCED_SIGMA = 2  # pixels; the image is binned as far as leaves the blur this wide
FEWEST_BINS = 24  # along a side
TEXTURE = 0.002  # of the squared range; γ is the noise's variance plus this
NOISE_LEFT = 0.8  # of the noise's energy; borders take up the rest
BRIGHTEST = 3  # times the data's range; an object as small as the blur needs no more
KNEE_RISE = 1.3  # the energy at the knee over the least; lower down, the solver's scatter would decide
KNEE_LAG = 1.12  # the knee over the true σ, on real nuclei under generated defocus
CLEAR_RISE = 3  # a knee is clear if the energy has risen by this factor at the last of the `LADDER`
LADDER = np.geomspace(0.8, 1.45, 8)  # times a rough σ


class EnergyCurve:
    """For the liveliest window of a plane of range 1, after binning it to suit a blur of about `sigma`."""

    def __init__(self, plane: np.ndarray, sigma: float, pixels: int) -> None:
        self._bin = max(min(int(sigma / REDUCED_SIGMA), min(plane.shape) // FEWEST_BINS), 1)
        rows, columns = (length - length % self._bin for length in plane.shape)
        binned = block_reduce(plane[:rows, :columns], self._bin, np.mean).astype(np.float32)
        floor = floor_level(binned - binned.max(), None) + binned.max()  # the plane's zero is not the camera's
        window = np.ascontiguousarray(liveliest_window(binned[None], pixels)[0])
        calm = filter_separably(window, [gaussian_taps(1)] * 2)
        low = calm.min() if floor == -np.inf else floor
        self._data = ((window - low) / (calm.max() - low or 1)).astype(np.float32)[None]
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
        problem = Problem(model, self._data, None, self._bounds, self._gamma)
        plan = make_plan(SolverSettings(preset="fast"), Character(operator, problem.sharpness, 1, is_widefield=False))
        energy = np.inf
        for step in solve_plainly(problem, plan):
            energy = step.energy
        return energy

    def knee(self, rough: float) -> float | None:
        """Return the σ that the knee tells. None if noise or the objects' own softness blunt it."""
        sigmas = rough * LADDER
        first, last = self.at(sigmas[0]), self.at(sigmas[-1])
        middle = self.at(rough)
        if last < CLEAR_RISE * min(first, middle):
            return None
        energies = np.array([first, *map(self.at, sigmas[1:-1]), last])
        level = KNEE_RISE * min(energies.min(), middle)
        below = np.flatnonzero(energies <= level)
        if not len(below) or level <= 0:
            return None
        around = slice(below[-1], below[-1] + 2)
        return float(np.exp(np.interp(np.log(level), np.log(energies[around]), np.log(sigmas[around])))) / KNEE_LAG
