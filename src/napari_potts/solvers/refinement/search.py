"""Local search on a partition: the moves, and the schedule in which they are tried.

A local model of the operator proposes each change, and the true energy decides whether it is kept. Some
moves raise the energy for a while, but only the best segmentation so far is reported: its energy never rises,
whatever the operator.
"""

import math
from collections.abc import Iterator

import numpy as np

from napari_potts.model.partition import Segmentation
from napari_potts.problem.quadratic import QuadraticProblem
from napari_potts.solvers.presets import Plan
from napari_potts.solvers.refinement.artefacts import without_specks, without_thin_segments
from napari_potts.solvers.refinement.crossover import crossover
from napari_potts.solvers.refinement.fit import Fit, better_patches
from napari_potts.solvers.refinement.local_model import LocalModel
from napari_potts.solvers.refinement.splits import propose_splits
from napari_potts.solvers.step import Step, Steps

# Conjugate-gradient steps on the values: between moves, and where a decision or the result depends on them.
REFIT_STEPS = 3
THOROUGH_REFIT_STEPS = 10
LEAST_REFIT_GAIN = 0.1  # times γ; between moves, a smaller gain would not change any decision
LAST_REFIT_SHARE = 1e-4  # of the gain at which a plan ends refinement; the values are then far within their noise

MERGE_RAMP = np.array([0.25, 0.5, 0.75, 1.0])  # shares of γ, so that the surest merges come first
MERGE_TRIES = 3  # after each failed try, merges are proposed at half of the share of γ ...
MERGE_FACTOR_GROWTH = 1.5  # ... and after a success at this many times the share, up to all of γ
FEW_SEGMENTS = 50  # up to this number, merges that the model does not favour are tried too ...
BOLD_MERGE_FACTORS = 2, 4, 8  # ... at these multiples of γ

BORDER_TRIES = 4  # the damping grows after each failed try
DAMPING_GROWTH = 4
TINY_WIDENINGS = 3  # how often tiny segments are widened by a pixel, at most
THIN_BORDER_PASSES = 2  # passes of border moves before the removal of thin segments is judged

#: A move yields often, so that a run can be stopped. True marks a cleaned-up state, which may be shown.
Moves = Iterator[bool]

FULL_REFIT_STEPS = 200  # of conjugate gradients, for a refit without refinement
SPLIT_SCALES = 2.0, 6.0, 1.0, 3.5, 12.0  # pixels; the rounds that split take them in turn
VOLUME_SPLIT_SCALES = 1.0, 2.0, 1.0, 3.5, 6.0  # in a blurred volume, the missed objects are mostly small
USELESS_GAIN = 2e-3  # of the energy; if the first round with splits gains less, the next would gain less still
FIRST_TEMPERATURE = 0.6  # in units of γ, in the first round of simulated annealing


class Search:
    """Holds the current fit, and adapts the proposals to how accurate the local model has proved."""

    def __init__(self, problem: QuadraticProblem, start: Segmentation) -> None:
        self.problem = problem
        self.model = LocalModel(problem)
        self.fit = Fit(self.model, *start)
        self._damping = 0.0  # added to the diagonal of the model's Hessian when borders move
        self._merge_factor = 1.0  # the share of γ at which the model's merges are tried

    def _accept(self, trial: Fit) -> bool:
        """Make the trial the current fit if its energy is no higher, and return whether it was accepted."""
        is_better = trial.energy <= self.fit.energy
        if is_better:
            self.fit = trial
        return is_better

    def clean_up(self) -> Moves:
        """Refit, merge and remove specks. Widen tiny segments, which stay only if they are worth the longer border."""
        self._refit_and_merge()
        if self.problem.speck_variance is not None:
            partition = without_specks(self.fit, self.problem.speck_variance)
            if partition is not None:
                self.fit = self.fit.changed(partition)
                self._refit_and_merge()
        for _ in range(TINY_WIDENINGS):
            is_tiny = self.fit.sizes <= self.model.tiny_size
            if not is_tiny.any() or self.fit.partition.count == 1:
                break
            yield False
            self.fit = self.fit.changed(self.fit.partition.widened(is_tiny))
            self._refit_and_merge()
        yield True

    def _refit_and_merge(self) -> None:
        self.fit = self.fit.connected().refitted(REFIT_STEPS, LEAST_REFIT_GAIN * self.problem.gamma)
        self.merge()

    def merge(self) -> None:
        """Merge neighbouring segments where that lowers the energy."""
        for _ in range(MERGE_TRIES):
            trial = self._merged(self._merge_factor)
            if trial is None:
                return
            if self._accept(trial) or self._accept(trial.refitted(REFIT_STEPS)):
                self._merge_factor = min(1.0, MERGE_FACTOR_GROWTH * self._merge_factor)
                return
            self._merge_factor /= 2

    def merge_boldly(self) -> None:
        """Try merges that the model does not favour, if there are few segments.

        Under wide blur, the values of other segments can compensate for a merge, which the model does not account for.
        """
        if self.problem.is_identity or self.fit.partition.count > FEW_SEGMENTS:
            return
        for factor in BOLD_MERGE_FACTORS:
            trial = self._merged(factor)
            if trial is not None:
                self._accept(trial.refitted(THOROUGH_REFIT_STEPS))
                return

    def _merged(self, factor: float) -> Fit | None:
        """Return the fit after the merges that the model favours at `factor` times γ, or None if there are none."""
        fit, problem = self.fit, self.problem
        targets = fit.values - fit.gradient_sums / fit.curvatures
        jump_penalties = factor * problem.gamma * MERGE_RAMP
        partition, values, table = fit.partition.merged(fit.curvatures, targets, problem.bounds, jump_penalties)
        if partition is fit.partition:
            return None
        if not problem.is_identity:  # neighbours that all moved to their targets at once would overshoot
            is_alone = np.bincount(table)[table] == 1
            values[table[is_alone]] = fit.values[is_alone]
        return fit.changed(partition, values.clip(*problem.bounds.T))

    def move_borders(self, temperature: float = 0.0, seed: int = 0) -> Moves:
        """Give border pixels to neighbouring segments. At a `temperature` above 0, some moves raise the energy."""
        self._move_borders(temperature, seed)
        yield False

    def _move_borders(self, temperature: float = 0.0, seed: int = 0) -> None:
        fit = self.fit
        for _ in range(BORDER_TRIES):
            partition = self.model.move_borders(
                fit.segmentation, fit.sizes, fit.gradient, self._damping, temperature, seed
            )
            if partition is None:
                return
            trial = fit.changed(partition)
            if temperature:
                self.fit = trial
                return
            if self._accept(trial):
                self._damping /= 2
                return
            self._damping = max(DAMPING_GROWTH * self._damping, float(self.model.peak.max()))

    def split(self, scale: float) -> Moves:
        """Try to split off segments of about `scale` pixels. They are judged after their rough borders have moved."""
        proposal = propose_splits(self.fit, scale)
        if proposal is None:
            return
        before, energy = self.fit.segmentation, self.fit.energy
        self.fit = self.fit.changed(*proposal).refitted(REFIT_STEPS)
        yield False
        self._move_borders()
        yield from self.clean_up()
        if self.fit.energy > energy:
            self.fit = self.fit.changed(*before)

    def remove_thin_segments(self) -> Moves:
        """Remove all thin segments, move the borders, and keep the change in the places where it lowered the energy."""
        before = self.fit
        partition = without_thin_segments(before)
        if partition is None:
            return
        self.fit = before.changed(partition)
        for _ in range(THIN_BORDER_PASSES):
            yield from self.move_borders()
        partition = better_patches(before, self.fit)
        self.fit = before
        self._accept(before.changed(partition))

    def cross(self, restart: Steps[Segmentation]) -> Moves:
        """Run another solver to its end, and take over those parts of its result that are better."""
        while True:
            try:
                next(restart)
            except StopIteration as end:
                self._accept(self.fit.changed(*crossover(self.fit, end.value)).connected())
                return
            yield False


