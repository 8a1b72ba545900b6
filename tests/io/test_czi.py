"""Reading Zeiss files that the tests write, with whichever czifile this Python has."""

import numpy as np
import pytest
from helpers import DATA, needs_data
from makers import CziBlock, write_czi

from napari_potts.io.read import read_series, read_stacks
from napari_potts.reader import read_layers

PIXELS = np.random.default_rng(0).integers(0, 60000, (2, 2, 20, 36))
PLANE = PIXELS[0, 0]
SCALE = "".join(f'<Distance Id="{axis}"><Value>1e-7</Value></Distance>' for axis in "XY")
SCALE = f"<Scaling><Items>{SCALE}</Items></Scaling>"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.czi"


def read(path):
    return [stack.configured(None, None) for stack in read_stacks(path)]


def information(dimensions, rest=""):
    return f"<Information><Image><Dimensions>{dimensions}</Dimensions></Image>{rest}</Information>"


@pytest.mark.parametrize("compression", [0, 2, 5, 6])
def test_each_scene_is_its_own_mosaic_with_its_pyramid(path, compression):
    blocks = []
    for s, c in np.ndindex(2, 2):
        place = {"X": -500 + 900 * s, "Y": 70 * s, "C": c, "S": s}
        for m, x in enumerate((0, 16)):
            blocks.append(CziBlock(PIXELS[s, c, :, x : x + 20], place | {"X": place["X"] + x, "M": m}, compression))
        blocks.append(CziBlock(PIXELS[s, c, ::2, ::2], place | {"M": 2}, compression, 2, is_pyramid=True))
    write_czi(path, blocks)
    stacks = read(path)
    np.testing.assert_array_equal([stack.load(()) for stack in stacks], PIXELS)
    np.testing.assert_array_equal(stacks[1].load((), np.s_[3:9, 11:30:4]), PIXELS[1, :, 3:9, 11:30:4])
    levels, options, _ = read_layers(str(path))[-1]
    assert options["multiscale"]
    np.testing.assert_array_equal(levels[1], PIXELS[1, 1, ::2, ::2])


@pytest.mark.parametrize("zoom", [(2, 2), (4, 1)])
def test_fast_airyscan_has_larger_pixels_and_no_pyramid(path, zoom):
    write_czi(path, [CziBlock(PLANE, {"C": 0}, zoom=zoom)], SCALE)
    (series,) = read_series(path)
    np.testing.assert_array_equal(series.levels, [PLANE])
    assert read(path)[0].spacing == pytest.approx(np.multiply(zoom, 0.1))


def test_a_channel_at_another_resolution_is_an_image_of_its_own(path):
    names = information('<Channels><Channel Name="widefield"/><Channel Name="PALM"/></Channels>')
    write_czi(path, [CziBlock(PLANE[::2, ::2], {"C": 0}), CziBlock(PLANE, {"C": 1}, zoom=0.5)], SCALE + names)
    coarse, fine = read(path)
    np.testing.assert_array_equal(fine.load(())[0], PLANE)
    assert [(each.channel(0).name, each.spacing[1]) for each in (coarse, fine)] == [("widefield", 0.1), ("PALM", 0.05)]


def test_the_elements_of_an_airyscan_are_summed_and_other_phases_are_positions(path):
    blocks = [CziBlock(PIXELS[0, element], {"H": element}) for element in (0, 1)]
    write_czi(
        path, blocks, information("<Channels><Channel><ChannelType>AiryScanRawSr</ChannelType></Channel></Channels>")
    )
    (stack,) = read(path)
    np.testing.assert_array_equal(stack.load(())[0], PIXELS[0].sum(axis=0))  # which is more than 16 bits hold
    assert "Airyscan" in stack.warnings[0]
    write_czi(path, blocks)
    assert len(read(path)) == 2


@needs_data
def test_a_real_airyscan_is_one_image():
    (stack,) = read(DATA / "vendor" / "LSM880_AiryScan.czi")
    assert (stack.load(()).shape, len(stack.warnings)) == ((8, 36, 38), 1)


def test_each_scene_has_its_own_timestamps_or_else_those_of_the_file(path):
    def block(scene, time, clock):
        xml = f"<METADATA><Tags><AcquisitionTime>2024-12-{clock}Z</AcquisitionTime></Tags></METADATA>" if clock else ""
        return CziBlock(PLANE, {"T": time, "S": scene}, xml=xml)

    clocks = [["30T23:59:59.5000001", "31T00:00:01.0000001", "31T00:01:00"], [None] * 3]
    write_czi(path, [block(s, t, clocks[s][t]) for s, t in np.ndindex(2, 3)], stamps=[7000, 7002, 7060])
    assert [each.times((0,)) for each in read(path)] == [(0, 1.5, 60.5), (0, 2, 60)]


