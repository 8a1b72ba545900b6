import numpy as np
import pytest
from helpers import ball, jumps

from napari_potts.model.neighbourhood import neighbourhood


def area(mask, spacing, name="diagonal"):
    steps, weights = neighbourhood(name, spacing)
    return jumps(mask, dict(zip(map(tuple, steps), weights, strict=True))) * min(spacing) ** (len(spacing) - 1)


def test_square_pixels_have_the_papers_weights():
    two, five = 2**0.5, 5**0.5
    assert neighbourhood("axes", (1, 1))[1] == pytest.approx([1, 1])
    assert neighbourhood("diagonal", (3, 3))[1] == pytest.approx([two - 1] * 2 + [1 - two / 2] * 2)
    assert neighbourhood("knight", (1, 1))[1] == pytest.approx(
        [five - 2] * 2 + [five - 1.5 * two] * 2 + [(1 + two - five) / 2] * 4
    )


@pytest.mark.parametrize("spacing", [(1, 1, 1), (2, 1, 1), (2, 0.5, 0.5), (1, 0.7, 0.5)])
def test_a_sphere_has_its_physical_area(spacing):
    shape = tuple(int(50 / side) for side in spacing)
    assert len(neighbourhood("diagonal", spacing)[0]) == 13
    assert area(ball(shape, np.array(shape) / 2, 21, spacing), spacing) == pytest.approx(4 * np.pi * 21**2, rel=0.04)


@pytest.mark.parametrize(("spacing", "error"), [((1, 1, 1), 0.1), ((3, 1, 1), 0.15)])
@pytest.mark.parametrize("slopes", [(0, 0), (0.3, 0), (0.5, 0.4), (1, 0), (1, -0.7)])
def test_a_tilted_plane_has_its_physical_area(spacing, error, slopes):
    z, y, x = (np.indices((180 // spacing[0], 90, 90)).T * spacing).T
    below = z - 90 < slopes[0] * (y - 45) + slopes[1] * (x - 45)
    assert area(below, spacing) == pytest.approx(90**2 * np.sqrt(1 + np.sum(np.square(slopes))), rel=error)


def test_three_directions_count_the_faces_of_voxels():
    box = np.pad(np.ones((2, 3, 5)), 1)
    assert area(box, (4, 1, 2), "axes") == pytest.approx(2 * (8 * 3 + 8 * 10 + 3 * 10))


def test_a_circle_in_oblong_pixels_has_its_length():
    assert area(ball((60, 180), (30, 90), 80, (3, 1)), (3, 1)) == pytest.approx(2 * np.pi * 80, rel=0.13)
