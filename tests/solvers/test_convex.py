"""The start from total variation, against scikit-image, and what it gains on incomplete scans."""

import numpy as np
import pytest
from scipy import sparse
from skimage import data, restoration, transform

import napari_potts as potts
from napari_potts.model.lattice import Lattice
from napari_potts.model.partition import no_bounds
from napari_potts.operators.matrix import MatrixOperator
from napari_potts.problem.forward_model import ForwardModel
from napari_potts.problem.quadratic import QuadraticProblem
from napari_potts.solvers import convex


def reconstructed(image, gamma, bounds):
    operator = MatrixOperator(sparse.eye_array(image.size), image.shape, image.shape)
    model = ForwardModel(Lattice(image.shape), [operator], image.dtype)
    problem = QuadraticProblem(model, image[None], None, bounds, gamma)
    steps = convex.convex_start(problem, problem.new_image(), 1500)
    while True:
        try:
            next(steps)
        except StopIteration as end:
            return end.value[0]


@pytest.mark.parametrize("shape", [(24, 30), (8, 9, 10)])
def test_it_minimises_total_variation(monkeypatch, shape):
    monkeypatch.setattr(convex, "FIRST_STRENGTH", convex.LAST_STRENGTH)
    image = np.random.default_rng(0).normal(np.indices(shape).sum(axis=0) > 12, 0.2)
    weight = 0.1  # scikit-image halves the squared error
    expected = restoration.denoise_tv_chambolle(image, weight, eps=1e-12, max_num_iter=5000)
    found = reconstructed(image, 2 * weight / convex.LAST_STRENGTH, no_bounds(1))

    def energy(u):
        slopes = [np.diff(u, axis=axis, append=u.take([-1], axis)) for axis in range(u.ndim)]
        return ((u - image) ** 2).sum() / 2 + weight * np.linalg.norm(slopes, axis=0).sum()

    assert energy(found) == pytest.approx(energy(expected), rel=1e-3)
    np.testing.assert_allclose(found, expected, atol=0.02)


@pytest.mark.parametrize("gamma", [0, 0.1])
def test_it_keeps_the_bounds(gamma):
    found = reconstructed(np.random.default_rng(0).normal(size=(12, 12)), gamma, np.array([[0, 0.5]]))
    assert (found.min(), found.max()) == (0, 0.5)


@pytest.mark.parametrize("angles", [np.arange(0, 180, 20), np.arange(0, 100, 4)], ids=["few angles", "missing wedge"])
def test_an_incomplete_scan_ends_near_the_energy_of_a_start_from_the_truth(angles):
    truth = transform.resize(data.shepp_logan_phantom(), (96, 96), order=0)
    facts = {"operator": potts.Radon(angles, 96), "bounds": (0, None)}
    scan = np.random.default_rng(0).normal(facts["operator"].forward(truth), 0.1)
    result = potts.solve(scan, **facts)
    assert result.energy < 1.25 * potts.solve(scan, result.gamma, init=truth, **facts).energy
    assert result.energy < 0.9 * potts.solve(scan, result.gamma, init="filled", **facts).energy
