import struct
from dataclasses import replace

import imagecodecs
import imageio.v3 as imageio
import numpy as np
import pytest
import tifffile
import zarr
from helpers import DATA, needs_data

from napari_potts.io.endings import stem_of
from napari_potts.io.lazy import of_planes
from napari_potts.io.metadata import Channel, Metadata
from napari_potts.io.ome_zarr import create_pyramid
from napari_potts.io.read import read_stacks
from napari_potts.io.series import Series

PLANES = np.random.default_rng(0).integers(0, 250, (2, 5, 3, 24, 20)).astype(np.uint16)
PLANE = PLANES[0, 0, 0]


def read(path, axes=None):
    return read_stacks(path, axes)[0].configured(None, None)


@pytest.mark.parametrize(
    "options",
    [{"imagej": True, "byteorder": ">"}, {"ome": True, "compression": "lzw"}, {"ome": True, "tile": (16, 16)}],
)
def test_hyperstacks_with_their_calibration(tmp_path, options):
    metadata = {"axes": "TZCYX", "spacing": 400, "unit": "nm"}
    if "ome" in options:
        metadata = {
            "axes": "TZCYX",
            "PhysicalSizeZ": 0.4,
            "PhysicalSizeY": 200,
            "PhysicalSizeYUnit": "nm",
            "PhysicalSizeX": 0.1,
        }
    tifffile.imwrite(
        tmp_path / "a.tif",
        PLANES,
        resolution=(1 / 100, 1 / 200),
        metadata=metadata,
        photometric="minisblack",
        **options,
    )
    stack = read(tmp_path / "a.tif")
    assert stack.spacing == pytest.approx((0.4, 0.2, 0.1))
    np.testing.assert_array_equal(stack.load((1,)), PLANES[1].swapaxes(0, 1))
    chosen = stack.configured((2, 1, 1), (2,))
    np.testing.assert_array_equal(chosen.load((0,), np.s_[1:3, 4:9, :]), PLANES[None, 0, 1:3, 2, 4:9])
    assert chosen.spacing == (2, 1, 1)


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_a_fourth_channel_counts_unless_it_is_alpha_and_grey_is_one(tmp_path, name):
    colours = np.moveaxis(PLANES[0, :4, 0], 0, -1).astype(np.uint8)
    imageio.imwrite(tmp_path / name, colours)
    assert read(tmp_path / name).channels == (0, 1, 2, 3)
    colours[..., 3] = 255 * (colours[..., 3] > 60)
    imageio.imwrite(tmp_path / name, colours)
    assert read(tmp_path / name).channels == (0, 1, 2)
    imageio.imwrite(tmp_path / name, colours[..., [0, 0, 0, 3]])
    np.testing.assert_array_equal(read(tmp_path / name).load(()), PLANE[None])


def test_jpeg_and_palettes(tmp_path):
    imageio.imwrite(tmp_path / "a.JPG", PLANE.astype(np.uint8), quality=100, extension=".jpg")
    np.testing.assert_allclose(read(tmp_path / "a.JPG").load(())[0], PLANE, atol=3)
    tint, colours = np.outer([0, 257, 0], range(256)), np.random.default_rng(0).integers(0, 65535, (3, 256))
    for palette, expected in ((tint, PLANE[None]), (colours, colours[:, PLANE])):
        tifffile.imwrite(tmp_path / "a.tif", PLANE.astype(np.uint8), colormap=palette.astype(np.uint16))
        np.testing.assert_array_equal(read(tmp_path / "a.tif").load(()), expected)


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_with_positions(tmp_path, version):
    root = zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=version)
    axes = [{"name": "c", "type": "channel"}, *({"name": name, "type": "space", "unit": "nanometer"} for name in "yx")]
    pyramid = {
        "multiscales": [
            {
                "axes": axes,
                "datasets": [{"path": "s0", "coordinateTransformations": [{"type": "scale", "scale": [1, 250, 125]}]}],
            }
        ]
    }
    for position in range(2):
        group = root.create_group(str(position), attributes=pyramid if version == 2 else {"ome": pyramid})
        group.create_array("s0", shape=PLANES.shape[2:], dtype=PLANES.dtype)[...] = PLANES[0, position]
    stacks = [stack.configured(None, None) for stack in read_stacks(tmp_path / "a.zarr")]
    assert [stack.spacing for stack in stacks] == [(0.25, 0.125)] * 2
    np.testing.assert_array_equal([stack.load(()) for stack in stacks], PLANES[0, :2])


@pytest.mark.parametrize(("name", "save"), [("a.npy", np.save), ("a.npz", np.savez), ("a.tif", tifffile.imwrite)])
def test_unnamed_axes_need_the_flag(tmp_path, name, save):
    save(tmp_path / name, PLANES[0, :, 0])
    with pytest.raises(ValueError, match="--axes"):
        read(tmp_path / name)
    assert read(tmp_path / name, "tyx").frame_shape == (5,)
    assert len(read_stacks(tmp_path / name, "PYX")) == 5
    for wrong in ("YX", "QYX", "XYZ"):
        with pytest.raises(ValueError, match="a letter for each axis"):
            read(tmp_path / name, wrong)


