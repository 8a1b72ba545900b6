"""Reading the layouts and names of Leica files that the tests write."""

import numpy as np
import pytest
from makers import LifImage, write_lif_images

from napari_potts.io.read import read_series

VALUES = np.random.default_rng(0).integers(0, 250, (3, 2, 6, 7, 3))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.lif"


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
@pytest.mark.parametrize("padding", [0, 1, 2, 3, 84])
@pytest.mark.parametrize(
    ("axes", "where"),
    [
        *{"YX": (0, 0, ..., 0), "ZYX": (0, ..., 0), "ZCYX": (..., 0), "CTYX": (..., 0)}.items(),
        *{"YXS": (0, 0), "TZYXS": ...}.items(),
    ],
)
def test_padded_rows(path, dtype, padding, axes, where):
    pixels = VALUES[where].astype(dtype)
    write_lif_images(path, [LifImage(pixels[..., ::-1] if "S" in axes else pixels, axes, row_padding=padding)])
    (series,) = read_series(path)
    assert (series.axes, series.metadata.scale["X"], series.metadata.warnings) == (axes, 1, ())
    np.testing.assert_array_equal(series.levels[0], pixels, strict=True)


def test_a_stopped_series_with_padded_rows(path):
    write_lif_images(path, [LifImage(VALUES[..., 0].astype("u1"), "TZYX", stored_planes=5, row_padding=1)])
    np.testing.assert_array_equal(read_series(path)[0].levels[0], VALUES[:2, ..., 0])


def test_images_that_share_a_name_are_all_read_and_told_apart(path):
    planes = VALUES[..., 0].reshape(6, 6, 7)[:4].astype("u1")
    names = "a", "a", "a (2)", "a"
    write_lif_images(path, [LifImage(plane, "YX", name) for plane, name in zip(planes, names, strict=True)], "day")
    found = read_series(path)
    assert [each.metadata.name for each in found] == ["day/a", "day/a (3)", "day/a (2)", "day/a (4)"]
    np.testing.assert_array_equal([each.levels[0][...] for each in found], planes)
