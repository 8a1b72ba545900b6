"""Local search on a partition: the moves, and the schedule in which they are tried.

A local model of the operator proposes each change, and the true energy decides whether it is kept. Some
moves go uphill on trial, but only the best segmentation so far is reported: its energy never rises,
whatever the operator.
"""

import math
from collections.abc import Iterator

import numpy as np

from napari_potts.model.partition import Segmentation
from napari_potts.model.presets import Plan
from napari_potts.problem.problem import Problem
from napari_potts.refinement.artefacts import better_patches, without_ribbons, without_specks
from napari_potts.refinement.crossover import crossover
from napari_potts.refinement.fit import Fit
from napari_potts.refinement.local_model import LocalModel
from napari_potts.refinement.splits import propose_splits
from napari_potts.solvers.step import Step, Steps

# Conjugate-gradient steps on the values: between moves, and where a decision or the result depends on them.
REFIT_STEPS = 3
THOROUGH_REFIT_STEPS = 10
LEAST_REFIT_GAIN = 0.1  # of γ, the price of one pixel of border; between moves, less would decide nothing

MERGE_RAMP = np.array([0.25, 0.5, 0.75, 1.0])  # shares of γ, so that the surest merges come first
MERGE_TRIES = 3  # the trust is halved after each that fails
TRUST_GROWTH = 1.5
FEW_SEGMENTS = 50
BOLD_TRUSTS = 2, 4, 8

BORDER_TRIES = 4  # the damping grows after each that fails
DAMPING_GROWTH = 4
SPIKE_WIDENINGS = 3
RIBBON_SETTLINGS = 2  # passes of border moves before a dissolved ribbon is judged

#: A move yields often, so that a run can be stopped. True marks a state that is fit to be shown.
Moves = Iterator[bool]

FULL_REFIT_STEPS = 200
SPLIT_SCALES = 2.0, 6.0, 1.0, 3.5, 12.0  # pixels; the rounds that split take them in turn
VOLUME_SPLIT_SCALES = 1.0, 2.0, 1.0, 3.5, 6.0  # in a blurred volume, what is missed is mostly small
HEAT = 0.6  # in units of γ, in the first round of annealing


class Search:
    """The current fit, and how far the local model has proved trustworthy."""

    def __init__(self, problem: Problem, start: Segmentation) -> None:
        self.problem = problem
        self.model = LocalModel(problem)
        self.fit = Fit(self.model, *start)
        self._damping = 0.0  # added to the model's curvature when borders move
        self._trust = 1.0  # the share of γ at which the model's merges are tried

    def _accept(self, trial: Fit) -> bool:
        """Go on from the trial if it is no worse, and say whether."""
        is_better = trial.energy <= self.fit.energy
        if is_better:
            self.fit = trial
        return is_better

    def tidy(self) -> Moves:
        """Refit and merge. Spikes are widened, and then stay only if they pay for the longer border."""
        self._refit_and_merge()
        if self.problem.speck_variance is not None:
            partition = without_specks(self.fit, self.problem.speck_variance)
            if partition is not None:
                self.fit = self.fit.changed(partition)
                self._refit_and_merge()
        for _ in range(SPIKE_WIDENINGS):
            is_spike = self.fit.sizes <= self.model.spike_size
            if not is_spike.any() or self.fit.partition.count == 1:
                break
            yield False
            self.fit = self.fit.changed(self.fit.partition.widened(is_spike))
            self._refit_and_merge()
        yield True

    def _refit_and_merge(self) -> None:
        self.fit = self.fit.connected().refitted(REFIT_STEPS, LEAST_REFIT_GAIN * self.problem.gamma)
        self.merge()

    def merge(self) -> None:
        """Join the neighbours whose border does not pay."""
        for _ in range(MERGE_TRIES):
            trial = self._merged(self._trust)
            if trial is None:
                return
            if self._accept(trial) or self._accept(trial.refitted(REFIT_STEPS)):
                self._trust = min(1.0, TRUST_GROWTH * self._trust)
                return
            self._trust /= 2

    def merge_boldly(self) -> None:
        """Under wide blur, other segments make up for a merge, which the model does not see. Among few, just try."""
        if self.problem.is_pointwise or self.fit.partition.count > FEW_SEGMENTS:
            return
        for trust in BOLD_TRUSTS:
            trial = self._merged(trust)
            if trial is not None:
                self._accept(trial.refitted(THOROUGH_REFIT_STEPS))
                return

    def _merged(self, trust: float) -> Fit | None:
        """The fit after the merges that the model favours at `trust` times γ, or None if there are none."""
        fit, problem = self.fit, self.problem
        targets = fit.values - fit.slopes / fit.masses
        jump_penalties = trust * problem.gamma * MERGE_RAMP
        partition, values, table = fit.partition.merged(fit.masses, targets, problem.bounds, jump_penalties)
        if partition is fit.partition:
            return None
        if not problem.is_pointwise:  # neighbours that all moved to their targets at once would overshoot
            is_alone = np.bincount(table)[table] == 1
            values[table[is_alone]] = fit.values[is_alone]
        return fit.changed(partition, values.clip(*problem.bounds.T))

    def move_borders(self, heat: float = 0.0, seed: int = 0) -> Moves:
        """Hand border pixels to their neighbours. With `heat`, moves that cost about so much are made too."""
        self._move_borders(heat, seed)
        yield False

    def _move_borders(self, heat: float = 0.0, seed: int = 0) -> None:
        fit = self.fit
        for _ in range(BORDER_TRIES):
            partition = self.model.move_borders(fit.segmentation, fit.sizes, fit.gradient, self._damping, heat, seed)
            if partition is None:
                return
            trial = fit.changed(partition)
            if heat:
                self.fit = trial
                return
            if self._accept(trial):
                self._damping /= 2
                return
            self._damping = max(DAMPING_GROWTH * self._damping, float(self.model.peak.max()))

    def split(self, scale: float) -> Moves:
        """New segments have rough borders, so they are judged only after these have settled."""
        proposal = propose_splits(self.fit, scale)
        if proposal is None:
            return
        before, energy = self.fit.segmentation, self.fit.energy
        self.fit = self.fit.changed(*proposal).refitted(REFIT_STEPS)
        yield False
        self._move_borders()
        yield from self.tidy()
        if self.fit.energy > energy:
            self.fit = self.fit.changed(*before)

    def dissolve_ribbons(self) -> Moves:
        """Remove all ribbons, let the borders settle, and keep the change where it paid."""
        before = self.fit
        partition = without_ribbons(before)
        if partition is None:
            return
        self.fit = before.changed(partition)
        for _ in range(RIBBON_SETTLINGS):
            yield from self.move_borders()
        partition = better_patches(before, self.fit)
        self.fit = before
        self._accept(before.changed(partition))

    def cross(self, rival: Steps[Segmentation]) -> Moves:
        """Run another solver to its end, and take over those parts of its result that are better."""
        while True:
            try:
                next(rival)
            except StopIteration as end:
                self._accept(self.fit.changed(*crossover(self.fit, end.value)).connected())
                return
            yield False


