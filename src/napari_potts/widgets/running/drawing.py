"""From a state of the solver to the picture that the layers show."""

import numpy as np

from napari_potts.io.stack import in_all_channels
from napari_potts.jobs.measuring import Specimen
from napari_potts.objects.corrections import Corrections
from napari_potts.problem.result import solution_of
from napari_potts.widgets.layers.picture import Picture, Solved, label_dtype
from napari_potts.widgets.running.colours import ColourMemory


def live_picture(solved: Solved, colours: ColourMemory) -> Picture:
    """The segments of a step on the way, numbered so that they keep their colours."""
    result = solved.result
    labels = result.labels[solved.inner]
    numbers = colours.numbers(labels)
    numbers = numbers.astype(label_dtype(numbers))
    image = result.image[in_all_channels(solved.inner)]
    return Picture(solved, labels=numbers[labels], count=int(result.labels.max()), image=image)


def finished_picture(
    solved: Solved, wants_residual: bool, colours: ColourMemory, corrections: Corrections | None = None
) -> Picture:
    """The objects or the segments, as the recipe asks, with their measurements."""
    job, result = solved.scope.job, solved.result
    inner = in_all_channels(solved.inner)
    found = job.find(result)
    labels = found.labels[solved.inner]
    image = result.image[inner]
    if corrections is not None and job.recipe.output == "objects":
        labels = corrections.applied(labels)
    specimen = Specimen.of(job)
    table = specimen.table(solved.frame, specimen.sums(solved.frame, solved.scope.region, labels, image))
    return Picture(
        solved,
        labels=labels,
        count=len(table["label"]),
        image=image,
        residual=_residual(solved) if wants_residual else None,
        background=result.background[inner] if wants_residual and job.recipe.background != "none" else None,
        table=table,
        colours=colours.numbers(labels),
        scene=found.scene,
        corrections=corrections,
    )


def _residual(solved: Solved) -> np.ndarray:
    """What the result leaves unexplained, in the data's units with channels first, and 0 where the data is ignored."""
    residual = solution_of(solved.result).unexplained()
    return residual[in_all_channels(solved.inner)] if solved.scope.job.is_local else residual
