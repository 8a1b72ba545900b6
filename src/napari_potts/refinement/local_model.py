"""A cheap stand-in for H = AᵀWA, with which refinement chooses its moves."""

import numpy as np

from napari_potts.kernels.arrays import copy_of
from napari_potts.kernels.borders import LONGEST_RUN, DataTermModel, MoveRules, move_borders, sample_overlaps
from napari_potts.kernels.lanes import LANES
from napari_potts.kernels.pool import run
from napari_potts.kernels.segments import count_summing_tasks
from napari_potts.model.partition import Partition, Segmentation
from napari_potts.problem.problem import Problem

FAINT = 0.03  # of the peak response; the stencil ends where the response falls below it
MOST_TAPS = 2500  # of the stencil, which is added to the gradient for every pixel that moves
# Under blur, teeth along a border imitate a soft edge and lower the energy. So no move may lengthen a border
# by more than this share of what a one-pixel bump on a straight border does.
ROUGHEST = 0.72
ROUNDING = 1e-9  # of γ; lets a move pass that leaves the length of a border as it is
SAMPLES = 12  # pixels of a segment at which its overlap with its own blur is measured
WEIGHTLESS = 1e-9  # keeps segments without data from dividing by zero
LEAST_COVERAGE = 1e-3  # of the most; keeps pixels that the operator barely sees from dividing by zero
SPIKE_SHARE = 0.2  # a spike covers at most this share of 1/peak, the number of pixels that H blurs together
SPIKE_SIDE = 2  # and no more pixels than a cube of this side
FROZEN_SPIKES = 3  # segments up to so many times that size give no pixel away, so that they do not become spikes
TAIL_SPREADS = 8  # a segment so many times as large as the response is taken to hold all that lies beyond the stencil
LEAST_OVERLAP_PIXELS = 1 << 15  # in a task that samples overlaps
MOST_OVERLAP_TASKS = 4  # each fills a table of all segments


