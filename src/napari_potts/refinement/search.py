"""The schedule of refinement: which moves are tried in which round.

A local model of the operator proposes each change, and the true energy decides whether it is kept. Some
moves go uphill on trial, but only the best segmentation so far is reported: its energy never rises,
whatever the operator.
"""

import math
from collections.abc import Iterator

from napari_potts.model.presets import Plan
from napari_potts.model.segmentation import Segmentation
from napari_potts.problem.problem import Problem
from napari_potts.refinement.fit import Fit
from napari_potts.refinement.local_model import LocalModel
from napari_potts.refinement.moves import THOROUGH_REFIT_STEPS, Moves, Search
from napari_potts.solvers.step import Step, Steps

FULL_REFIT_STEPS = 200
SPLIT_SCALES = 2.0, 6.0, 1.0, 3.5, 12.0  # pixels; the rounds that split take them in turn
VOLUME_SPLIT_SCALES = 1.0, 2.0, 1.0, 3.5, 6.0  # in a blurred volume, what is missed is mostly small
HEAT = 0.6  # in units of γ, in the first round of annealing


def refit(problem: Problem, segmentation: Segmentation) -> Segmentation:
    """The same segments with their least-squares values under A."""
    return Fit(LocalModel(problem), *segmentation).refitted(FULL_REFIT_STEPS).segmentation


def refine(
    problem: Problem, start: Segmentation, plan: Plan, rivals: Iterator[Steps[Segmentation]]
) -> Steps[Segmentation]:
    """Lower the energy of `start`. Each of `rivals` is a solver that is run when the plan calls for one."""
    search = Search(problem, start)
    best, lowest = start, search.fit.energy
    if problem.speck_variance is not None:  # the start may owe its energy to specks
        lowest = math.inf
    del start
    last_turn = plan.rounds + plan.rivals + plan.annealing_rounds
    energies = []
    for turn in range(last_turn + 1):
        for is_tidy in _turn(search, plan, turn, turn == last_turn, rivals):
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


def _turn(search: Search, plan: Plan, turn: int, is_last: bool, rivals: Iterator[Steps[Segmentation]]) -> Moves:
    """First a tidying; then half of the plain rounds, the rivals, the annealing, and the other half."""
    first_rival = 1 + plan.rounds // 2
    first_annealing = first_rival + plan.rivals
    if turn == 0:
        pass
    elif first_rival <= turn < first_annealing:
        yield from search.cross(next(rivals))
        yield from search.move_borders()
    elif first_annealing <= turn < first_annealing + plan.annealing_rounds:
        heat = HEAT * (1 - (turn - first_annealing) / plan.annealing_rounds)
        yield from search.move_borders(heat * search.problem.gamma, seed=turn)
    else:
        if turn % 2 == 0 and not is_last:
            search.merge_boldly()
            is_blurred_volume = search.problem.is_blur and len(search.problem.lattice.axes) > 2
            scales = VOLUME_SPLIT_SCALES if is_blurred_volume and not search.problem.is_hazy else SPLIT_SCALES
            yield from search.split(scales[(turn // 2 - 1) % len(scales)])
        elif turn % 2 == 1 and search.problem.is_blur:
            yield from search.dissolve_ribbons()
        yield from search.move_borders()
    yield from search.tidy()
