from collections import Counter

import numpy as np
import pytest

import napari_potts as potts
from napari_potts.measuring.overlaps import Overlaps
from napari_potts.samples import cell_monolayer


def test_the_parts_of_each_cell_and_its_spots():
    image, truth = cell_monolayer((120, 160))
    image = np.where(np.random.default_rng(0).random(image.shape) < 0.1, np.nan, image)
    nuclei, cells, spots = truth.values()
    table = potts.measure(image, nuclei, channel_axis=0, spacing=0.5, cells=cells, children=spots)
    assert 0 in table["child_count"]
    for row, label in enumerate(table["label"]):
        parts = {"nucleus": nuclei == label, "cytoplasm": (cells == label) & (nuclei == 0), "cell": cells == label}
        for channel, values in enumerate(image):
            for name, mask in parts.items():
                assert table[f"{name}_mean_{channel}"][row] == pytest.approx(np.nanmean(values[mask]))
                assert table[f"{name}_sum_{channel}"][row] == pytest.approx(np.nansum(values[mask]))
            ratio = np.nanmean(values[parts["nucleus"]]) / np.nanmean(values[parts["cytoplasm"]])
            assert table[f"nucleus_to_cytoplasm_{channel}"][row] == pytest.approx(ratio)
        assert table["cell_size"][row] == parts["cell"].sum() / 4
        assert table["child_count"][row] == len(np.unique(spots[parts["cell"]])) - 1


def test_no_cytoplasm_no_labels_and_cells_that_do_not_fit():
    image, nuclei = np.ones((4, 4)), np.eye(4, dtype=int)
    assert np.isnan(potts.measure(image, nuclei, cells=nuclei)["cytoplasm_mean_0"]).all()
    assert len(potts.measure(image, 0 * nuclei, cells=0 * nuclei, children=nuclei)["child_count"]) == 0
    for cells in (2 * nuclei, 2 - nuclei):
        with pytest.raises(ValueError, match="find_cells"):
            potts.measure(image, nuclei, cells=cells)
    with pytest.raises(ValueError, match="children must be"):
        potts.measure(image, nuclei, children=nuclei[1:])


def test_overlaps_add_up_over_blocks():
    first, second = np.random.default_rng(0).integers(4, size=(2, 6, 30))
    summed = Overlaps.summed(map(Overlaps.of, first, second))
    counted = Counter(zip(first.flat, second.flat, strict=True))
    assert list(zip(*summed, strict=True)) == sorted((*pair, count) for pair, count in counted.items())
