import numpy as np
import pytest
from scipy import ndimage

from napari_potts.objects import watershed


@pytest.mark.parametrize("shape", [(90, 120), (12, 40, 40)])
def test_flooding_in_groups_gives_the_basins_of_flooding_at_once(shape, monkeypatch):
    heights = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 1.5)
    mask = heights > 0.05
    arguments = heights[mask], mask, np.ones(len(shape)), 0.01
    at_once = watershed.watershed_basins(*arguments)
    monkeypatch.setattr(watershed, "GROUP_PIXELS", 50)
    in_groups = watershed.watershed_basins(*arguments)
    pairs = np.unique([at_once.ravel(), in_groups.ravel()], axis=1)
    assert not np.array_equal(at_once, in_groups)
    assert pairs.shape[1] == len(np.unique(at_once)) == len(np.unique(in_groups)) > 10
