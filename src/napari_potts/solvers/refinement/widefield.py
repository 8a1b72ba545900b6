"""Segmenting a deconvolved widefield stack.

With out-of-focus light, a thick, dim object looks much like a thin, bright one. So local moves cannot remove the shells
round an object that a fine partition starts with, whereas they readily split an object that is too coarse. The image is
therefore partitioned at several jump penalties, and each object comes from the partition that gives it the lowest true
energy. Then its entire top and bottom faces are moved. That lowers the energy only together with a new value, and so is
beyond local moves too.
"""

from collections.abc import Callable, Iterator

import numpy as np

from napari_potts.model.partition import Partition, Segmentation
from napari_potts.problem.quadratic import QuadraticProblem
from napari_potts.solvers.refinement.fit import Fit, improved_pixels
from napari_potts.solvers.refinement.search import REFIT_STEPS, Search
from napari_potts.solvers.step import Step, Steps

# In units of the squared peak intensity of the deconvolved image. The first makes each bright object one segment.
# An object of a tenth of that intensity appears at the last.
JUMP_PENALTIES = 0.3, 0.1, 0.03, 0.01, 0.003
FINEST = 0.5  # times the jump penalty that corresponds to the problem's own γ; no lower penalty is tried
FACE_MOVES = 3  # outwards and inwards each, as long as they lower the energy
LEAST_FACE_GAIN = 0.2  # of the energy; under a slightly wrong PSF, an object of twice the volume gains a tenth
PEAK_PERCENTILE = 99  # of the summed intensity, so that the number of empty voxels does not matter


def segment_widefield(
    problem: QuadraticProblem, image: np.ndarray, partition_at: Callable[[np.ndarray, float], Steps[Segmentation]]
) -> Steps[Segmentation]:
    """Segment the deconvolved `image`. `partition_at(image, jump_penalty)` solves the Potts problem without blur."""
    peaks = np.array([_peak_intensity(channel) for channel in image], image.dtype)
    normalised = (image.T / peaks).T
    finest = FINEST * problem.gamma / (problem.sharpness * float(peaks.max()) ** 2)
    jump_penalties = [jump_penalty for jump_penalty in JUMP_PENALTIES if jump_penalty >= finest] or [finest]
    best: Fit | None = None
    for number, jump_penalty in enumerate(jump_penalties):
        progress = number / len(jump_penalties)
        partition, values = yield from _showing(best, progress, partition_at(normalised, jump_penalty))
        search = Search(problem, Segmentation(partition, (values * peaks).clip(*problem.bounds.T)))
        for _ in _refine_briefly(search):
            shown = best or search.fit
            yield Step("refine", shown.segmentation, progress, shown.energy)
        best = search.fit if best is None else _better_objects(best, search.fit)
    assert best is not None
    for grows in (True, False):
        for _ in range(FACE_MOVES):
            search = Search(problem, _with_moved_faces(best, grows))
            for _ in _refine_briefly(search):
                yield Step("refine", best.segmentation, 1, best.energy)
            moved = _better_objects(best, search.fit)
            if moved.energy > (1 - LEAST_FACE_GAIN) * best.energy:
                break
            best = moved
    return best.segmentation


def _with_moved_faces(fit: Fit, grows: bool) -> Segmentation:
    """Return every object a voxel thicker or thinner at its top and its bottom, with the same total intensity."""
    lattice = fit.partition.lattice
    background = fit.sizes.argmax()
    old = fit.partition.labels.reshape(lattice.shape)
    new = old.copy()
    for here, beside in ((np.s_[1:], np.s_[:-1]), (np.s_[:-1], np.s_[1:])):
        is_replaced = old[here] == background if grows else old[beside] == background
        np.copyto(new[here], old[beside], where=is_replaced & (old[here] != old[beside]))
    sizes = np.bincount(new.ravel(), minlength=fit.partition.count).clip(1)
    above_background = (fit.values - fit.values[background]) * (fit.sizes / sizes)[:, None]
    values = (fit.values[background] + above_background).clip(*fit.model.problem.bounds.T)
    return Segmentation(Partition(lattice, new.ravel(), fit.partition.count), values)


def _peak_intensity(channel: np.ndarray) -> float:
    """Return a robust peak intensity: the value below which nearly all of the summed intensity lies."""
    values = np.sort(channel[channel >= channel.mean(dtype=float)], axis=None)
    if not values.size:
        return 1.0
    cumulative = values.cumsum(dtype=float)
    return float(values[np.searchsorted(cumulative, cumulative[-1] * PEAK_PERCENTILE / 100)])


def _showing(best: Fit | None, progress: float, steps: Steps[Segmentation]) -> Steps[Segmentation]:
    """Run the `steps` of an auxiliary problem to their end, and report the `best` fit in their place."""
    while True:
        try:
            next(steps)
        except StopIteration as end:
            outcome: Segmentation = end.value
            return outcome
        if best is not None:
            yield Step("refine", best.segmentation, progress, best.energy)


def _refine_briefly(search: Search) -> Iterator[bool]:
    """Refit, move borders and clean up, which is enough for partitions to be compared by their energy."""
    search.fit = search.fit.refitted(REFIT_STEPS)
    yield from search.move_borders()
    yield from search.clean_up()


def _better_objects(fit: Fit, trial: Fit) -> Fit:
    """Combine two fits: each connected component of their joint foreground comes from the fit that is better there.

    The foreground of a fit is all but its largest segment. Return one of the two fits if the combination is no better.
    """
    own, other = fit.partition, trial.partition
    background = int(trial.sizes.argmax())
    is_foreground = (own.labels != fit.sizes.argmax()) | (other.labels != background)
    taken = improved_pixels(fit, trial, is_foreground)
    labels = own.labels.copy()
    labels[taken] = np.where(other.labels[taken] == background, fit.sizes.argmax(), own.count + other.labels[taken])
    values = np.concatenate([fit.values, trial.values])
    mixed = fit.changed(Partition(own.lattice, labels, len(values)), values).connected().refitted(REFIT_STEPS)
    return min(fit, trial, mixed, key=lambda each: each.energy)