class LocalModel:
    """Takes H for a convolution with its response at the centre, scaled by the local weight of the data."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        response = problem.response
        channels = len(response)
        centre = np.array(response.shape[1:]) // 2
        window = _bright_window(response, centre)
        #: (channels, pixels) The local weight of the data; empty if there are no weights.
        self.curvature = _curvature(problem)
        #: (channels, rows, width) The bright middle of the response.
        self.stencil = np.ascontiguousarray(window.reshape(channels, -1, window.shape[-1]), problem.dtype)
        #: (rows,) The flat offset from a pixel at which each row of the stencil starts.
        self.rows = _row_offsets(window.shape[1:], problem.lattice.strides)
        #: (channels,) The diagonal of H.
        self.peak = np.maximum(response[:, *centre], WEIGHTLESS).astype(float)
        #: Segments up to this size are below the resolution by far.
        self.spike_size = _spike_size(problem, self.peak)
        self._roughest = _roughest_move(problem)
        self._run_masses = _run_masses(response, centre, problem.lattice.steps)
        whole = response.reshape(channels, -1).sum(axis=1)
        #: (channels,) The part of the response that lies beyond the stencil.
        self._tail = (whole - self.stencil.sum(axis=(1, 2))).clip(0)
        #: The number of pixels that the response covers.
        self._spread = max(np.abs(response).sum() / self.peak.sum(), 1.0)

    def masses(self, partition: Partition, sizes: np.ndarray) -> np.ndarray:
        """About ⟨1ᵢ, H·1ᵢ⟩ for each segment i and channel."""
        if self.curvature.size:
            weight, _ = partition.sums(self.curvature)
        else:
            weight = sizes[:, None]
        if self.problem.is_pointwise:
            return np.asarray(weight + np.full(len(self.peak), WEIGHTLESS))
        tail_share = np.minimum(sizes / (TAIL_SPREADS * self._spread), 1) ** 0.5
        overlap = self._stencil_overlaps(partition, sizes) + tail_share[:, None] * self._tail
        return np.asarray(weight * np.maximum(overlap, self.peak) + WEIGHTLESS)

    def _stencil_overlaps(self, partition: Partition, sizes: np.ndarray) -> np.ndarray:
        """How much of the stencil, placed on a pixel of a segment, falls on that segment: (segments, channels)."""
        pixels = len(partition.labels)
        tasks = count_summing_tasks(pixels, partition.count, LEAST_OVERLAP_PIXELS, MOST_OVERLAP_TASKS)
        strips = np.arange(tasks + 1) * pixels // tasks
        spacings = np.ceil(sizes / SAMPLES).astype(np.int32)
        sums = np.zeros((tasks, partition.count, len(self.peak) + 1))
        run(sample_overlaps, tasks, strips, partition.labels, spacings, self.rows, self.stencil, sums)
        total = sums.sum(axis=0)
        overlaps, samples = total[:, :-1], total[:, -1:]
        return np.asarray(overlaps / np.maximum(samples, 1))

    def move_borders(
        self, current: Segmentation, sizes: np.ndarray, gradient: np.ndarray, damping: float, heat: float, seed: int
    ) -> Partition | None:
        """The partition after the moves that the model favours, or None. `damping` is added to H's diagonal."""
        partition = current.partition
        lattice = self.problem.lattice
        model = self._data_term(current.values, gradient, damping)
        rules = MoveRules(
            jump_penalties=self.problem.jump_penalties,
            is_frozen=sizes <= FROZEN_SPIKES * self.spike_size,
            roughest=self._roughest,
            heat=float(heat),
            seed=seed,
        )
        labels = copy_of(partition.labels)
        pending = copy_of(partition.cuts)
        moves = np.zeros(lattice.flat.strip_count, np.int64)
        for parity in (0, 1):
            tasks = len(moves[parity::2])
            run(move_borders, tasks, parity, lattice.flat, model, rules, labels, pending, moves)
        return Partition(lattice, labels, partition.count) if moves.any() else None

    def _data_term(self, values: np.ndarray, gradient: np.ndarray, damping: float) -> DataTermModel:
        """The damped model as the kernel takes it, with a copy of the gradient for it to change."""
        _, rows, width = self.stencil.shape
        stencil = np.pad(self.stencil, ((0, 0), (0, 0), (0, -width % LANES)))
        stencil[:, rows // 2, width // 2] += damping
        return DataTermModel(
            values=np.ascontiguousarray(values),
            gradient=copy_of(gradient.reshape(len(gradient), -1)),
            curvature=self.curvature,
            rows=self.rows,
            stencil=stencil,
            run_masses=self._run_masses + damping * np.arange(LONGEST_RUN + 1),
        )


def _curvature(problem: Problem) -> np.ndarray:
    """H·1 over what it would be with all data at full weight, as (channels, pixels); empty if that is 1 throughout."""
    coverage = problem.coverage
    if problem.weights is None:
        ratio = np.empty((0, 0), problem.dtype) if coverage is None else coverage / coverage.max()
        return ratio.reshape(len(ratio), -1) if ratio.size else ratio
    ones = np.ones(problem.shape, problem.dtype)
    plain = problem.unweighted_normal(ones)
    weighted = problem.normal(ones, problem.new_image()) if coverage is None else coverage
    ratio = weighted / np.maximum(plain, LEAST_COVERAGE * plain.max())
    return np.asarray(ratio.clip(0).reshape(len(ones), -1))


def _bright_window(response: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The box around `centre` that holds all of the response that is not FAINT, cut down to MOST_TAPS."""
    strength = np.abs(response).max(axis=0)
    bright = np.argwhere(strength >= FAINT * strength.max())
    reach = np.abs(bright - centre).max(axis=0)
    room = (np.array(strength.shape) - 1) // 2
    radii = np.minimum(reach, room)
    while np.prod(2 * radii + 1) > MOST_TAPS:
        radii[radii.argmax()] -= 1
    box = [slice(middle - radius, middle + radius + 1) for middle, radius in zip(centre, radii, strict=True)]
    return response[:, *box]


def _row_offsets(shape: tuple[int, ...], strides: np.ndarray) -> np.ndarray:
    """The flat offsets in the image from the middle of a window of `shape` to the start of each of its rows."""
    places = np.indices(shape).reshape(len(shape), -1).T
    offsets = (places - np.array(shape) // 2) @ strides
    return np.ascontiguousarray(offsets[:: shape[-1]])


def _spike_size(problem: Problem, peak: np.ndarray) -> int:
    """The most pixels that a spike has; without blur there are none, unless specks are forbidden."""
    if problem.speck_variance is not None:
        return int(SPIKE_SIDE ** len(problem.lattice.axes))
    if not problem.is_blur:
        return 0
    return min(int(SPIKE_SHARE / peak.max()), SPIKE_SIDE ** len(problem.lattice.axes))


def _roughest_move(problem: Problem) -> float:
    """The most that one move may add to the price of the borders."""
    if not problem.is_blur and problem.speck_variance is None:
        return np.inf
    lattice = problem.lattice
    # A bump on a border across an axis cuts two more links in each direction that runs along the border.
    bump = min(2 * problem.jump_penalties[lattice.steps[:, axis] == 0].sum() for axis in lattice.axes)
    return float(ROUGHEST * bump + ROUNDING * problem.gamma)


def _run_masses(response: np.ndarray, centre: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """⟨δ, Hδ⟩ for a run δ of 0 to LONGEST_RUN ones, as (channels, directions, LONGEST_RUN + 1)."""
    channels = len(response)
    masses = np.zeros((channels, len(steps), LONGEST_RUN + 1))
    for s, step in enumerate(steps):
        places = centre + np.arange(LONGEST_RUN)[:, None] * step
        is_inside = ((places >= 0) & (places < response.shape[1:])).all(axis=1)
        line = np.zeros((channels, LONGEST_RUN))
        line[:, is_inside] = response[:, *places[is_inside].T]
        # A further pixel adds its overlap with itself once, and with each earlier pixel twice.
        added = 2 * line.cumsum(axis=1) - line[:, :1]
        masses[:, s, 1:] = added.cumsum(axis=1)
    return masses
