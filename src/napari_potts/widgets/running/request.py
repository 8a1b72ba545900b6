"""What a task is given in place of the controls and the layers, which it must not touch."""

from dataclasses import dataclass

from napari_potts.io.stack import Frame, Stack
from napari_potts.jobs.job import Job
from napari_potts.model.recipe import Recipe
from napari_potts.problem.units import Calibration


@dataclass(frozen=True)
class Request:
    """The widget's state when a task was started. `frame` is the one on view.

    A `calibration` of that frame is given if it is known from a run that differed in γ alone.
    """

    stack: Stack
    recipe: Recipe
    psf: Stack | None = None
    mask: Stack | None = None
    frame: Frame = ()
    wants_residual: bool = False
    calibration: Calibration | None = None

    def configured_stack(self) -> Stack:
        """The stack with the recipe's pixel size and channels."""
        return self.stack.configured(self.recipe.spacing, self.recipe.channels)

    def job(self) -> Job:
        """The job, checked. Making it can read pixels, so it is left to the background."""
        job = Job.configured(self.stack, self.recipe, self.psf, self.mask)
        job.check()
        return job