@pytest.mark.parametrize(("absent", "time_points", "warning"), [((2, 1), 2, "stopped"), ((1, 1), 3, "black")])
def test_missing_planes_at_the_end_and_in_the_middle(path, absent, time_points, warning):
    write_czi(path, [CziBlock(PLANE, {"Z": z, "T": t}) for t, z in np.ndindex(3, 2) if (t, z) != absent])
    (stack,) = read(path)
    assert (stack.frame_shape, warning in stack.warnings[0]) == ((time_points,), True)


def test_a_missing_plane_or_tile_is_named_even_if_the_series_was_stopped(path):
    places = set(np.ndindex(4, 2, 2)) - {(0, 1, 0), (0, 1, 1), (1, 1, 1), (3, 0, 1)}
    write_czi(path, [CziBlock(PLANE, {"Z": z, "T": t, "M": m, "X": 36 * m}) for t, z, m in sorted(places)])
    (stack,) = read(path)
    assert stack.frame_shape == (3,)
    assert "time point 0, z slice 1; time point 1, z slice 1 (" in stack.warnings[1]


def test_a_channel_and_time_points_that_only_the_header_counts_are_named(path):
    xml = information('<Channels><Channel Name="a"/><Channel Name="b"/><Channel Name="c"/></Channels>')
    xml = xml.replace("<Image>", "<Image><SizeC>3</SizeC><SizeT>3</SizeT>")
    write_czi(path, [CziBlock(PLANE, {"C": c, "T": t}) for t in (0, 1) for c in (0, 2)], xml)
    (stack,) = read(path)
    assert [channel.name for channel in stack.metadata.channels] == ["a", "c"]
    assert "time point 2; channel 1 (b)" in stack.warnings[0]


@pytest.mark.parametrize("compression", [0, 2, 5])
def test_a_block_that_lacks_rows_is_refused(path, compression):
    write_czi(path, [CziBlock(PLANE, {"C": 0}, compression, lost_bytes=2 * 36 * 5)])
    with pytest.raises(ValueError, match="Copy or export"):
        read(path)[0].load(())


def test_times_from_a_list_of_offsets(path):
    offsets = information("<T><Positions><List><Offsets>5 95.5\n 100</Offsets></List></Positions></T>")
    write_czi(path, [CziBlock(PLANE, {"T": t}) for t in range(3)], offsets)
    assert read(path)[0].times((0,)) == (0, 90.5, 95)


def test_times_go_on_when_the_clocks_are_changed(path):
    clocks = "01:59:00.1234567+01:00", "03:01:00.1234567+02:00", "01:02:00.1234567Z", "00:33:00.1234567-00:30"
    tags = [
        f"<METADATA><Tags><AcquisitionTime>2024-03-31T{each}</AcquisitionTime></Tags></METADATA>" for each in clocks
    ]
    write_czi(path, [CziBlock(PLANE, {"T": t}, xml=xml) for t, xml in enumerate(tags)])
    assert read(path)[0].times((0,)) == (0, 120, 180, 240)


def test_the_colours_of_each_channel_have_its_name(path):
    pictures = np.random.default_rng(0).integers(0, 60000, (2, 20, 36, 3))
    names = information('<Channels><Channel Name="H"/><Channel Name="Pol"/></Channels>')
    write_czi(path, [CziBlock(pictures[c, ..., ::-1], {"C": c}) for c in (0, 1)], names)
    (stack,) = read(path)
    assert [each.name for each in stack.metadata.channels] == [
        f"{name} {colour}" for name in ("H", "Pol") for colour in ("red", "green", "blue")
    ]
    np.testing.assert_array_equal(stack.load(())[3], pictures[1, ..., 0])


def test_the_well_and_the_objective_in_use(path):
    scene = '<S><Scenes><Scene Index="0" Name="P2"><Shape Name="B4"/></Scene></Scenes></S>'
    lenses = '<Objective Id="a"><LensNA>0.3</LensNA></Objective><Objective Id="b" Name="C-Apochromat 40x/1.2 W"/>'
    xml = information(scene, f"<Instrument><Objectives>{lenses}</Objectives></Instrument>")
    xml = xml.replace("</Image>", '<ObjectiveSettings><ObjectiveRef Id="b"/></ObjectiveSettings></Image>')
    write_czi(path, [CziBlock(PLANE, {"S": 0})], xml)
    assert (read(path)[0].position_name(()), read(path)[0].metadata.objective) == ("B4 P2", (1.2, 1.33))


def test_a_file_in_several_parts_is_refused_and_not_called_damaged(path):
    write_czi(path, [CziBlock(PLANE, {"C": 0})], part=1)
    with pytest.raises(ValueError, match=r"several files.*Export it as OME-TIFF"):
        read(path)