def refit(problem: Problem, segmentation: Segmentation) -> Segmentation:
    """The same segments with their least-squares values under A."""
    return Fit(LocalModel(problem), *segmentation).refitted(FULL_REFIT_STEPS).segmentation


def refine(
    problem: Problem, start: Segmentation, plan: Plan, restarts: Iterator[Steps[Segmentation]]
) -> Steps[Segmentation]:
    """Lower the energy of `start`. Each of `restarts` is a solver that is run when the plan calls for one."""
    search = Search(problem, start)
    best, lowest = start, search.fit.energy
    if problem.speck_variance is not None:  # the start may owe its energy to specks
        lowest = math.inf
    del start
    last_turn = plan.rounds + plan.restarts + plan.annealing_rounds
    energies = []
    for turn in range(last_turn + 1):
        for is_tidy in _turn(search, plan, turn, turn == last_turn, restarts):
            if is_tidy and search.fit.energy <= lowest:
                best, lowest = search.fit.segmentation, search.fit.energy
            yield Step("refine", best, turn / (last_turn + 1), search.fit.energy if math.isinf(lowest) else lowest)
        energies.append(search.fit.energy)
        if len(energies) > 2 and abs(energies[-3] - energies[-1]) < plan.least_gain * energies[-1]:
            break
    if search.fit.energy > lowest:
        search.fit = search.fit.changed(*best)
    search.fit = search.fit.refitted(THOROUGH_REFIT_STEPS)
    search.merge()
    yield Step("refine", search.fit.segmentation, 1.0, min(lowest, search.fit.energy))
    return search.fit.segmentation


def _turn(search: Search, plan: Plan, turn: int, is_last: bool, restarts: Iterator[Steps[Segmentation]]) -> Moves:
    """First a tidying; then half of the plain rounds, the rivals, the annealing, and the other half."""
    first_restart = 1 + plan.rounds // 2
    first_annealing = first_restart + plan.restarts
    if turn == 0:
        pass
    elif first_restart <= turn < first_annealing:
        yield from search.cross(next(restarts))
        yield from search.move_borders()
    elif first_annealing <= turn < first_annealing + plan.annealing_rounds:
        heat = HEAT * (1 - (turn - first_annealing) / plan.annealing_rounds)
        yield from search.move_borders(heat * search.problem.gamma, seed=turn)
    else:
        if turn % 2 == 0 and not is_last:
            search.merge_boldly()
            is_blurred_volume = search.problem.is_blur and len(search.problem.lattice.axes) > 2
            scales = VOLUME_SPLIT_SCALES if is_blurred_volume and not search.problem.is_widefield else SPLIT_SCALES
            yield from search.split(scales[(turn // 2 - 1) % len(scales)])
        elif turn % 2 == 1 and search.problem.is_blur:
            yield from search.dissolve_ribbons()
        yield from search.move_borders()
    yield from search.tidy()
