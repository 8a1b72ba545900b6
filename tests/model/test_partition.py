import numpy as np
import pytest
from helpers import jumps
from skimage import measure

from napari_potts.model.lattice import Lattice
from napari_potts.model.partition import Partition


@pytest.mark.parametrize(
    ("shape", "name"),
    [((301, 97), "diagonal"), ((301, 97), "axes"), ((31, 23, 29), "diagonal"), ((1, 50, 1), "diagonal")],
)
def test_components_borders_and_sums_match_numpy_and_skimage(shape, name):
    rng, lattice = np.random.default_rng(0), Lattice(shape, name)
    classes = rng.integers(0, 2 if len(shape) == 2 else 8, shape, dtype=np.int32)
    pieces = Partition(lattice, classes.ravel(), 8).connected()
    expected = measure.label(classes + 1, connectivity=1 if name == "axes" else len(shape)).ravel() - 1
    np.testing.assert_array_equal(pieces.labels, expected)
    np.testing.assert_array_equal(pieces.members, np.unique(expected, return_index=True)[1])
    length = jumps(classes, dict(zip(map(tuple, lattice.steps), lattice.weights, strict=True)))
    assert pieces.border_length == pytest.approx(length)
    assert pieces.borders()[1].sum() == pytest.approx(length)
    image = rng.random((1, *shape))
    np.testing.assert_allclose(pieces.sums(image)[0][:, 0], np.bincount(expected, image.ravel()))
