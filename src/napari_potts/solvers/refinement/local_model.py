"""A cheap approximation of the Hessian H = AᵀWA, with which refinement chooses its moves.

The *response* is H applied to one pixel, and the *stencil* is its bright middle. A *tiny* segment is far smaller than
the resolution; with an extreme value it can lower the energy without being real.
"""

import numpy as np

from napari_potts.kernels.arrays import copy_of
from napari_potts.kernels.borders import LONGEST_RUN, DataTermModel, MoveRules, move_borders, sample_overlaps
from napari_potts.kernels.lanes import LANES
from napari_potts.kernels.pool import run
from napari_potts.kernels.segments import count_summing_tasks
from napari_potts.model.partition import Partition, Segmentation
from napari_potts.problem.quadratic import QuadraticProblem

FAINT = 0.03  # of the peak response; the stencil ends where the response falls below it
MOST_TAPS = 2500  # entries of the stencil, which is added to the gradient for every pixel that moves
# Under blur, a jagged border imitates a soft edge and lowers the energy. So no move may lengthen a border
# by more than this share of what a one-pixel bump on a straight border does.
ROUGHNESS_SHARE = 0.72
ROUNDING = 1e-9  # of γ; lets a move pass that leaves the length of a border as it is
SAMPLES = 12  # pixels of a segment at which its overlap with its own blur is measured
LEAST_CURVATURE = 1e-9  # keeps segments without data from dividing by zero
LEAST_COVERAGE = 1e-3  # of the greatest coverage; avoids dividing by zero where the operator measures hardly anything
TINY_SHARE = 0.2  # a tiny segment covers at most this share of 1/peak, the number of pixels that H blurs together
TINY_SIDE = 2  # and no more pixels than a cube of this side
FROZEN_FACTOR = 3  # segments up to this many times that size lose no pixel, so that they do not become tiny
TAIL_SPREADS = 8  # a segment this many times as large as the response is taken to cover all of it beyond the stencil
LEAST_OVERLAP_PIXELS = 1 << 15  # in a task that samples overlaps
MOST_OVERLAP_TASKS = 4  # each fills a table of all segments


