import numpy as np
import pytest
from helpers import blur, dense, discs, f1, jumps, noisy
from scipy import ndimage, sparse

import napari_potts as potts
from napari_potts.model.lattice import Lattice
from napari_potts.model.partition import Partition, Segmentation
from napari_potts.problem.forward_model import ForwardModel
from napari_potts.problem.quadratic import QuadraticProblem
from napari_potts.solvers.presets import Plan
from napari_potts.solvers.refinement.crossover import crossover
from napari_potts.solvers.refinement.fit import Fit
from napari_potts.solvers.refinement.local_model import LocalModel
from napari_potts.solvers.refinement.search import refine

CASES = [
    (potts.Identity(), (31, 29), "knight"),
    (potts.Identity(), (200,), "axes"),
    (potts.GaussianBlur(2), (31, 29), "diagonal"),
    (potts.GaussianBlur(1), (9, 13, 11), "diagonal"),
    (potts.MotionBlur(9, 25), (31, 29), "axes"),
    (potts.Radon(np.arange(0, 180, 20), 24), (24, 24), "diagonal"),
]


def segmentation_of(lattice, image):
    classes = np.unique(image, return_inverse=True)[1].astype(np.int32).ravel()
    partition = Partition(lattice, classes, classes.max() + 1).connected()
    return Segmentation(partition, image.ravel()[partition.first_pixels, None].astype(float))


def plain_problem(data, gamma, operator=None):
    model = ForwardModel(Lattice(data.shape), [operator or potts.Identity()], data.dtype)
    return QuadraticProblem(model, data[None], None, np.array([[-9.0, 9]]), gamma)


@pytest.mark.parametrize(("operator", "shape", "name"), CASES, ids=repr)
@pytest.mark.parametrize("seed", range(3))
def test_the_true_energy_never_rises(operator, shape, name, seed):
    rng, lattice = np.random.default_rng(seed), Lattice(shape, name)
    truth, start = (np.round(2 * ndimage.gaussian_filter(rng.normal(size=shape), 2) * 3) / 2 for _ in range(2))
    data = noisy(operator.forward(truth), 0.1, seed)
    weights = rng.random(data.shape) * (rng.random(data.shape) > 0.2) if seed == 1 else np.ones(data.shape)
    model, bounds = ForwardModel(lattice, [operator], data.dtype), np.array([[-5.0, 5]])
    problem = QuadraticProblem(
        model, data[None], weights[None] if seed == 1 else None, bounds, 10 ** rng.uniform(-2.5, -1)
    )
    gamma = problem.hessian_bound * problem.gamma

    def true_energy(segmentation):
        image = segmentation.values[segmentation.partition.labels, 0].reshape(shape)
        borders = jumps(
            segmentation.partition.labels.reshape(shape),
            dict(zip(map(tuple, lattice.steps), lattice.weights, strict=True)),
        )
        return (weights * (operator.forward(image) - data) ** 2).sum() + gamma * borders

    first = segmentation_of(lattice, start)
    steps = list(refine(problem, first, Plan(rounds=6, annealing_rounds=2), iter(())))
    energies = [true_energy(first), *(true_energy(step.estimate) for step in steps)]
    assert np.diff(energies).max() <= 1e-9 * energies[0]
    assert energies[-1] < 0.9 * energies[0]
    assert [step.energy * problem.hessian_bound for step in steps] == pytest.approx(energies[1:])


@pytest.mark.parametrize("sigma", [0, 1.5])
def test_splits_find_objects_that_the_start_lacks(sigma):
    truth, labels = discs(64)
    problem = plain_problem(noisy(blur(truth, sigma)), 0.02, potts.GaussianBlur(sigma) if sigma else None)
    *_, last = refine(problem, segmentation_of(problem.lattice, 0 * truth), Plan(), iter(()))
    assert last.estimate.partition.count == 5
    assert f1(labels + 1, last.estimate.partition.labels.reshape(64, 64) + 1, 0.9) == 1


def test_crossover_takes_the_better_half_of_each_parent():
    truth = discs(64)[0]
    left, right = np.where(np.arange(64) < 32, truth, 0.1), np.where(np.arange(64) < 32, 0.1, truth)
    problem = plain_problem(truth, 0.02)
    fit = Fit(LocalModel(problem), *segmentation_of(problem.lattice, left))
    partition, values = crossover(fit, segmentation_of(problem.lattice, right))
    np.testing.assert_array_equal(values[partition.labels, 0], truth.ravel())


def test_the_refit_gives_the_least_squares_values():
    data = noisy(blur(discs(32, 16, 5)[0], 1.5))
    result = potts.solve(
        data, 0.005, operator=potts.GaussianBlur(1.5), refine=False, refit=True, normalize=False, bounds=(-99, 99)
    )
    indicator = sparse.coo_array((np.ones(data.size), (np.arange(data.size), result.labels.ravel() - 1)))
    values = np.linalg.lstsq(dense(lambda x: blur(x, 1.5), data.shape) @ indicator, data.ravel())[0]
    np.testing.assert_allclose(result.image, values[result.labels - 1], atol=5e-3)


@pytest.mark.parametrize("preset", ["fast", "balanced"])
def test_soft_textured_objects_leave_no_tiny_segments(preset):
    soft = blur(discs()[0], 2) * (1 + 3 * blur(np.random.default_rng(0).normal(size=(96, 96)), 3))
    data = noisy(blur(soft, 3), 0.05)
    result = potts.solve(data, 0.004, operator=potts.GaussianBlur(3), preset=preset)
    assert np.bincount(result.labels.ravel())[1:].min() > 1
    assert result.image.max() < 3 * data.max()