def refit(problem: QuadraticProblem, segmentation: Segmentation) -> Segmentation:
    """Return the same segments with their least-squares values under A."""
    return Fit(LocalModel(problem), *segmentation).refitted(FULL_REFIT_STEPS).segmentation


def refine(
    problem: QuadraticProblem, start: Segmentation, plan: Plan, restarts: Iterator[Steps[Segmentation]]
) -> Steps[Segmentation]:
    """Lower the energy of `start`. Each of `restarts` is a solver, which is run when the plan calls for one."""
    search = Search(problem, start)
    best, lowest = start, search.fit.energy
    if problem.speck_variance is not None:  # the start's energy may be low only because of specks
        lowest = math.inf
    del start
    last_turn = plan.rounds + plan.restarts + plan.annealing_rounds
    energies = []
    for turn in range(last_turn + 1):
        for is_clean in _turn(search, plan, turn, turn == last_turn, restarts):
            if is_clean and search.fit.energy <= lowest:
                best, lowest = search.fit.segmentation, search.fit.energy
            yield Step("refine", best, turn / (last_turn + 1), search.fit.energy if math.isinf(lowest) else lowest)
        energies.append(search.fit.energy)
        if _has_settled(energies, plan.least_gain):
            break
    if search.fit.energy > lowest:
        search.fit = search.fit.changed(*best)
    search.fit = search.fit.refitted(THOROUGH_REFIT_STEPS, LAST_REFIT_SHARE * plan.least_gain * search.fit.energy)
    search.merge()
    yield Step("refine", search.fit.segmentation, 1.0, min(lowest, search.fit.energy))
    return search.fit.segmentation


def _has_settled(energies: list[float], least_gain: float) -> bool:
    """Return whether two rounds have gained less than `least_gain`, or the first round with splits next to nothing."""
    if len(energies) < 3:
        return False
    first, second, last = energies[-3:]
    are_splits_useless = len(energies) == 3 and abs(second - last) < min(USELESS_GAIN, least_gain) * last
    return are_splits_useless or abs(first - last) < least_gain * last


def _turn(search: Search, plan: Plan, turn: int, is_last: bool, restarts: Iterator[Steps[Segmentation]]) -> Moves:
    """Run one turn. Turn 0 cleans up; then come half of the plain rounds, the restarts, annealing, and the rest."""
    first_restart = 1 + plan.rounds // 2
    first_annealing = first_restart + plan.restarts
    if turn == 0:
        pass
    elif first_restart <= turn < first_annealing:
        yield from search.cross(next(restarts))
        yield from search.move_borders()
    elif first_annealing <= turn < first_annealing + plan.annealing_rounds:
        temperature = FIRST_TEMPERATURE * (1 - (turn - first_annealing) / plan.annealing_rounds)
        yield from search.move_borders(temperature * search.problem.gamma, seed=turn)
    else:
        if turn % 2 == 0 and not is_last:
            search.merge_boldly()
            is_blurred_volume = search.problem.is_blur and len(search.problem.lattice.axes) > 2
            scales = VOLUME_SPLIT_SCALES if is_blurred_volume and not search.problem.is_widefield else SPLIT_SCALES
            yield from search.split(scales[(turn // 2 - 1) % len(scales)])
        elif turn % 2 == 1 and search.problem.is_blur:
            yield from search.remove_thin_segments()
        yield from search.move_borders()
    yield from search.clean_up()