@pytest.mark.parametrize("options", [{}, {"imagej": True}, {"ome": True}, {"compression": "zlib"}, {"metadata": None}])
@pytest.mark.parametrize("kept", [0.001, 0.5, 0.8])
def test_truncated_tiffs_are_refused(tmp_path, options, kept):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, np.tile(PLANES[0, :, 0], (1, 8, 8)), **options)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match="cannot be read"):
        read(path, "ZYX")


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("rows", [24, 2_000_000])
def test_an_absurd_header_is_refused(tmp_path, compression, rows):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, PLANE, compression=compression, metadata=None)
    with tifffile.TiffFile(path) as file:
        places = [file.pages[0].tags[name].valueoffset for name in ("ImageWidth", "ImageLength", "RowsPerStrip")]
    content = bytearray(path.read_bytes())
    for place, value in zip(places, (400_000, 2_000_000, rows), strict=True):
        struct.pack_into("<I", content, place, value)
    path.write_bytes(content)
    with pytest.raises(ValueError, match="cannot be read"):
        read(path)


@needs_data
@pytest.mark.parametrize(
    ("name", "frames", "channels", "shape", "spacing"),
    [
        ("dsb2018_rgba.png", (), 1, (256, 256), None),
        ("xyzc_16bit__spots.tif", (), 2, (17, 88, 89), (0.4, 0.0941, 0.0941)),
        ("xy_12bit__saturated_plant.tif", (), 1, (512, 512), (2.4859, 2.4859)),
        ("xy_16bit_calibrated__nuclei_various_shapes.tif", (), 1, (253, 269), (0.2, 0.2)),
        ("xy_float__h2b_bg_corr.tif", (), 1, (42, 60), None),
        ("xyc_16bit__membranes_nuclei_hot_pixel.tif", (), 2, (354, 475), None),
        ("xyt_8bit_polyp.tif", (3,), 1, (313, 313), None),
        ("Channel1-01-A-01.tif", (), 1, (640, 640), None),
        ("imagexpress_lzw_k06.tif", (), 1, (520, 696), None),
        ("multi-channel-z-series.ome.tif", (), 3, (5, 167, 439), None),
    ],
)
def test_files_from_instruments(name, frames, channels, shape, spacing):
    stack = read(DATA / "files" / name)
    assert (stack.frame_shape, stack.load((0,) * len(frames)).shape) == (frames, (channels, *shape))
    assert stack.spacing == (spacing and pytest.approx(spacing, rel=1e-3))


@pytest.mark.parametrize("colours", [2, 3, 4])
def test_a_png_of_16_bits_keeps_them(tmp_path, colours):
    image = np.ascontiguousarray(np.moveaxis(PLANES[0, :colours, 0], 0, -1) * 250)
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(image))
    np.testing.assert_array_equal(read(tmp_path / "a.png").load(()), PLANES[0, :colours, 0] * 250)


def test_an_animation_is_not_cut_down_to_its_first_frame(tmp_path):
    imageio.imwrite(tmp_path / "a.png", PLANES[0, :, 0].astype(np.uint8), is_batch=True)
    with pytest.raises(ValueError, match="--axes"):
        read(tmp_path / "a.png")
    np.testing.assert_array_equal(read(tmp_path / "a.png", "ZYX").load(())[0], PLANES[0, :, 0])


def test_an_array_with_two_long_axes_is_a_plane(tmp_path):
    np.save(tmp_path / "a.npy", PLANE[None, None, None])
    np.testing.assert_array_equal(read(tmp_path / "a.npy").load((0,)), PLANE[None])


def test_a_level_of_an_ome_zarr_has_its_own_scale_and_the_stores_name(tmp_path):
    written = Metadata("TCYX", {"Y": 0.5, "X": 0.25}, time_step=30, channels=(Channel("a", 450), Channel("b", 600)))
    create_pyramid(tmp_path / "x.zarr", written, (2, 2, 8, 8), (1, 1, 8, 8), "u1", levels=2)
    assert replace(read(tmp_path / "x.zarr").metadata, files=()) == written
    level = read(tmp_path / "x.zarr/1")
    assert (level.axes, level.shape, level.spacing) == ("TCYX", (4, 4), (1, 0.5))
    assert stem_of(tmp_path / "x.zarr/1") == "x_1"


def test_a_lazy_array_is_sliced_as_numpy_does():
    rng = np.random.default_rng(0)
    lazy = of_planes(PLANES.shape, PLANES.dtype, 2, PLANES.__getitem__)
    for _ in range(200):
        parts = [
            slice(*rng.integers(-n, n + 2, 2), rng.integers(1, 4)) if rng.random() < 0.7 else -1 for n in PLANES.shape
        ]
        for where in (tuple(parts), (parts[0], ..., parts[-1]), parts[0]):
            np.testing.assert_array_equal(lazy[where], PLANES[where])


def test_several_axes_of_channels_or_positions_become_one():
    data = PLANES.reshape(2, 5, 3, 4, 2, 20, 3)
    series = Series([data], Metadata("PCPTYXS")).with_single_axes()
    assert series.axes == "PCTYX"
    np.testing.assert_array_equal(series.levels[0], data.transpose(0, 2, 1, 6, 3, 4, 5).reshape(6, 15, 4, 2, 20))
