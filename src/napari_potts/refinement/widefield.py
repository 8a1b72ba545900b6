"""From a deconvolved image to segments, under haze.

Haze hardly tells a thick, dim body from a thin, bright one. So local moves cannot peel the shells that a fine partition
starts with, whereas they readily split a body that is too plain. The image is therefore partitioned at several prices,
and each body comes from the partition that gives it the lowest true energy. Then its whole top and bottom are moved,
which pays only together with a new value, and so is beyond local moves too.
"""

from collections.abc import Callable, Iterator

import numpy as np

from napari_potts.model.partition import Partition, Segmentation
from napari_potts.problem.problem import Problem
from napari_potts.refinement.artefacts import pixel_costs
from napari_potts.refinement.fit import Fit
from napari_potts.refinement.search import REFIT_STEPS, Search
from napari_potts.solvers.step import Step, Steps

# In squares of the deconvolved image's height. The first makes each bright body one segment. A body of a tenth of that
# brightness appears at the last.
PRICES = 0.3, 0.1, 0.03, 0.01, 0.003
FINEST = 0.5  # of the price at which the partition of the image has the problem's own γ
FACE_MOVES = 3  # in each direction, as long as they pay
CONVINCING = 0.2  # of the energy; a PSF that is a little wrong makes a body of twice the volume gain a tenth
HEIGHT_PERCENTILE = 99  # of the light, so that the number of empty voxels does not matter


def settle_bodies(
    problem: Problem, image: np.ndarray, partition_at: Callable[[np.ndarray, float], Steps[Segmentation]]
) -> Steps[Segmentation]:
    """`partition_at(image, price)` solves the Potts problem without blur."""
    heights = np.array([_height(channel) for channel in image], image.dtype)
    normalised = (image.T / heights).T
    finest = FINEST * problem.gamma / (problem.sharpness * float(heights.max()) ** 2)
    jump_penalties = [jump_penalty for jump_penalty in PRICES if jump_penalty >= finest] or [finest]
    best: Fit | None = None
    for number, jump_penalty in enumerate(jump_penalties):
        partition, values = yield from _unseen(
            partition_at(normalised, jump_penalty), best, image, number / len(jump_penalties)
        )
        search = Search(problem, Segmentation(partition, (values * heights).clip(*problem.bounds.T)))
        for _ in _settle(search):
            yield Step(
                "refine", (best or search.fit).segmentation, number / len(jump_penalties), (best or search.fit).energy
            )
        best = search.fit if best is None else _better_bodies(best, search.fit)
    assert best is not None
    for grows in (True, False):
        for _ in range(FACE_MOVES):
            search = Search(problem, _with_moved_faces(best, grows))
            for _ in _settle(search):
                yield Step("refine", best.segmentation, 1, best.energy)
            moved = _better_bodies(best, search.fit)
            if moved.energy > (1 - CONVINCING) * best.energy:
                break
            best = moved
    return best.segmentation


def _with_moved_faces(fit: Fit, grows: bool) -> Segmentation:
    """Every body a voxel thicker or thinner at its top and its bottom, with the light that it had."""
    lattice = fit.partition.lattice
    ground = fit.sizes.argmax()
    old = fit.partition.labels.reshape(lattice.shape)
    new = old.copy()
    for here, beside in ((np.s_[1:], np.s_[:-1]), (np.s_[:-1], np.s_[1:])):
        gives_way = old[here] == ground if grows else old[beside] == ground
        np.copyto(new[here], old[beside], where=gives_way & (old[here] != old[beside]))
    sizes = np.bincount(new.ravel(), minlength=fit.partition.count).clip(1)
    heights = (fit.values - fit.values[ground]) * (fit.sizes / sizes)[:, None]
    values = (fit.values[ground] + heights).clip(*fit.model.problem.bounds.T)
    return Segmentation(Partition(lattice, new.ravel(), fit.partition.count), values)


def _height(channel: np.ndarray) -> float:
    """The value below which nearly all of the light lies."""
    values = np.sort(channel[channel >= channel.mean(dtype=float)], axis=None)
    if not values.size:
        return 1.0
    light = values.cumsum(dtype=float)
    return float(values[np.searchsorted(light, light[-1] * HEIGHT_PERCENTILE / 100)])


def _unseen(steps: Steps[Segmentation], best: Fit | None, image: np.ndarray, progress: float) -> Steps[Segmentation]:
    """Run a side problem, and meanwhile keep showing what there is."""
    while True:
        try:
            next(steps)
        except StopIteration as end:
            outcome: Segmentation = end.value
            return outcome
        if best is not None:
            yield Step("refine", best.segmentation, progress, best.energy)


def _settle(search: Search) -> Iterator[bool]:
    """Enough moves that partitions can be compared by their energy."""
    search.fit = search.fit.refitted(REFIT_STEPS)
    yield from search.move_borders()
    yield from search.tidy()


def _better_bodies(fit: Fit, rival: Fit) -> Fit:
    """A place is a connected piece of what either has outside its largest segment. Each goes to the better of them."""
    own, other = fit.partition, rival.partition
    ground = int(rival.sizes.argmax())
    is_body = (own.labels != fit.sizes.argmax()) | (other.labels != ground)
    pixels = np.flatnonzero(is_body)
    places = Partition(own.lattice, is_body.astype(np.int32), 2).connected().labels[pixels]
    costs = np.bincount(places, pixel_costs(fit, rival, is_body, pixels), 1)
    taken = pixels[costs[places] < 0]
    labels = own.labels.copy()
    labels[taken] = np.where(other.labels[taken] == ground, fit.sizes.argmax(), own.count + other.labels[taken])
    values = np.concatenate([fit.values, rival.values])
    mixed = fit.changed(Partition(own.lattice, labels, len(values)), values).connected().refitted(REFIT_STEPS)
    return min(fit, rival, mixed, key=lambda each: each.energy)
