import numpy as np
import pytest
from helpers import ball, blur, f1, noisy

import napari_potts as potts
from napari_potts.model.lattice import Lattice
from napari_potts.model.partition import Partition, no_bounds
from napari_potts.problem.forward_model import ForwardModel
from napari_potts.problem.quadratic import QuadraticProblem
from napari_potts.solvers import stages
from napari_potts.solvers.coarse import enlarged, halved_axes, on_blocks

SHAPE = 25, 40, 47  # odd lengths leave half a block
LABELS = ball(SHAPE, (12, 13, 13), 8) + 2 * ball(SHAPE, (12, 27, 33), 7)
DATA = noisy(blur(np.array([0.1, 1, 0.6])[LABELS], 1.5), 0.05)


def blurred_problem(shape, sigma, spacing=None, weights=None):
    data = blur(np.random.default_rng(0).random(shape), 2)[None]
    model = ForwardModel(Lattice(shape, spacing=spacing), [potts.GaussianBlur(sigma)], data.dtype)
    return QuadraticProblem(model, data, weights, no_bounds(1), 0.3)


def terms(problem, image):
    borders = Partition(problem.lattice, image.astype(np.int32).ravel(), 2).border_length
    return problem.misfit(image, problem.gradient(image, problem.new_image())), problem.gamma * borders


@pytest.mark.parametrize(("sigma", "spacing", "axes"), [(2, None, [0, 1, 2]), ((0.7, 2, 2), (2, 1, 1), [1, 2])])
def test_blocks_have_the_energy_of_their_voxels(sigma, spacing, axes):
    problem = blurred_problem((32, 48, 48), sigma, spacing)
    assert halved_axes(problem) == axes
    blocks = on_blocks(problem, axes)
    image = np.zeros(blocks.shape)
    image[:, 3:-3, 4:-4, 5:-3] = 1
    misfit, penalty = 2 ** len(axes) * np.array(terms(blocks, image))
    true_misfit, true_penalty = terms(problem, enlarged(image, problem.lattice.shape, axes))
    assert misfit == pytest.approx(true_misfit, rel=0.01)
    assert penalty == pytest.approx(
        true_penalty, rel=0.06
    )  # the edges of a box cost a little less on a coarser lattice


def test_planes_sharp_or_thin_volumes_and_weighted_data_get_no_coarse_start():
    assert not halved_axes(blurred_problem((1, 40, 40), 3))
    assert not halved_axes(blurred_problem((20, 20, 20), 1))
    assert not halved_axes(blurred_problem((4, 8, 40), 2))
    assert not halved_axes(blurred_problem((20, 20, 20), 2, weights=np.ones((1, 20, 20, 20))))


def test_the_coarse_start_ends_as_low_as_the_plain_one(monkeypatch):
    states = list(potts.iterate(DATA, operator=potts.GaussianBlur(1.5)))
    assert {state.labels.shape for state in states} == {SHAPE}
    assert (np.diff([state.progress for state in states]) >= 0).all()
    assert f1(LABELS, potts.find_objects(states[-1]), 0.9) == 1
    monkeypatch.setattr(stages, "halved_axes", lambda _: [])
    plain = potts.solve(DATA, operator=potts.GaussianBlur(1.5))
    assert plain.iterations != states[-1].iterations
    assert states[-1].energy == pytest.approx(plain.energy, rel=0.002)


@pytest.mark.parametrize("steps", [1, 13])
def test_the_limit_on_steps_holds_across_both_grids(steps):
    result = potts.solve(DATA, operator=potts.GaussianBlur(1.5), max_iterations=steps)
    assert (result.iterations, result.converged) == (steps, False)
