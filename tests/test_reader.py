"""The layers that the reader gives napari for a file. The tests write the files, and need no viewer."""

import dask.array
import numpy as np
import pytest
import tifffile
import zarr

from napari_potts import reader
from napari_potts.io.layer_data import AXES_KEY, IMAGE_METADATA_KEY
from napari_potts.reader import get_reader


def ramp(*shape, dtype=np.uint16):
    return (np.arange(np.prod(shape)) % 251).reshape(shape).astype(dtype)


def read_all(path):
    return get_reader(str(path))(str(path))


def read(path):
    (layer,) = read_all(path)
    return layer


def write_ome_zarr(path, levels, version="0.4"):
    """Write a CYX pyramid whose finest pixels measure 200 nm × 100 nm."""
    group = zarr.open_group(path, mode="w", zarr_format=2 if version == "0.4" else 3)
    datasets = []
    for number, level in enumerate(levels):
        group.create_array(str(number), shape=level.shape, dtype=level.dtype)[...] = level
        scale = {"type": "scale", "scale": [1, 200 * 2**number, 100 * 2**number]}
        datasets.append({"path": str(number), "coordinateTransformations": [scale]})
    space = [{"name": name, "type": "space", "unit": "nanometer"} for name in "yx"]
    metadata = {"multiscales": [{"axes": [{"name": "c", "type": "channel"}, *space], "datasets": datasets}]}
    group.attrs.update(metadata if version == "0.4" else {"ome": metadata})


@pytest.mark.parametrize(
    "name", ["a.tif", "a.TIFF", "a.ome.tif", "a.zarr", "a.ome.zarr/", "a.czi", "a.nd2", "a.lif", "a.dv"]
)
def test_microscopes_files_are_accepted_by_name(name):
    assert get_reader(name) is reader.read_layers


@pytest.mark.parametrize("path", ["a.png", "a.npy", "a.tif.txt", "folder", ["a.png", "b.png"]])
def test_other_files_are_left_to_other_readers(path):
    assert get_reader(path) is None


def test_a_damaged_or_missing_file_is_named(tmp_path):
    (tmp_path / "bad.tif").write_text("no image")
    with pytest.raises(ValueError, match=r"bad\.tif cannot be read"):
        read(tmp_path / "bad.tif")
    with pytest.raises(ValueError, match=r"absent\.tif does not exist"):
        read(tmp_path / "absent.tif")


def test_a_plain_tiff_has_axes_and_no_scale(tmp_path):
    tifffile.imwrite(tmp_path / "cells.tif", ramp(6, 8))
    data, options, kind = read(tmp_path / "cells.tif")
    np.testing.assert_array_equal(data, ramp(6, 8))
    assert type(data) is np.ndarray
    assert kind == "image"
    assert options["metadata"].pop(IMAGE_METADATA_KEY).axes == "YX"
    assert options.pop("contrast_limits") == pytest.approx((0, 47), abs=0.01)
    assert options == {
        "name": "cells",
        "multiscale": False,
        "metadata": {AXES_KEY: "YX"},
        "axis_labels": ("y", "x"),
        "rgb": False,
    }


