"""Tests operators of the user's, which declare nothing about themselves."""

import numpy as np
import pytest
from helpers import blur, discs, f1, noisy
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator

import napari_potts as potts

TRUTH, LABELS = discs(64)
DATA = 100 + 1000 * noisy(blur(TRUTH, 2))
ALONG_A_LINE = sparse.csr_array(ndimage.gaussian_filter1d(np.eye(64), 2, axis=0, truncate=3))


def own(forward, adjoint=None):
    methods = {"forward": lambda _, x: forward(x), "adjoint": lambda _, y: (adjoint or forward)(y)}
    return type("Own", (potts.Operator,), methods)()


def flat_blur(x):
    return blur(x.reshape(64, 64), 2).ravel()


@pytest.mark.parametrize(
    "operator",
    [
        sparse.kron(ALONG_A_LINE, ALONG_A_LINE, format="csr"),
        LinearOperator((64**2, 64**2), flat_blur, flat_blur),
        own(lambda x: blur(x, 2)),
    ],
    ids=["matrix", "LinearOperator", "class"],
)
def test_a_blur_of_any_make_is_an_images_operator(operator):
    result, expected = (potts.solve(DATA, operator=each) for each in (operator, potts.GaussianBlur(2)))
    assert result.settings["normalize"] == expected.settings["normalize"]
    assert result.gamma == pytest.approx(expected.gamma, rel=0.1)
    assert result.energy_of(expected.image) == pytest.approx(result.energy, rel=0.01)
    assert f1(LABELS, potts.find_objects(result), 0.9) == 1
    assert set(potts.measure(result, LABELS)) == set(potts.measure(expected, LABELS))


def test_the_unit_matrix_is_no_blur():
    data = noisy(TRUTH, 0.15)
    np.testing.assert_array_equal(potts.solve(data, operator=sparse.eye_array(64**2)).image, potts.solve(data).image)


@pytest.mark.parametrize(
    ("forward", "adjoint"),
    [
        (lambda x: x[::-1], None),
        (np.transpose, None),
        (lambda x: np.roll(x, 5, 0), lambda y: np.roll(y, -5, 0)),
        (lambda x: x[:, 8:], lambda y: np.pad(y, ((0, 0), (8, 0)))),
    ],
    ids=["mirror", "transpose", "shift", "crop"],
)
def test_an_operator_that_moves_pixels_is_undone(forward, adjoint):
    truth = TRUTH * np.linspace(1, 2, 2).repeat(32)[:, None] ** (LABELS > 0)
    result = potts.solve(noisy(forward(truth)), operator=own(forward, adjoint))
    assert np.abs(result.image - truth)[:, 8:].mean() < 0.01


def test_an_adjoint_that_is_not_the_transpose_gets_a_warning():
    with pytest.warns(UserWarning, match="adjoint is not the transpose"):
        potts.solve(DATA, operator=own(lambda x: np.roll(x, 5, 0)), preset="fast", max_iterations=1)


def test_an_adjoint_of_another_shape_is_refused():
    with pytest.raises(ValueError, match="Make the two agree"):
        potts.solve(DATA, operator=own(lambda x: x[1:], lambda y: y))