class LocalModel:
    """Approximates H by a convolution with its response at the centre, scaled by the local weight of the data."""

    def __init__(self, problem: QuadraticProblem) -> None:
        self.problem = problem
        response = problem.response
        channels = len(response)
        centre = np.array(response.shape[1:]) // 2
        window = _bright_window(response, centre)
        #: (channels, pixels) The local weight of the data; empty if there are no weights.
        self.data_weights = _data_weights(problem)
        #: (channels, rows, width) The bright middle of the response.
        self.stencil = np.ascontiguousarray(window.reshape(channels, -1, window.shape[-1]), problem.dtype)
        #: (rows,) The flat offset from a pixel at which each row of the stencil starts.
        self.rows = _row_offsets(window.shape[1:], problem.lattice.strides)
        #: (channels,) The diagonal of H.
        self.peak = np.maximum(response[:, *centre], LEAST_CURVATURE).astype(float)
        #: The number of pixels up to which a segment is tiny.
        self.tiny_size = _tiny_size(problem, self.peak)
        self._roughness_limit = _roughness_limit(problem)
        self._run_curvatures = _run_curvatures(response, centre, problem.lattice.steps)
        response_sum = response.reshape(channels, -1).sum(axis=1)
        #: (channels,) The part of the response that lies beyond the stencil.
        self._tail = (response_sum - self.stencil.sum(axis=(1, 2))).clip(0)
        #: The number of pixels that the response covers.
        self._spread = max(np.abs(response).sum() / self.peak.sum(), 1.0)

    def curvatures(self, partition: Partition, sizes: np.ndarray) -> np.ndarray:
        """Return approximately ⟨1ᵢ, H·1ᵢ⟩ for each segment i and channel, where 1ᵢ is the segment's indicator."""
        if self.data_weights.size:
            weight, _ = partition.sums(self.data_weights)
        else:
            weight = sizes[:, None]
        if self.problem.is_identity:
            return np.asarray(weight + np.full(len(self.peak), LEAST_CURVATURE))
        tail_share = np.minimum(sizes / (TAIL_SPREADS * self._spread), 1) ** 0.5
        overlap = self._stencil_overlaps(partition, sizes) + tail_share[:, None] * self._tail
        return np.asarray(weight * np.maximum(overlap, self.peak) + LEAST_CURVATURE)

    def _stencil_overlaps(self, partition: Partition, sizes: np.ndarray) -> np.ndarray:
        """Return the mean sum (segments, channels) of the stencil over a segment, when centred on one of its pixels."""
        pixels = len(partition.labels)
        tasks = count_summing_tasks(pixels, partition.count, LEAST_OVERLAP_PIXELS, MOST_OVERLAP_TASKS)
        strips = np.arange(tasks + 1) * pixels // tasks
        intervals = np.ceil(sizes / SAMPLES).astype(np.int32)
        sums = np.zeros((tasks, partition.count, len(self.peak) + 1))
        run(sample_overlaps, tasks, strips, partition.labels, intervals, self.rows, self.stencil, sums)
        total = sums.sum(axis=0)
        overlaps, samples = total[:, :-1], total[:, -1:]
        return np.asarray(overlaps / np.maximum(samples, 1))

    def move_borders(
        self,
        current: Segmentation,
        sizes: np.ndarray,
        gradient: np.ndarray,
        damping: float,
        temperature: float,
        seed: int,
    ) -> Partition | None:
        """Return the partition after the moves that the model favours, or None. `damping` is added to H's diagonal."""
        partition = current.partition
        lattice = self.problem.lattice
        model = self._data_term(current.values, gradient, damping)
        rules = MoveRules(
            jump_penalties=self.problem.jump_penalties,
            is_frozen=sizes <= FROZEN_FACTOR * self.tiny_size,
            roughness_limit=self._roughness_limit,
            temperature=float(temperature),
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
        """Return the damped model in the kernel's form, with a copy of the gradient for the kernel to change."""
        _, rows, width = self.stencil.shape
        stencil = np.pad(self.stencil, ((0, 0), (0, 0), (0, -width % LANES)))
        stencil[:, rows // 2, width // 2] += damping
        return DataTermModel(
            values=np.ascontiguousarray(values),
            gradient=copy_of(gradient.reshape(len(gradient), -1)),
            data_weights=self.data_weights,
            rows=self.rows,
            stencil=stencil,
            run_curvatures=self._run_curvatures + damping * np.arange(LONGEST_RUN + 1),
        )


def _data_weights(problem: QuadraticProblem) -> np.ndarray:
    """Return H·1 divided by its value with all data at full weight, as (channels, pixels); empty if that is all 1."""
    coverage = problem.coverage
    if problem.is_uniform:
        ratio = np.empty((0, 0), problem.dtype) if coverage is None else coverage / coverage.max()
        return ratio.reshape(len(ratio), -1) if ratio.size else ratio
    ones = np.ones(problem.shape, problem.dtype)
    plain = problem.model.interior_normal(ones)
    weighted = problem.normal(ones, problem.new_image()) if coverage is None else coverage
    ratio = weighted / np.maximum(plain, LEAST_COVERAGE * plain.max())
    return np.asarray(ratio.clip(0).reshape(len(ones), -1))


def _bright_window(response: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Return the box around `centre` that holds all of the response that is not FAINT, cut down to MOST_TAPS."""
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
    """Return the flat offsets in the image from the middle of a window of `shape` to the start of each of its rows."""
    positions = np.indices(shape).reshape(len(shape), -1).T
    offsets = (positions - np.array(shape) // 2) @ strides
    return np.ascontiguousarray(offsets[:: shape[-1]])


def _tiny_size(problem: QuadraticProblem, peak: np.ndarray) -> int:
    """Return the most pixels that a tiny segment has. Without blur this is 0, unless specks are forbidden."""
    if problem.speck_variance is not None:
        return int(TINY_SIDE ** len(problem.lattice.axes))
    if not problem.is_blur:
        return 0
    # The channels share their borders, so one sharp channel must not allow tiny segments in all.
    return min(int(TINY_SHARE / peak.mean()), TINY_SIDE ** len(problem.lattice.axes))


def _roughness_limit(problem: QuadraticProblem) -> float:
    """Return the most that one move may add to the jump penalties."""
    if not problem.is_blur and problem.speck_variance is None:
        return np.inf
    lattice = problem.lattice
    # A bump on a border across an axis cuts two more links in each direction that runs along the border.
    bump = min(2 * problem.jump_penalties[lattice.steps[:, axis] == 0].sum() for axis in lattice.axes)
    return float(ROUGHNESS_SHARE * bump + ROUNDING * problem.gamma)


def _run_curvatures(response: np.ndarray, centre: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return ⟨δ, Hδ⟩ for a run δ of 0 to LONGEST_RUN ones, as (channels, directions, LONGEST_RUN + 1)."""
    channels = len(response)
    curvatures = np.zeros((channels, len(steps), LONGEST_RUN + 1))
    for s, step in enumerate(steps):
        positions = centre + np.arange(LONGEST_RUN)[:, None] * step
        is_inside = ((positions >= 0) & (positions < response.shape[1:])).all(axis=1)
        line = np.zeros((channels, LONGEST_RUN))
        line[:, is_inside] = response[:, *positions[is_inside].T]
        # A further pixel adds its overlap with itself once, and with each earlier pixel twice.
        added = 2 * line.cumsum(axis=1) - line[:, :1]
        curvatures[:, s, 1:] = added.cumsum(axis=1)
    return curvatures
