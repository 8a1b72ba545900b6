"""A cheap stand-in for H = AᵀWA, with which refinement chooses its moves."""

import numpy as np

from napari_potts.kernels.arrays import copy_of
from napari_potts.kernels.borders import LONGEST_RUN, move_borders, sample_overlaps
from napari_potts.kernels.pool import run
from napari_potts.model.partition import Partition
from napari_potts.model.segmentation import Segmentation
from napari_potts.problem.problem import Problem

FAINT = 0.03  # of the peak response; the stencil ends where the response falls below it
MOST_TAPS = 2500
# Under blur, teeth along a border imitate a soft edge and lower the energy. So no move may lengthen a border
# by more than this share of what a one-pixel bump on a straight border does.
ROUGHEST = 0.72
SAMPLES = 12  # pixels of a segment at which its overlap with its own blur is measured
WEIGHTLESS = 1e-9  # keeps segments without data from dividing by zero


class LocalModel:
    """Takes H for a convolution with its response at the centre, scaled by the local weight of the data."""

    def __init__(self, problem: Problem) -> None:
        self.problem, lattice = problem, problem.lattice
        channels, shape = problem.shape[0], np.array(lattice.shape)
        self.curvature = np.empty((0, 0), problem.dtype)
        response = problem.response
        if problem.weights is not None:
            ones = np.ones(problem.shape, problem.dtype)
            plain = problem.unweighted_normal(ones)
            ratio = problem.normal(ones, problem.new_image()) / np.maximum(plain, 1e-3 * plain.max())
            self.curvature = ratio.clip(0).reshape(channels, -1)
        centre = np.array(response.shape[1:]) // 2
        bright = np.argwhere(np.abs(response).max(axis=0) >= FAINT * np.abs(response).max())
        radii = np.minimum(np.abs(bright - centre).max(axis=0), (np.array(response.shape[1:]) - 1) // 2)
        while np.prod(2 * radii + 1) > MOST_TAPS:
            radii[radii.argmax()] -= 1
        window = response[(slice(None), *(slice(c - r, c + r + 1) for c, r in zip(centre, radii, strict=True)))]
        places = np.indices(window.shape[1:]).reshape(len(shape), -1).T - radii
        self.rows = (places @ lattice.strides)[:: window.shape[-1]].copy()
        self.stencil = np.ascontiguousarray(window.reshape(channels, -1, window.shape[-1]), problem.dtype)
        self.peak = np.maximum(response[(slice(None), *centre)], WEIGHTLESS).astype(float)
        #: Segments up to this size are below the resolution by far.
        self.spike_size = min(int(0.2 / self.peak.max()), 2 ** len(lattice.axes)) if problem.is_blur else 0
        bump = min(2 * problem.prices[lattice.steps[:, axis] == 0].sum() for axis in lattice.axes)
        self._roughest = float(ROUGHEST * bump + 1e-9 * problem.gamma) if problem.is_blur else np.inf
        self._tail = (response.reshape(channels, -1).sum(axis=1) - self.stencil.sum(axis=(1, 2))).clip(0)
        self._spread = max(np.abs(response).sum() / self.peak.sum(), 1.0)
        self._run_masses = np.zeros((channels, len(lattice.steps), LONGEST_RUN + 1))
        for s, step in enumerate(lattice.steps):
            along = centre + np.arange(LONGEST_RUN)[:, None] * step
            inside = ((along >= 0) & (along < response.shape[1:])).all(axis=1)
            line = np.zeros((channels, LONGEST_RUN))
            line[:, inside] = response[(slice(None), *along[inside].T)]
            self._run_masses[:, s, 1:] = (2 * line.cumsum(axis=1) - line[:, :1]).cumsum(axis=1)

    def masses(self, partition: Partition, sizes: np.ndarray) -> np.ndarray:
        """About ⟨1ᵢ, H·1ᵢ⟩ for each segment i and channel."""
        weight = partition.sums(self.curvature)[0] if self.curvature.size else sizes[:, None]
        if self.problem.is_pointwise:
            return np.asarray(weight + np.full(len(self.peak), WEIGHTLESS))
        pieces = int(np.clip(len(partition.labels) // max(8 * partition.count, 1 << 15), 1, 4))
        sums = np.zeros((pieces, partition.count, len(self.peak) + 1))
        run(
            sample_overlaps,
            pieces,
            np.arange(pieces + 1) * len(partition.labels) // pieces,
            partition.labels,
            np.ceil(sizes / SAMPLES).astype(np.int32),
            self.rows,
            self.stencil,
            sums,
        )
        total = sums.sum(axis=0)
        beyond = np.minimum(sizes / (8 * self._spread), 1)[:, None] ** 0.5 * self._tail
        overlap = np.maximum(total[:, :-1] / np.maximum(total[:, -1:], 1) + beyond, self.peak)
        return np.asarray(weight * overlap + WEIGHTLESS)

    def move_borders(
        self, current: Segmentation, sizes: np.ndarray, gradient: np.ndarray, damping: float, heat: float, seed: int
    ) -> Partition | None:
        """The partition after the moves that the model favours, or None. `damping` is added to H's diagonal."""
        partition, lattice = current.partition, self.problem.lattice
        labels, pending, gradient = map(
            copy_of, (partition.labels, partition.cuts, gradient.reshape(len(gradient), -1))
        )
        stencil = self.stencil.copy()
        stencil[:, stencil.shape[1] // 2, stencil.shape[2] // 2] += damping
        moves = np.zeros(len(lattice.strips) - 1, np.int64)
        for parity in (0, 1):
            run(
                move_borders,
                (len(moves) + 1 - parity) // 2,
                parity,
                lattice.strips,
                lattice.links,
                lattice.offsets,
                self.problem.prices,
                labels,
                pending,
                sizes <= 3 * self.spike_size,
                np.ascontiguousarray(current.values),
                gradient,
                self.curvature,
                self.rows,
                stencil,
                self._run_masses + damping * np.arange(LONGEST_RUN + 1),
                self._roughest,
                float(heat),
                seed,
                moves,
            )
        return Partition(lattice, labels, partition.count) if moves.any() else None
