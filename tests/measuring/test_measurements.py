import numpy as np
import pytest
from helpers import ball
from skimage.measure import perimeter_crofton, regionprops_table

import napari_potts as potts
from napari_potts.basics.shapes import expand_region, origin_of
from napari_potts.measuring.sums import Grid, Sums, measure_block
from napari_potts.measuring.table import tabulate

RNG = np.random.default_rng(0)


@pytest.mark.parametrize(("shape", "spacing"), [((30, 40), (0.5, 0.2)), ((9, 12, 14), (2, 0.5, 0.5))])
def test_any_labels_on_any_image_as_scikit_image_has_it(shape, spacing):
    labels, image = RNG.integers(0, 5, shape) * 3, RNG.integers(0, 255, shape).astype(np.uint8)
    names = {"size": "area", "major_axis": "axis_major_length", "minor_axis": "axis_minor_length"}
    names |= {f"raw_{name}_0": f"intensity_{name}" for name in ("mean", "min", "max", "std")}
    expected = regionprops_table(labels, image.astype(float), names.values(), spacing=spacing)
    table = potts.measure(image, labels, spacing=spacing)
    for ours, theirs in names.items():
        np.testing.assert_allclose(table[ours], expected[theirs], rtol=1e-6)
    assert table["raw_sum_0"].tolist() == [image[labels == each].sum() for each in (3, 6, 9, 12)]


def test_perimeters_agree_with_scikit_images_crofton():
    labels = RNG.integers(0, 3, (10, 12)).repeat(3, 0).repeat(2, 1)
    expected = [perimeter_crofton(labels == each) for each in (1, 2)]
    np.testing.assert_allclose(potts.measure(labels, labels)["perimeter"], expected, rtol=1e-3)


@pytest.mark.parametrize("spacing", [(1, 1), (2, 0.5), (1, 1, 1), (2, 0.7, 0.7)])
def test_a_ball_has_its_formulas_border_and_is_round(spacing):
    shape = (70 / np.array(spacing)).astype(int)
    mask = ball(tuple(shape), shape / 2 + 0.2, 25, spacing)
    table = potts.measure(mask, mask, spacing=spacing)
    name, size = ("perimeter", 2 * np.pi * 25) if len(spacing) == 2 else ("surface", 4 * np.pi * 25**2)
    assert [table[name][0] / size, table["roundness"][0], table["minor_axis"][0] / 50] == pytest.approx(
        [1] * 3, rel=0.03
    )


def test_blocks_add_up_to_the_whole():
    labels, image = RNG.integers(0, 4, (6, 10, 10)), RNG.normal(size=(6, 10, 10))
    image[RNG.random(image.shape) < 0.2] = np.nan
    grid, blocks = Grid(labels.shape, (2, 1, 1)), []
    for z, y, x in np.ndindex(2, 2, 2):
        region = np.s_[3 * z : 3 * z + 3, 5 * y : 5 * y + 5, 5 * x : 5 * x + 5]
        outer, inner = expand_region(region, (1, 1, 1), labels.shape)
        blocks.append(measure_block(grid, origin_of(region), labels[outer], (), [image[region]], inner))
    table, expected = tabulate(Sums.joined(blocks), grid), potts.measure(image, labels, spacing=grid.spacing)
    for name, column in expected.items():
        np.testing.assert_allclose(table[name], column)
    assert table["raw_std_0"][0] == pytest.approx(np.nanstd(image[labels == 1]))


def test_parents_huge_labels_and_none():
    spots = np.array([[10**12, 10**12, 10**12, 0, 5, 0, 7]] * 2)
    cells = np.array([[1, 2, 2, 2, 0, 3, 3]] * 2)
    table = potts.measure(cells, spots, parents=cells)
    assert dict(zip(table["label"], table["parent"], strict=True)) == {5: 0, 7: 3, 10**12: 2}
    assert {len(column) for column in potts.measure(cells, 0 * spots, parents=cells).values()} == {0}
    with pytest.raises(ValueError, match="parents must be"):
        potts.measure(cells, spots, parents=cells.T)


def test_the_deviation_on_a_large_offset_whole_and_in_blocks():
    image = 1e9 + np.random.default_rng(0).normal(0, 1, (40, 30)) + np.arange(40)[:, None]
    labels = np.broadcast_to(np.arange(30) // 10, image.shape)
    grid = Grid(image.shape, None)
    blocks = [measure_block(grid, (y, 0), labels[y : y + 10], (), [image[y : y + 10]]) for y in range(0, 40, 10)]
    expected = [image[labels == label].std() for label in (1, 2)]
    for table in (potts.measure(image, labels), tabulate(Sums.joined(blocks), grid)):
        np.testing.assert_allclose(table["raw_std_0"], expected, rtol=1e-6)
