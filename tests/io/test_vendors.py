"""Reading vendors' formats: real files against published values, and small files that the tests write."""

import sys
from datetime import timedelta
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import DATA, needs_data
from makers import write_deltavision, write_lif

from napari_potts.io.read import read_stacks

LIF = "LeicaLASX_wavelength-sweep_example.lif"
PLANES = np.random.default_rng(0).integers(0, 60000, (24, 6, 8))


def read(path):
    return [stack.configured(None, None) for stack in read_stacks(path)]


@needs_data
@pytest.mark.parametrize(
    ("name", "shapes", "spacing", "aperture", "wavelengths"),
    [
        ("xyz__multiple_images.czi", [(1, 2, 251, 251)] * 2, (0.3, 0.1956, 0.1956), 1.4, [578.6]),
        ("cluster.nd2", [(3, 2, 10, 31, 38)], (0.5, 0.1678, 0.1678), 0.95, [525, 700]),
        ("toxo.dv", [(2, 17, 128, 128)], (0.3, 0.1326, 0.1326), 1.35, [525, 632]),
        (LIF, [(20, 64, 64), (15, 64, 64), (2, 10, 11, 64, 64)], (0.5, 0.1048, 0.1048), 1.3, range(550, 600, 5)),
    ],
)
def test_real_files(name, shapes, spacing, aperture, wavelengths):
    stacks = read(DATA / "vendor" / name)
    assert [each.frame_shape + each.load((0,) * len(each.frame_shape)).shape for each in stacks] == shapes
    stated = stacks[-1].metadata
    assert stacks[-1].measured_spacing == pytest.approx(spacing, rel=1e-3)
    assert stated.objective.aperture == pytest.approx(aperture)
    assert [channel.wavelength for channel in stated.channels] == pytest.approx(list(wavelengths), rel=1e-3)
    assert bool(stated.time_step) == bool(stacks[-1].frame_shape)


@needs_data
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_lazy_pixels_equal_what_each_library_reads_at_once():
    import czifile
    import liffile
    import mrc
    import nd2

    folder = DATA / "vendor"
    scenes = [stack.data[...] for stack in read(folder / "xyz__multiple_images.czi")]
    with czifile.CziFile(str(folder / "xyz__multiple_images.czi")) as file:
        at_once = [each.asarray() for each in file.scenes.values()] if hasattr(file, "scenes") else file.asarray()
    np.testing.assert_array_equal(scenes, np.squeeze(at_once))
    np.testing.assert_array_equal(read(folder / "cluster.nd2")[0].data, nd2.imread(folder / "cluster.nd2"))
    bottom_first = mrc.imread(str(folder / "toxo.dv")).squeeze()
    np.testing.assert_array_equal(read(folder / "toxo.dv")[0].data, bottom_first[..., ::-1, :])
    np.testing.assert_array_equal(read(folder / LIF)[2].data, liffile.imread(folder / LIF, image=2))


