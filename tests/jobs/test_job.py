import tracemalloc

import numpy as np
import pytest
from helpers import blur, discs, noisy

import napari_potts as potts
from napari_potts.io.metadata import Metadata
from napari_potts.io.stack import Stack
from napari_potts.jobs import job as job_module
from napari_potts.jobs.job import Cancelled, Job, run_to_end
from napari_potts.model.recipe import Recipe
from napari_potts.problem.quadratic import QuadraticProblem

IMAGE = noisy(blur(discs()[0], 2))


def job_on(data, axes="YX", **settings):
    return Job.configured(Stack(data, Metadata(axes)), Recipe(operator="gaussian", sigma=2, **settings))


def test_a_run_equals_solve():
    result = run_to_end(job_on(IMAGE).start(()).states(), None)
    expected = potts.solve(IMAGE, operator=potts.GaussianBlur(2))
    np.testing.assert_array_equal(result.labels, expected.labels)
    np.testing.assert_array_equal(result.image[0], expected.image)
    assert (result.gamma, result.energy) == (expected.gamma, expected.energy)


@pytest.mark.parametrize("settings", [{}, {"border": "unknown"}])
def test_the_problem_of_a_frame_is_built_once(monkeypatch, settings):
    problems = []
    construct = QuadraticProblem.__init__

    def counted(problem, *arguments, **keywords):
        problems.append(problem)
        construct(problem, *arguments, **keywords)

    monkeypatch.setattr(QuadraticProblem, "__init__", counted)
    run = job_on(IMAGE, **settings).start(())
    assert run.estimates.gamma > 0
    assert len(problems) == 1


def test_a_large_stack_of_one_slice_has_the_estimates_of_its_plane(monkeypatch):
    whole = job_on(IMAGE).estimate(())
    monkeypatch.setattr(job_module, "WHOLE_FRAME_ESTIMATION", 1000)
    monkeypatch.setattr(job_module, "ESTIMATION_PATCHES", 4)
    monkeypatch.setattr(job_module, "ESTIMATION_PATCH_PIXELS", 1000)
    stack = job_on(IMAGE[None], "ZYX", spacing=(5, 1, 1))
    assert stack.estimates_on_patches
    assert stack.estimate(()) == job_on(IMAGE).estimate(()) != whole
    # The automatic bounds are not shared, since the brightest object may lie outside the patches.
    of_run, shared = stack.start(()).estimates, stack.estimate(())
    assert of_run._replace(settings=of_run.settings | {"bounds": shared.settings["bounds"]}) == shared


def test_a_listener_stops_a_run():
    reported = []

    def listener(fraction):
        reported.append(fraction)
        if len(reported) == 3:
            raise Cancelled

    with pytest.raises(Cancelled):
        run_to_end(job_on(IMAGE).start(()).states(), listener)
    assert len(reported) == 3
    assert reported[-1] < 1


@pytest.mark.parametrize("share", [1, 0.1, 0.01, 0])
def test_the_estimate_of_memory_covers_a_low_gamma(share):
    stack = Stack(noisy(discs(128)[0], 0.1).astype(np.float32), Metadata("YX"))
    job = Job.configured(stack, Recipe(preset="fast"))
    plain = job.needed_bytes()
    job.find(job.start(()).result(), ())  # compiling takes memory too
    job = Job.configured(stack, Recipe(preset="fast", gamma=share * job.estimate(()).gamma))
    tracemalloc.start()
    job.find(job.start(()).result(), ())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak - 3e6 < job.needed_bytes(room=0) < 4 * peak  # a few megabytes are needed at any size
    assert (job.needed_bytes(room=0) == plain) == (share == 1)
