"""Watching the solver: its iterates as labels, the iterates that are kept for replaying, and comparing two runs."""

from dataclasses import replace

import numpy as np
from skimage.segmentation import find_boundaries

from napari_potts.analysis.analysis import Analysis, FrameResult, Scope, Solved
from napari_potts.analysis.stable_colours import ColourMemory
from napari_potts.jobs.job import Job
from napari_potts.model.intensity import sample_indices
from napari_potts.model.memory import available_bytes
from napari_potts.model.recipe import Recipe
from napari_potts.objects.finder import channel_mixture
from napari_potts.problem.result import Result, detached, solution_of

MOST_ITERATE_BYTES = 256_000_000
MOST_ITERATE_SHARE = 0.1  # of the free memory
LEVEL_SAMPLES = 1 << 14  # few enough to sort for every iterate
LEVEL_PERCENTILES = 5, 99.5  # of the iterate: its background, and its brightest objects
CLEAR_SHARE = 0.15  # of that range; segments that are nearer to the background are left clear
SAME_OBJECT = 0.5  # intersection over union; above a half, no object can match two others
_STAGES = {
    "start": "Start",
    "admm": "ADMM",
    "penalty": "Algorithm 2",
    "relaxed": "Algorithm 1",
    "refine": "Refining",
    "done": "Finding objects",
}
_PENALTIES = {"admm": "μ", "penalty": "ρ", "relaxed": "ρ"}


def describe_step(result: Result) -> str:
    """Return the stage, the step, the penalty and the energy of a state of the solver."""
    history = result.history
    parts = [_STAGES[result.stage], f"step {len(history)}"]
    if result.stage in _PENALTIES:
        parts.append(f"{_PENALTIES[result.stage]} = {history[-1].penalty:.3g}")
    return " · ".join([*parts, f"energy {history[-1].energy:.6g}"])


def iterate_result(job: Job, solved: Solved, colours: ColourMemory) -> FrameResult:
    """Return the segments of a step, numbered so that they keep their colours, and with 0 for the background."""
    segments = solved.segments
    is_clear = _is_background(job, solved.result)
    numbers = colours.numbers(segments)
    numbers[1:][is_clear[: len(numbers) - 1]] = 0
    return FrameResult(solved, numbers.astype(np.int32)[segments], is_iterate=True)


def _is_background(job: Job, result: Result) -> np.ndarray:
    """Return for each segment whether it is the largest, or about as dark as the darkest, or as bright for stains."""
    partition, values = solution_of(result).segmentation
    levels = values @ channel_mixture(job.object_settings.channel, values.shape[1])
    sample = partition.labels[sample_indices(partition.labels.shape, LEVEL_SAMPLES)]
    largest = np.bincount(sample).argmax()
    has_dark_objects = np.mean(levels[sample]) < np.median(levels[sample])
    if job.recipe.polarity == "dark" or (job.recipe.polarity == "auto" and has_dark_objects):
        levels = -levels
    low, high = np.percentile(levels[sample], LEVEL_PERCENTILES)
    is_clear = levels <= low + CLEAR_SHARE * (high - low)
    is_clear[largest] = True
    return np.asarray(is_clear)


class Iterates:
    """The states of the solver on one frame of the analysis that began as `blank`.

    They are kept as the solver left them, which costs no time. Whenever they outgrow their memory limit, every other
    one is dropped, so that they stay evenly spread.
    """

    def __init__(self, blank: Analysis, most_bytes: int | None = None) -> None:
        self.job, self._name, self._scope = blank.job, blank.name, blank.scope
        self.states: list[Solved] = []
        self._most_bytes = most_bytes or min(MOST_ITERATE_BYTES, int(MOST_ITERATE_SHARE * available_bytes()))
        self._stride = 1
        self._seen = 0

    def is_of(self, analysis: Analysis) -> bool:
        return analysis.scope is self._scope

    def add(self, solved: Solved) -> None:
        """Keep this state if it is its turn. The finished one is left to the analysis."""
        if self._seen % self._stride == 0 and solved.result.stage != "done":
            states = [*self.states, replace(solved, result=detached(solved.result))]
            while sum(solution_of(each.result).nbytes for each in states) > self._most_bytes:
                states = states[::2] if len(states) > 1 else []
                self._stride *= 2
            self.states = states
        self._seen += 1

    def analysis_at(self, solved: Solved, colours: ColourMemory) -> Analysis:
        """Return one of the states as an analysis of its own, for showing it."""
        assert self.job is not None
        blank = Analysis.blank(self._name, self.job, Scope.of_frame(solved.frame, self._scope.region))
        return blank.with_result(iterate_result(self.job, replace(solved, result=detached(solved.result)), colours))


def differing_settings(first: Analysis, second: Analysis) -> dict[str, tuple[object, object]]:
    """Return both values of each setting in which two results differ, by its title. γ is that which was used."""

    def values(analysis: Analysis) -> dict[str, object]:
        assert analysis.job is not None
        return dict(analysis.job.recipe) | {"gamma": next(iter(analysis.results.values())).solved.result.gamma}

    own, other = values(first), values(second)
    return {Recipe.setting(name).title: (own[name], other[name]) for name in own if own[name] != other[name]}


def matching_labels(first: Analysis, second: Analysis) -> int | None:
    """Return how many labels of the one nearly coincide with a label of the other. None if they cover other areas."""
    if first.scope.region != second.scope.region or first.frames != second.frames:
        return None
    count = 0
    for frame in first.frames:
        own, other = (each.labels_of(frame).astype(np.int64).ravel() for each in (first, second))
        pairs, overlaps = np.unique(own * (other.max() + 1) + other, return_counts=True)
        a, b = np.divmod(pairs, other.max() + 1)
        unions = np.bincount(own)[a] + np.bincount(other)[b] - overlaps
        count += int(np.sum((overlaps > SAME_OBJECT * unions) & (a > 0) & (b > 0)))
    return count


def outlines(analysis: Analysis) -> np.ndarray:
    """Return an array like the labels, which is 1 along their borders within each plane."""
    planes = analysis.labels.reshape(-1, *analysis.labels.shape[-2:])
    borders = [find_boundaries(plane, mode="inner") for plane in planes]
    return np.array(borders, np.uint8).reshape(analysis.labels.shape)
