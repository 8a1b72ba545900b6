"""Taking a partition to a higher γ as quickly as can be, for a slider that is being dragged."""

from napari_potts.model.partition import Segmentation
from napari_potts.problem.problem import Problem
from napari_potts.solvers.refinement.search import Search


def merged_under(problem: Problem, start: Segmentation, gamma: float) -> Segmentation:
    """Return the segments after merging them under a γ. If none merge, there is time to move their borders."""
    problem = problem.with_gamma(gamma)
    search = Search(problem.pass_at(start) if problem.term.passes else problem.first_pass(), start)
    search.merge()
    if search.fit.partition is start.partition:
        list(search.move_borders())
    return search.fit.segmentation
