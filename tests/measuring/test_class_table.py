import numpy as np
import pytest
from helpers import ball, noisy
from scipy import ndimage

import napari_potts as potts
from napari_potts.samples import three_phases


def test_fractions_means_and_pieces_are_those_of_the_unmasked_pixels():
    labels = 2 * three_phases((96, 96), seed=3)
    image, mask = noisy(labels, 0.2), np.indices(labels.shape)[0] < 70
    table = potts.measure_classes(potts.solve(image, weights=mask, spacing=(0.5, 0.25)), labels)
    assert table["label"].tolist() == [2, 4, 6]
    for row, number in enumerate(table["label"]):
        inside = (labels == number) & mask
        sizes = np.bincount(ndimage.label(inside)[0].ravel())[1:] / 8
        expected = inside.sum() / mask.sum(), sizes.sum(), image[inside].mean(), len(sizes), np.median(sizes)
        names = "fraction", "size", "raw_mean_0", "pieces", "median_piece_size"
        assert [table[name][row] for name in names] == pytest.approx(expected)


@pytest.mark.parametrize(("shape", "spacing"), [((80, 80), (1, 1)), ((32, 64, 64), (2, 1, 1))])
def test_nested_balls_touch_along_their_surfaces(shape, spacing):
    labels = 1 + sum(ball(shape, np.divide(shape, 2), radius, spacing) for radius in (26, 14))
    table = potts.measure_classes(potts.solve(labels, spacing=spacing, preset="fast"), labels)
    outer, inner = (2 * np.pi * r if len(shape) == 2 else 4 * np.pi * r**2 for r in (26, 14))
    borders = np.array([table[f"interface_{each}"] for each in (1, 2, 3)])
    np.testing.assert_allclose(borders, [[0, outer, 0], [outer, 0, inner], [0, inner, 0]], rtol=0.03)


def test_the_edges_of_the_image_and_of_the_mask_are_no_borders():
    labels = np.repeat([[1, 2, 0, 1]], 10, axis=1).repeat(200, axis=0)
    table = potts.measure_classes(potts.solve(labels), labels)
    assert table["interface_2"][0] == pytest.approx(200, rel=0.06)  # the worst direction for Crofton's formula


def test_objects_are_refused():
    labels = np.arange(400).reshape(20, 20)
    with pytest.raises(ValueError, match="use measure"):
        potts.measure_classes(potts.solve(labels), labels)
