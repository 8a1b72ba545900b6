"""Refinement: merges, border moves, splits and refits.

A local model of the operator proposes each change, and the true energy decides whether it is kept. Some
moves go uphill on trial, but only the best segmentation so far is reported: its energy never rises,
whatever the operator.
"""

from collections.abc import Iterator

import numpy as np

from napari_potts.model.presets import Plan
from napari_potts.model.segmentation import Segmentation
from napari_potts.problem.problem import Problem
from napari_potts.refinement.crossover import crossover
from napari_potts.refinement.fit import Fit
from napari_potts.refinement.local_model import LocalModel
from napari_potts.refinement.ribbons import better_patches, without_ribbons
from napari_potts.refinement.splits import propose_splits
from napari_potts.solvers.step import Step, Steps

REFIT_STEPS, LAST_REFIT_STEPS, FULL_REFIT_STEPS = 3, 10, 200
MERGE_RAMP = np.array([0.25, 0.5, 0.75, 1.0])
SPLIT_SCALES = (2.0, 6.0, 1.0, 3.5, 12.0)
FEW, BOLDNESS = 50, (2, 4, 8)
HEAT = 0.6  # in units of γ


def refit(problem: Problem, segmentation: Segmentation) -> Segmentation:
    """The same segments with their least-squares values under A."""
    return Fit(LocalModel(problem), *segmentation).refitted(FULL_REFIT_STEPS).segmentation


def refine(
    problem: Problem, start: Segmentation, plan: Plan, rivals: Iterator[Steps[Segmentation]]
) -> Steps[Segmentation]:
    search = _Search(problem, start)
    best, lowest = start, search.fit.energy
    del start
    total = plan.rounds + plan.rivals + plan.annealing_rounds
    for turn in range(total + 1):
        cooled = turn - 1 - plan.rounds // 2 - plan.rivals
        if turn == 0:
            moves = search.tidy()
        elif -plan.rivals <= cooled < 0:
            moves = search.cross(next(rivals))
        else:
            heat = HEAT * (1 - cooled / plan.annealing_rounds) if 0 <= cooled < plan.annealing_rounds else 0.0
            moves = search.round(turn, heat * problem.gamma, may_split=not heat and turn % 2 == 0 and turn < total)
        for is_tidy in moves:
            if is_tidy and search.fit.energy <= lowest:
                best, lowest = search.fit.segmentation, search.fit.energy
            yield Step("refine", best, turn / (total + 1), lowest)
    if search.fit.energy > lowest:
        search.fit = Fit(search.model, *best, search.fit)
    search.fit = search.fit.refitted(LAST_REFIT_STEPS)
    search.merge()
    yield Step("refine", search.fit.segmentation, 1.0, min(lowest, search.fit.energy))
    return search.fit.segmentation


class _Search:
    """The current fit, and how far the local model has proved trustworthy.

    Its generators yield often, so that a run can be stopped; True marks a state that is fit to be shown.
    """

    def __init__(self, problem: Problem, start: Segmentation) -> None:
        self.problem, self.model = problem, LocalModel(problem)
        self.fit = Fit(self.model, *start)
        self._damping, self._trust = 0.0, 1.0

    def round(self, turn: int, heat: float = 0.0, may_split: bool = False) -> Iterator[bool]:
        if may_split:
            self.merge_boldly()
            yield from self.split(SPLIT_SCALES[(turn // 2 - 1) % len(SPLIT_SCALES)])
        elif turn % 2 and not heat and self.problem.is_blur:
            yield from self.dissolve()
        self.move(heat, turn)
        yield False
        yield from self.tidy()

    def tidy(self) -> Iterator[bool]:
        """Refit and merge. Spikes are widened, and then stay only if they pay for the longer border."""
        self.fit = self.fit.connected().refitted(REFIT_STEPS)
        self.merge()
        for _ in range(3):
            is_spike = self.fit.slopes[1] <= self.model.spike_size
            if not is_spike.any() or self.fit.partition.count == 1:
                break
            yield False
            self.fit = (
                Fit(self.model, self.fit.partition.widened(is_spike), self.fit.values, self.fit)
                .connected()
                .refitted(REFIT_STEPS)
            )
            self.merge()
        yield True

    def _accept(self, trial: Fit) -> bool:
        is_better = trial.energy <= self.fit.energy
        if is_better:
            self.fit = trial
        return is_better

    def _merged(self, trust: float) -> Fit | None:
        fit, problem = self.fit, self.problem
        targets = fit.values - fit.slopes[0] / fit.masses
        partition, values, table = fit.partition.merged(
            fit.masses, targets, problem.bounds, trust * problem.gamma * MERGE_RAMP
        )
        if partition is fit.partition:
            return None
        if not problem.is_pointwise:  # neighbours that all moved to their targets at once would overshoot
            alone = np.bincount(table)[table] == 1
            values[table[alone]] = fit.values[alone]
        return Fit(self.model, partition, values.clip(*problem.bounds.T), fit)

    def merge_boldly(self) -> None:
        """Under wide blur, other segments make up for a merge, which the model does not see. Among few, just try."""
        if not self.problem.is_pointwise and self.fit.partition.count <= FEW:
            trial = next(filter(None, map(self._merged, BOLDNESS)), None)
            if trial:
                self._accept(trial.refitted(LAST_REFIT_STEPS))

    def merge(self) -> None:
        for _ in range(3):
            trial = self._merged(self._trust)
            if trial is None:
                return
            if self._accept(trial) or self._accept(trial.refitted(REFIT_STEPS)):
                self._trust = min(1.0, 1.5 * self._trust)
                return
            self._trust /= 2

    def move(self, heat: float = 0.0, seed: int = 0) -> None:
        fit = self.fit
        for _ in range(4):
            partition = self.model.move_borders(
                fit.segmentation, fit.slopes[1], fit.gradient, self._damping, heat, seed
            )
            if partition is None:
                return
            trial = Fit(self.model, partition, fit.values, fit)
            if heat:
                self.fit = trial
                return
            if self._accept(trial):
                self._damping /= 2
                return
            self._damping = max(4 * self._damping, float(self.model.peak.max()))

    def split(self, scale: float) -> Iterator[bool]:
        """New segments have rough borders, so they are judged only after these have settled."""
        proposal = propose_splits(self.fit, scale)
        if proposal is None:
            return
        before, energy = self.fit.segmentation, self.fit.energy
        self.fit = Fit(self.model, *proposal, self.fit).refitted(REFIT_STEPS)
        yield False
        self.move()
        yield from self.tidy()
        if self.fit.energy > energy:
            self.fit = Fit(self.model, *before, self.fit)

    def dissolve(self) -> Iterator[bool]:
        before, partition = self.fit, without_ribbons(self.fit)
        if partition is None:
            return
        self.fit = Fit(self.model, partition, before.values, before)
        for _ in range(2):
            self.move()
            yield False
        partition, self.fit = better_patches(before, self.fit), before
        self._accept(Fit(self.model, partition, before.values, before))

    def cross(self, rival: Steps[Segmentation]) -> Iterator[bool]:
        """Run another solver to its end, and take over those parts of its result that are better."""
        while True:
            try:
                next(rival)
            except StopIteration as end:
                self._accept(Fit(self.model, *crossover(self.fit, end.value), self.fit).connected())
                break
            yield False
        yield from self.round(0)
