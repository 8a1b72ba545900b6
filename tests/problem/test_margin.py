"""The unknown border, and the floor under a wide blur."""

import numpy as np
import pytest
from helpers import ball, blur, noisy

import napari_potts as potts
from napari_potts.estimation.offset import floor_level
from napari_potts.model.recipe import Recipe
from napari_potts.operators.catalogue import Setup

# One disc lies within the field of view, and one just beyond its right edge.
SCENE = 0.1 + ball((96, 128), (48, 40), 14) + ball((96, 128), (48, 113), 14)
DATA = noisy(blur(SCENE, 5), 0.005)[:, :96]


@pytest.mark.parametrize(
    "operator",
    [potts.GaussianBlur(5, border="unknown"), potts.Convolution(blur(np.pad([[1.0]], 15), 5), border="unknown")],
)
def test_light_from_beyond_makes_no_object(operator):
    mirrored = potts.solve(DATA, operator=potts.GaussianBlur(5))
    states = list(potts.iterate(DATA, operator=operator, init=mirrored))
    assert {state.labels.shape for state in states[::5]} == {DATA.shape}
    result = potts.solve(DATA, operator=operator)
    errors = [np.abs(each.image - SCENE[:, :96])[:, -8:].mean() for each in (result, mirrored)]
    assert errors[0] < errors[1] / 2
    assert result.image[:, -8:].max() < mirrored.image[:, -8:].max()
    assert result.energy < mirrored.energy


def test_it_combines_with_channels_gaps_and_a_background():
    data = np.stack([DATA, DATA + np.linspace(0, 0.5, 96)[:, None]], axis=-1)
    data[:5, :5] = np.nan
    result = potts.solve(data, operator=potts.GaussianBlur(5, border="unknown"), channel_axis=-1, background="smooth")
    np.testing.assert_allclose(result.image[48, 40], 1, atol=0.1)
    np.testing.assert_allclose(result.background[90, 10], (0.1, 0.57), atol=0.05)


@pytest.mark.parametrize(
    ("settings", "is_unknown"),
    [
        ({"sigma": 5}, True),
        ({"sigma": 2}, False),
        ({"sigma": 5, "border": "mirror"}, False),
        ({"border": "unknown"}, True),
    ],
)
def test_the_settings_choose_it_under_a_wide_blur(settings, is_unknown):
    (operator,) = Recipe.checked({"operator": "gaussian", **settings}).choice.build(Setup((96, 96)))
    assert operator.has_unknown_border == is_unknown


def test_a_gaussian_refuses_other_borders():
    with pytest.raises(ValueError, match="'mirror' or 'unknown'"):
        potts.GaussianBlur(2, border="empty")


def test_the_floor_is_the_background_unless_something_is_darker():
    assert floor_level(DATA, None) == pytest.approx(0.1, abs=0.005)
    assert floor_level(2 - DATA, None) == 0
    assert floor_level(DATA - 0.3 * ball((96, 96), (84, 84), 6), None) == -np.inf


def test_a_blur_that_is_a_little_too_wide_digs_no_trenches():
    assert potts.solve(DATA, operator=potts.GaussianBlur(6)).image.min() > 0.095


@pytest.mark.parametrize(("radius", "count", "sigma"), [(5, 1, 2), (5, 1, 5), (3, 4, 2), (8, 4, 5)])
def test_dark_objects_outlast_a_bright_one_beside_them(radius, count, sigma):
    places = np.linspace(20, 140, 4)[:count]
    is_dark = np.any([ball((160, 160), (y, x), radius) for y in places for x in places], axis=0)
    data = noisy(blur(1000 - 400.0 * is_dark + 3000 * ball((160, 160), (80, 80), 9), sigma), 3)
    assert floor_level(data, None) == 0


def test_objects_cut_by_the_edge_do_not_bend_the_background():
    ramp = 100.0 + np.indices((128, 128))[1]
    discs = np.any([ball((128, 128), centre, 14) for centre in ((0, 40), (64, 64), (90, 127))], axis=0)
    operator = potts.GaussianBlur(5, border="unknown")
    result = potts.solve(noisy(blur(ramp + 400 * discs, 5), 3), operator=operator, background="smooth")
    assert np.abs(result.background - ramp).max() < 15