@needs_data
@pytest.mark.parametrize("name", ["xyz__multiple_images.czi", "cluster.nd2", "toxo.dv", LIF])
def test_a_truncated_file_is_refused(tmp_path, name):
    content = (DATA / "vendor" / name).read_bytes()
    (tmp_path / name).write_bytes(content[: len(content) // 2])
    with pytest.raises(ValueError, match="cannot be read"):
        [stack.data[...] for stack in read(tmp_path / name)]


@needs_data
def test_real_timestamps_names_and_pinholes():
    folder = DATA / "vendor"
    (series,) = read(folder / "10T-4C-0Z.czi")
    assert series.times((0,))[:3] == pytest.approx([0, 0.9985, 2.0126], abs=1e-3)  # as the file lists them
    assert read(folder / LIF)[2].times((0,))[1] == pytest.approx(80.91, abs=0.05)
    assert [each.name for each in read(folder / "DAPI_GFP.czi")[0].metadata.channels] == ["DAPI", "GFP"]
    assert [each.position_name(()) for each in read(folder / "WellD6-7_S2.czi")] == ["D6", "D7"]
    stain, transmitted = read(folder / "tiles.czi")[0].metadata.channels
    assert (stain.pinhole, stain.is_transmitted, transmitted.is_transmitted) == (
        pytest.approx(2.066, 1e-3),
        False,
        True,
    )
    # 38.3 µm behind a 60×/0.95 objective at 525 nm, and 0.908 Airy units of 580 nm at 550 nm.
    assert read(folder / "cluster.nd2")[0].channel(0).pinhole == pytest.approx(0.947, abs=1e-3)
    assert read(folder / LIF)[0].channel(0).pinhole == pytest.approx(0.957, abs=1e-3)


@needs_data
def test_a_colour_nd2_has_red_first():
    means = read(DATA / "vendor" / "ND2_dims_rgb.nd2")[0].load(()).mean(axis=(1, 2))
    assert means == pytest.approx([135.2, 142.6, 145.4], abs=0.05)


@needs_data
@pytest.mark.parametrize(("frames", "time_points"), [(29, 2), (20, 2), (12, 1), (7, 0)])
def test_a_stopped_nd2_gives_its_complete_time_points(tmp_path, frames, time_points):
    whole = DATA / "vendor" / "cluster.nd2"
    name = "uiSequenceCount\0".encode("utf-16-le")
    before, _, after = whole.read_bytes().rpartition(name)
    (tmp_path / "a.nd2").write_bytes(before + name + frames.to_bytes(4, "little") + after[4:])
    if not time_points:
        with pytest.raises(ValueError, match="7 of its 30 frames"):
            read(tmp_path / "a.nd2")
        return
    (stack,) = read(tmp_path / "a.nd2")
    np.testing.assert_array_equal(stack.data, read(whole)[0].data[:time_points])
    assert "stopped" in stack.warnings[0]


@pytest.mark.parametrize("byte_order", "<>")
def test_deltavision_rows_lens_and_timestamps(tmp_path, byte_order):
    records = [(seconds, 100 + seconds / 100, 50) for seconds in (5, 6, 16, 46)]  # the stage drifts a little
    write_deltavision(tmp_path / "a.dv", PLANES[:4], times=4, lens=10205, records=records, byte_order=byte_order)
    (stack,) = read(tmp_path / "a.dv")
    np.testing.assert_array_equal(stack.data, PLANES[:4, ::-1])
    np.testing.assert_array_equal(stack.load((1,), np.s_[2:5, 1:3])[0], PLANES[1, ::-1][2:5, 1:3])
    assert (stack.times((0,)), stack.metadata.objective, stack.warnings) == ((0, 1, 11, 41), (0.75, 1.0), [])


@pytest.mark.parametrize(("visits", "rounds"), [(6, 2), (8, 2), (3, 1)])
def test_deltavision_fields_that_are_visited_in_turn_are_positions(tmp_path, visits, rounds):
    places = [(0, 0), (900, 0), (0, 700)]  # which make no full grid
    records = [(visit**2, *places[visit % 3]) for visit in range(visits) for _ in "zz"]
    write_deltavision(tmp_path / "a.dv", PLANES[: 2 * visits], times=visits, records=records)
    stacks = read(tmp_path / "a.dv")
    loaded = [[stack.load(frame)[0] for frame in stack.frames()] for stack in stacks]
    np.testing.assert_array_equal(loaded, PLANES[: 6 * rounds, ::-1].reshape(rounds, 3, 2, 6, 8).swapaxes(0, 1))
    assert bool(stacks[0].warnings) == (visits == 8)
    if rounds > 1:
        assert [stack.times((0,)) for stack in stacks] == [(0, 9), (0, 15), (0, 21)]


@pytest.mark.parametrize(("order", "axes"), [(0, "PCTZ"), (4, "TPCZ"), (9, "TCZP")])
def test_deltavision_panels(tmp_path, order, axes):
    lengths = {"P": 2, "T": 2, "C": 2, "Z": 3}
    write_deltavision(tmp_path / "a.dv", PLANES, times=2, waves=(525, -50), order=order, panels=2)
    expected = np.einsum(f"{axes}yx->PTCZyx", PLANES.reshape(*map(lengths.get, axes), 6, 8))[..., ::-1, :]
    stacks = read(tmp_path / "a.dv")
    np.testing.assert_array_equal([[each.load((time,)) for time in (0, 1)] for each in stacks], expected)
    assert [each.is_transmitted for each in stacks[0].metadata.channels] == [False, True]


def test_lif_channels_on_two_axes_in_a_folder(tmp_path):
    pixels = PLANES[:12].reshape(2, 3, 2, 6, 8)
    write_lif(tmp_path / "a.lif", pixels, "CZCYX", folder="control")
    (stack,) = read(tmp_path / "a.lif")
    np.testing.assert_array_equal(stack.load(()), pixels.swapaxes(1, 2).reshape(4, 3, 6, 8))
    assert stack.position_name(()) == "control/Series1"


def test_a_stopped_lif_with_its_timestamps_and_the_records_of_las_af(tmp_path):
    ticks = [132_000_000_000_000_000 + seconds * 10**7 for seconds in (0, 1, 10, 11, 40, 41, 50)]
    xml = f"<TimeStampList>{' '.join(f'{each:x}' for each in ticks)}</TimeStampList>"
    xml += '<Attachment Name="HardwareSettingList"><ScannerSettingRecord Identifier="dblPinholeAiry" Variant="1.5"/>'
    xml += '<FilterSettingRecord Attribute="Objective" Variant="HCX PL APO 63.0x/1.20 WATER"/></Attachment>'
    write_lif(tmp_path / "a.lif", PLANES[:8].reshape(4, 2, 6, 8), "TZYX", further_xml=xml, stored_planes=7)
    (stack,) = read(tmp_path / "a.lif")
    np.testing.assert_array_equal(stack.data, PLANES[:6].reshape(3, 2, 6, 8))
    assert (stack.times((0,)), stack.metadata.objective, stack.channel(0).pinhole) == ((0, 10, 40), (1.2, 1.33), 1.5)
    assert "time point 4 of 4" in stack.warnings[0]


@pytest.mark.parametrize(
    ("name", "module"),
    [("a.czi", "czifile"), ("a.nd2", "nd2"), ("a.lif", "liffile"), ("a.dv", "mrc"), ("a.ims", "bioio")],
)
def test_a_missing_library_is_named_with_its_command(tmp_path, monkeypatch, name, module):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / name).touch()
    with pytest.raises(ValueError, match=f'pip install "?{module}'):
        read(tmp_path / name)


def test_other_formats_go_to_bioio(tmp_path, monkeypatch):
    pixels = np.arange(2 * 3 * 20).reshape(2, 1, 3, 4, 5)
    image = SimpleNamespace(
        scenes=["well"],
        set_scene=lambda scene: None,
        dask_data=pixels,
        dims=SimpleNamespace(order="TCZYX"),
        physical_pixel_sizes=(None, 0.5, 0.5),
        channel_names=["GFP"],
        time_interval=timedelta(minutes=1),
    )
    monkeypatch.setitem(sys.modules, "bioio", SimpleNamespace(BioImage=lambda path: image))
    (tmp_path / "a.oir").touch()
    (stack,) = read(tmp_path / "a.oir")
    np.testing.assert_array_equal(stack.load((1,)), pixels[1])
    assert (stack.lacks_z_step, stack.metadata.time_step, stack.channel(0).name) == (True, 60, "GFP")
