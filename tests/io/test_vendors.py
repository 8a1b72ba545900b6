"""Makers' formats: real files against their published reading, and CZI mosaics that are written here."""

import struct
import sys
from datetime import timedelta
from types import SimpleNamespace

import imagecodecs
import numpy as np
import pytest
from helpers import DATA, needs_data

from napari_potts.io.read import read_stacks

LIF = "LeicaLASX_wavelength-sweep_example.lif"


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
    stated = stacks[-1].description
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
    np.testing.assert_array_equal(scenes, czifile.imread(str(folder / "xyz__multiple_images.czi")).squeeze())
    np.testing.assert_array_equal(read(folder / "cluster.nd2")[0].data, nd2.imread(folder / "cluster.nd2"))
    np.testing.assert_array_equal(read(folder / "toxo.dv")[0].data, mrc.imread(str(folder / "toxo.dv")).squeeze())
    np.testing.assert_array_equal(read(folder / LIF)[2].data, liffile.imread(folder / LIF, image=2))


@needs_data
@pytest.mark.parametrize("name", ["xyz__multiple_images.czi", "cluster.nd2", "toxo.dv", LIF])
def test_a_truncated_file_is_refused(tmp_path, name):
    content = (DATA / "vendor" / name).read_bytes()
    (tmp_path / name).write_bytes(content[: len(content) // 2])
    with pytest.raises(ValueError, match="cannot be read"):
        [stack.data[...] for stack in read(tmp_path / name)]


def write_czi(path, blocks):
    """Blocks of 16 bits as (pixels, starts by axis, compression, shrinking), by Zeiss' specification."""

    def segment(name, body):
        return struct.pack("<16sqq", name, len(body), len(body)) + body

    content, entries = bytearray(544), []
    for pixels, starts, compression, shrink in blocks:
        stored = {"Y": pixels.shape[0], "X": pixels.shape[1]}
        entry = struct.pack("<2siqiiBB4si", b"DV", 1, len(content), 0, compression, shrink > 1, 0, b"", len(starts))
        for axis, start in starts.items():
            size = stored[axis] * shrink if axis in stored else 1
            entry += struct.pack("<4siifi", axis.encode(), start, size, 0, stored.get(axis, 1))
        raw = pixels.astype("<u2").tobytes()
        packed = {0: raw, 5: imagecodecs.zstd_encode(raw), 6: b"\3\1\1" + imagecodecs.zstd_encode(raw[::2] + raw[1::2])}
        data = packed[compression]
        content += segment(b"ZISRAWSUBBLOCK", struct.pack("<iiq", 0, 0, len(data)) + entry.ljust(240, b"\0") + data)
        entries.append(entry)
    header = struct.pack("<iiii16s16siqqiq", 1, 0, 0, 0, b"", b"", 0, len(content), 0, 0, 0)
    content[:544] = segment(b"ZISRAWFILE", header.ljust(512, b"\0"))
    path.write_bytes(content + segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", len(entries)) + b"".join(entries)))


@pytest.mark.parametrize("compression", [0, 5, 6])
def test_each_scene_of_a_czi_is_its_own_mosaic_without_the_pyramid(tmp_path, compression):
    scenes = np.random.default_rng(0).integers(0, 60000, (2, 2, 20, 36))
    blocks = []
    for s, c in np.ndindex(2, 2):
        place = {"X": -500 + 900 * s, "Y": 70 * s, "C": c, "S": s}
        for m, x in enumerate((0, 16)):
            blocks.append((scenes[s, c, :, x : x + 20], place | {"X": place["X"] + x, "M": m}, compression, 1))
        blocks.append((np.zeros((10, 18)), place | {"M": 2}, compression, 2))
    write_czi(tmp_path / "a.czi", blocks)
    stacks = read(tmp_path / "a.czi")
    np.testing.assert_array_equal([stack.load(()) for stack in stacks], scenes)
    np.testing.assert_array_equal(stacks[1].load((), np.s_[3:9, 11:30:4]), scenes[1, :, 3:9, 11:30:4])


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
    assert (stack.lacks_depth, stack.description.time_step, stack.channel(0).name) == (True, 60, "GFP")
