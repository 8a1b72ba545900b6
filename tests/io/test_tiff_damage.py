"""Strips and tiles are read as they were written, and damaged or missing ones are never black in silence."""

import struct
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tifffile
from makers import write_micro_manager

from napari_potts import reader
from napari_potts.io.read import read_series, read_stacks

MOVIE = np.random.default_rng(0).integers(1, 250, (5, 40, 52)).astype("u1")
VARIANTS = {
    "plain": {"metadata": None},
    "imagej": {"imagej": True, "metadata": {"axes": "TYX"}},
    "ome": {"ome": True, "metadata": {"axes": "TYX"}},
}
LAYOUTS = {"Strip": {"rowsperstrip": 16}, "Tile": {"tile": (32, 32)}}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


@pytest.mark.parametrize("options", [{"rowsperstrip": 7}, {"tile": (16, 32)}, {"byteorder": ">", "predictor": True}])
@pytest.mark.parametrize(
    ("shape", "form"),
    [
        ((2, 1, 40, 52), {}),
        ((2, 40, 52, 1), {}),
        ((5, 1, 52), {}),
        ((2, 40, 52, 3), {"photometric": "rgb"}),
        ((2, 3, 40, 52), {"photometric": "rgb", "planarconfig": "separate"}),
        ((2, 5, 40, 52), {"volumetric": True, "tile": (2, 16, 16)}),
    ],
)
def test_any_window_of_any_layout(path, shape, form, options):
    rng = np.random.default_rng(0)
    pixels = rng.integers(0, 60000, shape).astype("u2")
    tifffile.imwrite(path, pixels, compression="zlib", **{"photometric": "minisblack"} | options | form)
    lazy = read_series(path)[0].levels[0]
    np.testing.assert_array_equal(lazy, pixels)
    for _ in range(10):
        window = tuple(slice(*sorted(rng.choice(n + 1, 2, replace=False)), rng.integers(1, 4)) for n in shape)
        np.testing.assert_array_equal(lazy[window], pixels[window])


