"""The borders of the segments while a dial is being dragged: quick and rough, and only for the part on view."""

from math import floor, log2
from typing import NamedTuple

import numpy as np

from napari_potts.analysis.analysis import Analysis
from napari_potts.analysis.frame_results import FrameState
from napari_potts.analysis.solving import Report, Request, empty_preview, solver_states
from napari_potts.basics.shapes import Region
from napari_potts.model.partition import Segmentation
from napari_potts.problem.result import solution_of
from napari_potts.solvers.dragging import merged_under

FINER = 4  # below all partitions at hand, one is solved anew at γ divided by this, so that a drag seldom has to wait


class Borders(NamedTuple):
    """Holds an image of the scope of `empty`, with each segment's number along its border, and how many there are."""

    empty: Analysis
    image: np.ndarray
    segments: int


class Follower:
    """Gives the borders in one region under any γ, for settings that are otherwise fixed. One task uses it at a time.

    Merging follows a rising γ well, but nothing brings back the detail that a falling one allows. So each step starts
    from the nearest partition of a lower γ. `shown` is a finished run with these settings, if there is one.
    """

    def __init__(self, request: Request, region: Region, shown: FrameState | None) -> None:
        self._request, self._region, self._shown = request, region, shown
        self._empty: Analysis | None = None
        self._solved: FrameState | None = None
        self._partitions: dict[int, tuple[float, Segmentation]] = {}  # for each octave of γ, that of the lowest γ
        self._latest: list[tuple[float, Segmentation]] = []

    def borders(self, report: Report, gamma: float | None) -> Borders:
        """Return the borders under a γ, or under the automatic one."""
        if self._empty is None:
            self._empty = empty_preview(self._request, self._region)
            if self._shown and self._shown.segments.shape == self._empty.scope.shape[len(self._request.frame) :]:
                self._keep_solved(self._shown)
        if self._solved is None or not gamma:
            self._solve(report, gamma)
        elif not self._below(gamma):
            self._solve(report, gamma / FINER)
        assert self._solved is not None
        problem = solution_of(self._solved.result).problem
        gamma = problem.estimates.gamma if gamma is None else gamma
        lower, segments = max(self._below(gamma), key=lambda each: each[0])
        if lower < gamma:
            segments = merged_under(problem, segments, gamma)
            self._keep(gamma, segments)
        labels = segments.partition.labels.reshape(segments.partition.lattice.shape)
        labels = labels[problem.observation.inside][self._solved.inner]
        count = int(np.count_nonzero(np.bincount(labels.ravel())))
        return Borders(self._empty, _along_borders(labels).reshape(self._empty.scope.shape), count)

    def _below(self, gamma: float) -> list[tuple[float, Segmentation]]:
        return [each for each in (*self._latest, *self._partitions.values()) if each[0] <= gamma]

    def _solve(self, report: Report, gamma: float | None) -> None:
        assert self._empty is not None
        job, frame, known = self._empty.job, self._request.frame, self._solved or self._shown
        assert job is not None
        estimates = known.estimates if known and gamma is not None else job.estimate(frame)
        estimates = estimates if gamma is None else estimates._replace(gamma=gamma)
        for solved in solver_states(job, self._empty.scope, frame, estimates, is_fast=True)[1]:  # noqa: B007
            report(None)
        self._keep_solved(solved)

    def _keep_solved(self, solved: FrameState) -> None:
        segments = solution_of(solved.result).solved_segments
        assert segments is not None
        if self._solved and self._solved.result.labels.shape != solved.result.labels.shape:
            self._partitions = {}  # those were solved with another margin
        self._solved = solved
        self._keep(solved.result.gamma, segments)

    def _keep(self, gamma: float, segments: Segmentation) -> None:
        self._latest = [(gamma, segments)]
        octave = floor(log2(gamma)) if gamma else 0
        if gamma and gamma <= self._partitions.get(octave, (gamma,))[0]:
            self._partitions[octave] = gamma, segments


def _along_borders(labels: np.ndarray) -> np.ndarray:
    """Return each segment's number where the next pixel belongs to another, and else 0, as uint16 for speed."""
    is_border = np.zeros(labels.shape, bool)
    for axis in range(labels.ndim):
        ahead, marked = np.moveaxis(labels, axis, 0), np.moveaxis(is_border, axis, 0)
        marked[:-1] |= ahead[:-1] != ahead[1:]
    image = np.zeros(labels.shape, np.uint16)
    image[is_border] = labels[is_border] % np.iinfo(np.uint16).max + 1
    return image