def test_axes_without_names_get_no_labels(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", ramp(5, 6, 8))
    _, options, _ = read(tmp_path / "a.tif")
    assert options["metadata"][AXES_KEY] == "?YX"
    assert "axis_labels" not in options


def test_an_ome_tiff_gives_its_axes_and_sizes_in_micrometres(tmp_path):
    sizes = {"PhysicalSizeZ": 2, "PhysicalSizeY": 0.5, "PhysicalSizeX": 250, "PhysicalSizeXUnit": "nm"}
    tifffile.imwrite(tmp_path / "a.ome.tif", ramp(2, 5, 2, 6, 8), metadata={"axes": "TZCYX", **sizes})
    _, (data, options, _) = read_all(tmp_path / "a.ome.tif")
    np.testing.assert_array_equal(data, ramp(2, 5, 2, 6, 8)[:, :, 1])
    assert options["name"] == "a channel 1"
    assert options["axis_labels"] == ("t", "z", "y", "x")
    assert options["scale"] == [1, 2, 0.5, 0.25]
    assert options["units"] == ["pixel", "µm", "µm", "µm"]


def test_a_missing_size_equals_that_along_x(tmp_path):
    tifffile.imwrite(tmp_path / "a.ome.tif", ramp(5, 6, 8), metadata={"axes": "ZYX", "PhysicalSizeX": 0.25})
    assert read(tmp_path / "a.ome.tif")[1]["scale"] == [0.25, 0.25, 0.25]


def test_an_imagej_stack_gives_its_calibration(tmp_path):
    metadata = {"axes": "ZYX", "unit": "um", "spacing": 3}
    tifffile.imwrite(tmp_path / "a.tif", ramp(5, 6, 8), imagej=True, resolution=(4, 2), metadata=metadata)
    assert read(tmp_path / "a.tif")[1]["scale"] == [3, 0.5, 0.25]


@pytest.mark.parametrize("colours", [3, 4])
def test_colours_are_no_axis_of_the_layer(tmp_path, colours):
    image = ramp(6, 8, colours, dtype=np.uint8)
    image[..., 3:] = 255
    tifffile.imwrite(tmp_path / "a.ome.tif", image, photometric="rgb", metadata={"PhysicalSizeX": 0.5})
    data, options, _ = read(tmp_path / "a.ome.tif")
    np.testing.assert_array_equal(data, image)
    assert options["rgb"]
    assert options["metadata"][AXES_KEY] == "YXS"
    assert (options["axis_labels"], options["scale"]) == (("y", "x"), [0.5, 0.5])


def test_a_narrow_stack_is_not_taken_for_colours(tmp_path):
    tifffile.imwrite(tmp_path / "a.ome.tif", ramp(5, 6, 3), photometric="minisblack", metadata={"axes": "ZYX"})
    assert read(tmp_path / "a.ome.tif")[1]["rgb"] is False


@pytest.mark.parametrize(
    ("name", "dtype", "expected"),
    [("a_labels.ome.tif", np.uint32, "labels"), ("a_labels.tif", np.float32, "image"), ("a.tif", np.uint32, "image")],
)
def test_labels_are_known_by_their_name_and_type(tmp_path, name, dtype, expected):
    tifffile.imwrite(tmp_path / name, ramp(6, 8, dtype=dtype))
    _, options, kind = read(tmp_path / name)
    assert kind == expected
    assert ("rgb" in options) == (kind == "image")  # a Labels layer refuses the keyword


def test_each_image_of_a_file_is_a_layer(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as writer:
        writer.write(ramp(6, 8))
        writer.write(ramp(10, 12))
    assert [data.shape for data, _, _ in read_all(tmp_path / "a.ome.tif")] == [(6, 8), (10, 12)]


def test_a_tiff_pyramid_is_multiscale(tmp_path):
    image = ramp(32, 48)
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as writer:
        writer.write(image, subifds=1, tile=(16, 16))
        writer.write(image[::2, ::2], subfiletype=1, tile=(16, 16))
    levels, options, _ = read(tmp_path / "a.ome.tif")
    assert options["multiscale"]
    assert [level.shape for level in levels] == [(32, 48), (16, 24)]


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_an_ome_zarr_pyramid_has_the_finest_levels_scale(tmp_path, version):
    written = [ramp(2, 8, 12), ramp(2, 4, 6)]
    write_ome_zarr(tmp_path / "a.ome.zarr", written, version)
    _, (levels, options, _) = read_all(tmp_path / "a.ome.zarr")
    for level, expected in zip(levels, written, strict=True):
        np.testing.assert_array_equal(level, expected[1])
    assert options["multiscale"]
    assert options["axis_labels"] == ("y", "x")
    assert (options["scale"], options["units"]) == ([0.2, 0.1], ["µm", "µm"])


def test_only_large_levels_stay_lazy(tmp_path, monkeypatch):
    fine, coarse = ramp(2, 8, 12), ramp(2, 4, 6)
    write_ome_zarr(tmp_path / "a.zarr", [fine, coarse])
    monkeypatch.setattr(reader, "IN_MEMORY", coarse.nbytes)
    _, (levels, _, _) = read_all(tmp_path / "a.zarr")
    assert [type(level) for level in levels] == [dask.array.Array, np.ndarray]
    np.testing.assert_array_equal(levels[0], fine[1])


def test_an_image_larger_than_memory_opens(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", shape=(500_000, 500_000), chunks=(4096, 4096), dtype="u2", fill_value=7)
    data, _, _ = read(tmp_path / "a.zarr")
    assert isinstance(data, dask.array.Array)
    assert data.shape == (500_000, 500_000)


@pytest.mark.parametrize("is_lazy", [False, True])
def test_big_endian_pixels_come_in_the_machines_order(tmp_path, monkeypatch, is_lazy):
    tifffile.imwrite(tmp_path / "a.tif", ramp(6, 8), byteorder=">")
    if is_lazy:
        monkeypatch.setattr(reader, "IN_MEMORY", 0)
    data, _, _ = read(tmp_path / "a.tif")
    assert isinstance(data, dask.array.Array) == is_lazy
    assert data.dtype.isnative
    np.testing.assert_array_equal(data, ramp(6, 8))


def test_channels_have_their_names_and_all_layers_one_order_of_sliders(tmp_path):
    facts = {"axes": "ZCTYX", "Channel": {"Name": ["DAPI", "GFP"], "EmissionWavelength": [450, 520]}}
    tifffile.imwrite(tmp_path / "a.ome.tif", ramp(5, 2, 3, 6, 8), metadata=facts)
    layers = read_all(tmp_path / "a.ome.tif")
    assert [(options["name"], options["colormap"]) for _, options, _ in layers] == [
        ("a DAPI", "blue"),
        ("a GFP", "green"),
    ]
    np.testing.assert_array_equal(layers[1][0], ramp(5, 2, 3, 6, 8)[:, 1].swapaxes(0, 1))


def test_a_fourth_channel_with_data_gets_its_layer(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", ramp(6, 8, 4))
    assert [data.shape for data, _, _ in read_all(tmp_path / "a.tif")] == [(6, 8)] * 4


def test_fijis_labels_with_a_look_up_table(tmp_path):
    table = np.random.default_rng(0).integers(0, 65535, (3, 256)).astype(np.uint16)
    tifffile.imwrite(tmp_path / "a_labels.tif", ramp(6, 8, dtype=np.uint8), imagej=True, colormap=table)
    data, _, kind = read(tmp_path / "a_labels.tif")
    assert kind == "labels"
    np.testing.assert_array_equal(data, ramp(6, 8))


def test_a_folder_or_a_list_is_stacked_and_unlike_files_open_side_by_side(tmp_path):
    names = [str(tmp_path / f"cell_z{z}.tif") for z in range(11)]
    for name, plane in zip(names, ramp(11, 6, 8), strict=True):
        tifffile.imwrite(name, plane)
    data, options, _ = read(tmp_path)
    np.testing.assert_array_equal(data, ramp(11, 6, 8))
    assert options["axis_labels"] == ("z", "y", "x")
    np.testing.assert_array_equal(get_reader(names)(names[::-2])[0][0], ramp(11, 6, 8)[::-2])
    tifffile.imwrite(tmp_path / "overview.tif", ramp(9, 9))
    assert [data.shape for data, _, _ in read_all(tmp_path)] == [(11, 6, 8), (9, 9)]
    tifffile.imwrite(names[0], ramp(9, 9))
    with pytest.warns(UserWarning, match="make no stack"):
        assert len(read_all(tmp_path)) == 12


def test_appended_planes_are_one_layer(tmp_path):
    for plane in ramp(5, 6, 8):
        tifffile.imwrite(tmp_path / "a.tif", plane, append=True)
    np.testing.assert_array_equal(read(tmp_path / "a.tif")[0], ramp(5, 6, 8))


def test_a_folder_keeps_labels_apart_and_names_what_it_cannot_read(tmp_path):
    for name in ("t0", "t1", "t0_labels", "t1_labels"):
        tifffile.imwrite(tmp_path / f"{name}.tif", np.ones((8, 9), np.uint16))
    (tmp_path / "movie.avi").write_bytes(b"x")
    with pytest.warns(UserWarning, match="movie.avi cannot be read"):
        layers = read_all(tmp_path)
    assert [(data.shape, kind) for data, _, kind in layers] == [((2, 8, 9), "image"), ((2, 8, 9), "labels")]


def test_a_folder_that_lacks_a_plane_says_so(tmp_path):
    for name in ("t0_z0", "t0_z1", "t1_z0"):
        tifffile.imwrite(tmp_path / f"{name}.tif", np.ones((8, 9), np.uint16))
    with pytest.warns(UserWarning, match="lacks its file t1_z1"):
        read_all(tmp_path)


def test_each_ome_set_of_a_folder_opens_once(tmp_path):
    for well in "AB":
        planes = "".join(
            f'<TiffData FirstZ="{z}" PlaneCount="1"><UUID FileName="{well}{z}.ome.tif">{well}{z}</UUID></TiffData>'
            for z in range(3)
        )
        sizes = 'DimensionOrder="XYZCT" Type="uint8" SizeX="9" SizeY="8" SizeZ="3" SizeC="1" SizeT="1"'
        for z in range(3):
            text = f'<?xml version="1.0"?><OME UUID="{well}{z}"><Image><Pixels {sizes}>{planes}</Pixels></Image></OME>'
            tifffile.imwrite(
                tmp_path / f"{well}{z}.ome.tif", np.ones((8, 9), np.uint8), description=text, metadata=None
            )
    assert [data.shape for data, _, _ in read_all(tmp_path)] == [(3, 8, 9)] * 2


@pytest.mark.parametrize("in_memory", [1 << 28, 0])
def test_the_contrast_fits_the_pixels_and_not_a_hot_one(tmp_path, monkeypatch, in_memory):
    pixels = np.random.default_rng(0).integers(10, 50, (300, 300), np.uint8)
    pixels[5, 5] = 255
    tifffile.imwrite(tmp_path / "a.tif", pixels)
    monkeypatch.setattr("napari_potts.reader.IN_MEMORY", in_memory)
    assert reader.read_layers(str(tmp_path / "a.tif"))[0][1]["contrast_limits"] == (10, 49)