def spoil(path, layout, fault):
    """Spoil the second strip or tile of the middle page."""
    content = bytearray(path.read_bytes())
    with tifffile.TiffFile(path) as file:
        page = file.pages[2]
        start, length = page.dataoffsets[1], page.databytecounts[1]
        changes = {
            "no offset": ("Offsets", 0),
            "beyond the end": ("Offsets", len(content) - 5),
            "no length": ("ByteCounts", 0),
            "half the length": ("ByteCounts", length // 2),
        }
        if fault == "zeros":
            content[start + length // 2 : start + length] = bytes(length - length // 2)
        else:
            name, value = changes[fault]
            tag = page.tags[layout + name]
            kind = "<" + tag.dataformat[-1]
            struct.pack_into(kind, content, tag.valueoffset + struct.calcsize(kind), value)
    path.write_bytes(content)


@pytest.mark.parametrize("fault", ["zeros", "no offset", "beyond the end", "no length", "half the length"])
@pytest.mark.parametrize("compression", ["lzw", "zlib", "packbits", "zstd", "jpeg"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_damaged_strip_or_tile_fails_and_its_plane_is_named(path, layout, compression, fault):
    for variant in VARIANTS.values():
        tifffile.imwrite(path, MOVIE, compression=compression, **LAYOUTS[layout], **variant)
        assert read_stacks(path, "TYX")[0].data[...].shape == MOVIE.shape
        spoil(path, layout, fault)
        with pytest.raises(ValueError, match=r"a\.tif cannot be read.*damaged in (plane|time point) 2 .*Copy"):
            read_stacks(path, "TYX")[0].load((2,))


def test_each_thread_hears_only_of_its_own_damage(path):
    tifffile.imwrite(path, MOVIE, compression="packbits", rowsperstrip=16, **VARIANTS["imagej"])
    spoil(path, "Strip", "zeros")
    (stack,) = read_stacks(path)
    with ThreadPoolExecutor(4) as pool:
        loads = [pool.submit(stack.load, (number % 5,)) for number in range(100)]
    assert [load.exception() is not None for load in loads] == [False, False, True, False, False] * 20


def test_damage_that_napari_meets_later_has_a_name_and_a_remedy(path, monkeypatch):
    tifffile.imwrite(path, np.concatenate([MOVIE] * 2), compression="lzw", rowsperstrip=16, **VARIANTS["imagej"])
    spoil(path, "Strip", "half the length")
    monkeypatch.setattr(reader, "IN_MEMORY", 0)
    ((lazy, _, _),) = reader.read_layers(str(path))
    with pytest.raises(ValueError, match=r"a cannot be read.*time point 2.*Copy"):
        lazy.compute()


@pytest.mark.parametrize("options", [{}, {"truncate": True}, {"compression": "lzw"}])
def test_an_imagej_stack_that_is_cut_short_is_refused(path, options):
    tifffile.imwrite(path, MOVIE, **VARIANTS["imagej"], **options)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(ValueError, match="Copy or export"):
        read_stacks(path)


def test_tiles_that_a_scanner_left_out_are_black_with_a_warning(path):
    tiles = iter([MOVIE[0, :32, :32], None])
    tifffile.imwrite(path, tiles, shape=(32, 64), dtype="u1", tile=(32, 32), compression="zlib")
    (stack,) = read_stacks(path)
    np.testing.assert_array_equal(stack.data, np.pad(MOVIE[0, :32, :32], [(0, 0), (0, 32)]))
    assert "black" in stack.warnings[0]


def plane_at(*place):
    return np.full((6, 8), 1 + np.ravel_multi_index(place, (9,) * len(place)), "u2")


def write_ome(path, shape, *positions):
    """Each position lists the (t, c, z) that it holds of `shape`."""
    images, pages = "", []
    sizes = 'SizeX="8" SizeY="6" SizeT="{}" SizeC="{}" SizeZ="{}"'.format(*shape)
    for number, places in enumerate(positions):
        body = "".join(f'<Channel Name="{name}"/>' for name in ("DAPI", "GFP")[: shape[1]])
        for place in places:
            body += '<TiffData FirstT="{}" FirstC="{}" FirstZ="{}" IFD="{}" PlaneCount="1"/>'.format(*place, len(pages))
            pages.append(plane_at(*place))
        body += "".join(f'<Plane TheT="{t}" DeltaT="{t * t}"/>' for t in range(shape[0]))
        pixels = f'<Pixels DimensionOrder="XYZCT" Type="uint16" PhysicalSizeX="{number + 1}" PhysicalSizeZ="1" {sizes}>'
        images += f'<Image Name="well {number}">{pixels}{body}</Pixels></Image>'
    xml = f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">{images}</OME>'
    with tifffile.TiffWriter(path) as writer:
        for number, page in enumerate(pages):
            writer.write(page, description=None if number else xml, metadata=None)


PLACES = list(np.ndindex(4, 2, 3))


@pytest.mark.parametrize(
    ("is_missing", "named"),
    [
        (lambda t, c, z: (t, c, z) == (0, 0, 0), "time point 0, channel 0 (DAPI), z slice 0"),
        (lambda t, c, z: (t, c, z) == (2, 1, 0), "time point 2, channel 1 (GFP), z slice 0"),
        (lambda t, c, z: t == 1, "time point 1"),
        (lambda t, c, z: c == 1, "channel 1 (GFP)"),
        (lambda t, c, z: z == 1, "z slice 1"),
    ],
)
def test_missing_ome_planes_are_named_and_the_others_keep_their_places(path, is_missing, named):
    write_ome(path, (4, 2, 3), [place for place in PLACES if not is_missing(*place)])
    (stack,) = read_stacks(path)
    expected = [plane_at(*place) * (not is_missing(*place)) for place in PLACES]
    np.testing.assert_array_equal(stack.data[...].reshape(-1, 6, 8), expected)
    assert [f"of {named} (counted" in warning for warning in stack.warnings] == [True]
    with pytest.warns(UserWarning, match="black"):
        reader.read_layers(str(path))


@pytest.mark.parametrize("stored", [18, 19, 23])
def test_a_stopped_ome_series_gives_its_complete_time_points(path, stored):
    write_ome(path, (4, 2, 3), PLACES[:stored])
    (stack,) = read_stacks(path)
    assert (stack.times((0,)), len(stack.warnings), "stopped" in stack.warnings[0]) == ((0, 1, 4), 1, True)
    np.testing.assert_array_equal(stack.load((2,), channels=(1,))[0, 2], plane_at(2, 1, 2))


@pytest.mark.parametrize("lost_bytes", [10, 100, 400])
def test_an_ome_series_that_ends_within_a_page_gives_its_complete_time_points(path, lost_bytes):
    write_ome(path, (4, 2, 3), PLACES)
    path.write_bytes(path.read_bytes()[:-lost_bytes])
    (stack,) = read_stacks(path)
    assert (stack.frame_shape, "cut short" in stack.warnings[0]) == ((3,), True)


def test_each_position_of_a_stopped_series_has_its_own_end(path):
    write_ome(path, (4, 2, 3), PLACES[:14], [], PLACES[:2], PLACES[:6])
    first, last = read_stacks(path)
    assert [(each.frame_shape, each.metadata.scale["X"]) for each in (first, last)] == [((2,), 1), ((1,), 4)]
    assert [any(name in each for each in first.warnings) for name in ("well 1", "well 2")] == [True, True]


def test_a_series_without_a_complete_time_point_is_refused(path):
    write_ome(path, (1, 1, 3), PLACES[:2])
    with pytest.raises(ValueError, match="lacks z slice 2"):
        read_stacks(path)


@pytest.mark.parametrize(
    ("absent", "count", "told"),
    [({(1, 0, 1, 0)}, 4, "time point 1, channel 1 (GFP)"), ({(1, 0, 3, 0)}, 3, "time point 4 of 4")],
)
def test_missing_planes_of_micro_manager(tmp_path, absent, count, told):
    path = tmp_path / "a_MMStack.ome.tif"
    planes = {(c, 0, t, 0): plane_at(t, c) for t, c in np.ndindex(4, 2) if (c, 0, t, 0) not in absent}
    write_micro_manager(path, planes, {"Frames": 4, "Channels": 2, "ChNames": ["DAPI", "GFP"]})
    (stack,) = read_stacks(path)
    assert any(told in warning for warning in stack.warnings)
    assert stack.times((0,)) == (0, 1, 4, 9)[:count]
    np.testing.assert_array_equal(stack.load((2,), channels=(1,))[0], plane_at(2, 1))
