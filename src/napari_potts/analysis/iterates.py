"""Turning the solver's iterates into labels, keeping them for replay, and comparing the results of two runs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from skimage.segmentation import find_boundaries

from napari_potts.analysis.analysis import Analysis
from napari_potts.analysis.frame_results import FrameResult, FrameState, Scope
from napari_potts.analysis.stable_colours import ColourMemory
from napari_potts.jobs.job import Job
from napari_potts.measuring.overlaps import Overlaps
from napari_potts.model.channels import channel_mixture
from napari_potts.model.intensity import sample_indices
from napari_potts.model.memory import available_bytes
from napari_potts.model.recipe import Recipe
from napari_potts.problem.result import Record, Result, detached, solution_of

MOST_ITERATE_BYTES = 256_000_000  # the memory limit for the iterates that are kept for replay
MOST_ITERATE_SHARE = 0.1  # of the free memory; the limit if that is less
LEVEL_SAMPLES = 1 << 14  # pixels on which the percentiles are taken; few enough to sort for every iterate
LEVEL_PERCENTILES = 5, 99.5  # of an iterate's intensities: its background, and its brightest objects
BACKGROUND_SHARE = 0.15  # of the range between those percentiles; darker segments are drawn transparent
MATCHING_IOU = 0.5  # intersection over union; above a half, no object can match two others
_STAGES = {
    "start": "Start",
    "admm": "ADMM",
    "penalty": "Algorithm 2",
    "relaxed": "Algorithm 1",
    "refine": "Refining",
    "done": "Done",
}
_PENALTIES = {"admm": "μ", "penalty": "ρ", "relaxed": "ρ"}


def describe_step(history: Sequence[Record]) -> str:
    """Return a line of text with the stage, the number, the penalty and the energy of a run's last step."""
    if not history:
        return ""
    last = history[-1]
    parts = [_STAGES[last.stage], f"step {len(history)}" if len(history) > 1 or last.stage != "done" else "as saved"]
    if last.stage in _PENALTIES:
        parts.append(f"{_PENALTIES[last.stage]} = {last.penalty:.3g}")
    return " · ".join([*parts, f"energy {last.energy:.6g}"])


def iterate_result(job: Job, solved: FrameState, colours: ColourMemory) -> FrameResult:
    """Return the segments of a step, numbered so that they keep their colours, and with 0 for the background."""
    segments = solved.segments
    if not job.recipe.has_labels:
        return FrameResult(solved, np.zeros_like(segments), is_iterate=True)
    is_background = _is_background(job, solved.result)
    numbers = colours.numbers(segments)
    numbers[1:][is_background[: len(numbers) - 1]] = 0
    return FrameResult(solved, numbers.astype(np.int32)[segments], is_iterate=True)


def _is_background(job: Job, result: Result) -> np.ndarray:
    """Return which segments are background: the largest, and the darkest ones (the brightest, if objects are dark)."""
    partition, values = solution_of(result).segmentation
    levels = values @ channel_mixture(job.object_settings.channel, values.shape[1])
    sample = partition.labels[sample_indices(partition.labels.shape, LEVEL_SAMPLES)]
    largest = np.bincount(sample).argmax()
    has_dark_objects = np.mean(levels[sample]) < np.median(levels[sample])
    if job.recipe.polarity == "dark" or (job.recipe.polarity == "auto" and has_dark_objects):
        levels = -levels
    low, high = np.percentile(levels[sample], LEVEL_PERCENTILES)
    is_background = levels <= low + BACKGROUND_SHARE * (high - low)
    is_background[largest] = True
    return np.asarray(is_background)


class Iterates:
    """Keeps the states of the solver on one frame for replay. `empty` is the analysis with which the run began.

    The states are kept as the solver left them, which costs no time. Whenever they outgrow their memory limit, every
    other one is dropped, so that they stay evenly spread.
    """

    def __init__(self, empty: Analysis, most_bytes: int | None = None) -> None:
        self.job, self._name, self._scope = empty.job, empty.name, empty.scope
        self.states: list[FrameState] = []
        self._most_bytes = most_bytes or min(MOST_ITERATE_BYTES, int(MOST_ITERATE_SHARE * available_bytes()))
        self._stride = 1
        self._seen = 0

    def is_of(self, analysis: Analysis) -> bool:
        return analysis.scope is self._scope

    def add(self, solved: FrameState) -> None:
        """Keep the state if it falls on the present stride. The final state is kept by the analysis instead."""
        if self._seen % self._stride == 0 and solved.result.stage != "done":
            states = [*self.states, replace(solved, result=detached(solved.result))]
            while sum(solution_of(each.result).nbytes for each in states) > self._most_bytes:
                states = states[::2] if len(states) > 1 else []
                self._stride *= 2
            self.states = states
        self._seen += 1

    def analysis_at(self, solved: FrameState, colours: ColourMemory) -> Analysis:
        """Return one of the states as an analysis of its own, which layers can show."""
        assert self.job is not None
        empty = Analysis.empty(self._name, self.job, Scope.of_frame(solved.frame, self._scope.region))
        return empty.with_result(iterate_result(self.job, replace(solved, result=detached(solved.result)), colours))


def differing_settings(first: Analysis, second: Analysis) -> dict[str, tuple[object, object]]:
    """Return both values of each setting in which two results differ, by title. For γ, the values used count."""

    def values(analysis: Analysis) -> dict[str, object]:
        assert analysis.job is not None
        return dict(analysis.job.recipe) | {"gamma": next(iter(analysis.results.values())).solved.result.gamma}

    own, other = values(first), values(second)
    return {Recipe.setting(name).title: (own[name], other[name]) for name in own if own[name] != other[name]}


def matching_labels(first: Analysis, second: Analysis) -> int | None:
    """Return how many labels of two analyses match by intersection over union, or None if their scopes differ."""
    if first.scope.region != second.scope.region or first.frames != second.frames:
        return None
    count = 0
    for frame in first.frames:
        own, other, overlaps = Overlaps.of(first.labels_of(frame), second.labels_of(frame))
        unions = np.bincount(own, overlaps)[own] + np.bincount(other, overlaps)[other] - overlaps
        count += int(np.sum((overlaps > MATCHING_IOU * unions) & (own > 0) & (other > 0)))
    return count


def energies(first: Analysis, second: Analysis) -> tuple[float, float] | None:
    """Return the energy that the first run minimised, of both results, or None unless they cover the same pixels."""
    if first.scope.region != second.scope.region or first.frames != second.frames:
        return None
    pairs = [(first.results[frame].solved.result, second.results[frame].solved.result) for frame in first.frames]
    if any(own.image.shape != other.image.shape for own, other in pairs):
        return None
    return sum(own.energy_of(own.image) for own, _ in pairs), sum(own.energy_of(other.image) for own, other in pairs)


def outlines(analysis: Analysis) -> np.ndarray:
    """Return an array of the labels' shape, which is 1 along their boundaries within each plane."""
    planes = analysis.labels.reshape(-1, *analysis.labels.shape[-2:])
    borders = [find_boundaries(plane, mode="inner") for plane in planes]
    return np.array(borders, np.uint8).reshape(analysis.labels.shape)
