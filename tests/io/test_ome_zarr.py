"""The axes, the labels and the damaged chunks of Zarr stores."""

import numpy as np
import pytest
import zarr

from napari_potts.io.metadata import Metadata
from napari_potts.io.ome_zarr import create_pyramid
from napari_potts.io.read import read_series, read_stacks
from napari_potts.reader import read_layers

PLANE = np.random.default_rng(0).integers(1, 250, (64, 64)).astype("u2")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.zarr"


@pytest.mark.parametrize(
    ("axes", "letters"),
    [
        ("frame:time stain:channel depth:space row:space column:space", "TCZYX"),
        ("z:time row:space column:space", "TYX"),
        ("c:space t:space dim_2:space", "ZYX"),
        ("depth:space y: x:", "ZYX"),
        ("c: x:space y:space", "CXY"),
        ("angle:other y:space x:space", "?YX"),
    ],
)
def test_axes_are_known_by_their_type(path, axes, letters):
    pairs = [axis.split(":") for axis in axes.split()]
    units = {"time": "minute", "space": "nanometer", "": "nanometer"}
    stated = [{"name": name, "unit": units.get(kind)} | ({"type": kind} if kind else {}) for name, kind in pairs]
    group = zarr.open_group(path, mode="w", zarr_format=2)
    group.create_array("0", shape=(2,) * len(pairs), dtype="u1")
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [500] * len(pairs)}]}
    group.attrs["multiscales"] = [{"axes": stated, "datasets": [level]}]
    metadata = read_series(path)[0].metadata
    assert (metadata.axes, metadata.scale) == (letters, {letter: 0.5 for letter in letters if letter in "ZYX"})
    assert metadata.time_step == (30_000 if "T" in letters else None)


@pytest.mark.parametrize(("axes", "shape", "count"), [("YX", (8, 8), 1), ("CYX", (1, 8, 8), 1), ("CYX", (2, 8, 8), 2)])
def test_labels_say_what_they_are_whatever_their_name(path, axes, shape, count):
    create_pyramid(path, Metadata(axes), shape, shape, "u4", levels=2, is_labels=True)
    assert zarr.open_group(path).attrs["image-label"] == {"version": "0.4"}
    assert [kind for _, _, kind in read_layers(str(path))] == ["labels"] * count


def test_labels_are_not_stacked_with_the_image_beside_them(tmp_path):
    for name in "ab":
        create_pyramid(tmp_path / f"{name}.zarr", Metadata("YX"), (8, 8), (8, 8), "u2", 1, is_labels=name == "b")
    assert [kind for _, _, kind in read_layers(str(tmp_path))] == ["image", "labels"]


@pytest.mark.parametrize("kept", [0, 10, 200, -1])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compressors": None},
        {"compressors": zarr.codecs.GzipCodec()},
        {"compressors": zarr.codecs.BloscCodec(clevel=0)},
        {"shards": (32, 64)},
        {"zarr_format": 2, "compressors": {"id": "blosc"}},
    ],
)
def test_a_truncated_chunk_is_refused_and_an_absent_one_is_the_fill_value(path, options, kept):
    array = zarr.create_array(path, shape=PLANE.shape, dtype=PLANE.dtype, chunks=(32, 32), fill_value=7, **options)
    array[...] = PLANE  # given `data`, zarr 3.0 writes the chunks of a shard at the same time, and can damage it
    chunk = path / array.metadata.encode_chunk_key((1, 0))
    chunk.write_bytes(chunk.read_bytes()[:kept])
    with pytest.raises(ValueError, match=r"a\.zarr cannot be read.*chunk.*truncated.*Copy"):
        read_stacks(path)[0].load(())
    chunk.unlink()
    assert (read_stacks(path)[0].load(())[0, 32:, :32] == 7).all()


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_chunk_of_noise_that_ends_in_zeros_is_refused(path, zarr_format):
    array = zarr.create_array(path, data=PLANE.astype("u1"), chunks=PLANE.shape, zarr_format=zarr_format)
    chunk = path / array.metadata.encode_chunk_key((0, 0))
    chunk.write_bytes(chunk.read_bytes()[:-1000] + bytes(1000))
    with pytest.raises(ValueError, match="is truncated"):
        read_stacks(path)[0].load(())
