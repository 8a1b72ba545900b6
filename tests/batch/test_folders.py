"""What a batch makes of whole folders, and what it takes for done."""

import csv
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import imageio.v3 as imageio
import numpy as np
import pytest
import tifffile
import zarr
from analyses import as_version_1
from helpers import discs, noisy

import napari_potts
from napari_potts.batch.item import Item
from napari_potts.cli import main
from napari_potts.io import tiff
from napari_potts.io.read import read_stacks

IMAGE = (1000 * noisy(discs(64)[0])).astype(np.uint16)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.mkdir("night")


def run(*arguments):
    return main(["run", *arguments, "-o", "out", "--preset", "fast"])


def rows(name):
    with open(f"out/{name}.csv", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def record(stem):
    with open(f"out/{stem}_settings.json") as file:
        return json.load(file)["run"]


def test_the_overview_has_every_object_image_and_failure(capsys):
    tifffile.imwrite("night/a.tif", IMAGE)
    tifffile.imwrite("night/b.001", np.stack([IMAGE[:32], 2 * IMAGE[:32]]), imagej=True)
    with open("night/c.vsi", "w"), open("night/notes.txt", "w"):
        pass
    assert run("night") == 1
    assert "c.vsi" in capsys.readouterr().err
    assert [row["result"] for row in rows("overview/objects")] == ["a"] * 4 + ["b"] * 2
    summary = rows("overview/summary")
    assert [(row["image"], row["outcome"], row["count"]) for row in summary] == [
        ("a.tif", "done", "4"),
        ("b.001", "done", "2"),
        ("c.vsi", "failed", ""),
    ]
    assert float(summary[0]["total_size"]) == sum(float(row["size"]) for row in rows("a_measurements"))
    picture = imageio.imread("out/overview/a_outlines.png")
    is_outline = (picture[..., 0] != picture[..., 2]).reshape(64, 12, 64, 12).any(axis=(1, 3))
    assert is_outline.sum() > 150
    assert tifffile.imread("out/a_labels.ome.tif")[is_outline].all()
    assert run("night/a.tif") == 0
    assert len(rows("overview/objects")) == 6
    assert run("out/**/*.png") == 1


def test_a_folder_of_planes_and_channels_is_one_image(capsys):
    for z, dye in ((z, dye) for z in range(5) for dye in ("DAPI", "GFP")):
        tifffile.imwrite(f"night/x_{dye}_z{z}.tif", IMAGE + z + 100 * (dye == "GFP"))
    assert run("night", "--axes", "CZYX") == 0
    assert tifffile.imread("out/night_labels.ome.tif").shape == (5, 64, 64)
    row = rows("night_measurements")[0]
    assert float(row["raw_mean_1"]) - float(row["raw_mean_0"]) == pytest.approx(100)
    assert (row["channel_0"], row["channel_1"]) == ("DAPI", "GFP")
    os.remove("night/x_GFP_z3.tif")
    assert run("night", "--axes", "CZYX") == 1
    assert "x_GFP_z3.tif" in capsys.readouterr().err


@pytest.mark.parametrize("flags", [[], ["--tile", "32"]])
def test_names_time_and_unsolved_channels_reach_the_results_and_an_assumed_depth_does_not(capsys, flags):
    facts = {"axes": "TCZYX", "TimeIncrement": 30.0, "PhysicalSizeX": 0.5, "Channel": {"Name": ["DAPI", "=GFP"]}}
    tifffile.imwrite("a.ome.tif", np.array([[[3 * IMAGE] * 2, [IMAGE] * 2]] * 2), metadata=facts)
    assert run("a.ome.tif", "--channels", "1", *flags) == 0
    assert "--spacing" in capsys.readouterr().err
    stated = read_stacks(next(Path().glob("out/a_image.ome.*")))[0].metadata
    assert (stated.scale, stated.time_step, stated.channel(0).name) == ({"Y": 0.5, "X": 0.5}, 30, "=GFP")
    row = rows("a_measurements")[-1]
    assert (row["size"], row["unit"], row["time_s"], row["channel_1"]) == (row["pixels"], "pixel", "30", "'=GFP")
    assert float(row["raw_mean_0"]) == pytest.approx(3 * float(row["raw_mean_1"]))
    assert record("a")["spacing"] is None


@pytest.mark.parametrize("spacing", ["7,0.5,0.5", "0.5,0.5"])
def test_one_plane_has_an_area(spacing):
    np.save("a.npy", IMAGE[None])
    assert run("a.npy", "--axes", "ZYX", "--spacing", spacing) == 0
    assert {float(row["size"]) / int(row["pixels"]) for row in rows("a_measurements")} == {0.25}


def test_the_file_gives_each_channel_its_psf_unless_the_user_does(capsys):
    facts = {"axes": "CYX", "PhysicalSizeX": 0.2, "Channel": {"EmissionWavelength": [450, 650]}}
    tifffile.imwrite("a.ome.tif", np.stack([IMAGE] * 2), metadata=facts)
    assert run("a.ome.tif", "--numerical-aperture", "0.8") == 0
    assert [(each["wavelength"], each["numerical_aperture"]) for each in record("a")["optics"]] == [
        (450, 0.8),
        (650, 0.8),
    ]
    assert "does not state its refractive index" in capsys.readouterr().err
    assert run("a.ome.tif", "--wavelength", "520", "--overwrite") == 0
    assert [each["wavelength"] for each in record("a")["optics"]] == [520]


def test_another_file_with_the_same_name_size_and_date_is_not_done():
    for name, image in (("a.tif", IMAGE), ("night/a.tif", IMAGE.T)):
        tifffile.imwrite(name, image)
        os.utime(name, (1e9, 1e9))
    assert run("a.tif") == 0
    assert run("night/a.tif") == 1
    shutil.copy2("a.tif", "night/a.tif")
    assert run("night/a.tif") == 0


@pytest.mark.parametrize("has_digest", [True, False])
def test_a_zarr_that_changed_in_place_is_not_done(has_digest):
    array = zarr.create_array("a.zarr", data=IMAGE, chunks=(32, 32))
    assert run("a.zarr") == 0
    if not has_digest:
        as_version_1("out/a_settings.json", without=["content"])
    assert run("a.zarr") == 0
    array[32:] = 7
    assert run("a.zarr") == 1


@pytest.mark.parametrize(("version", "is_kept"), [(napari_potts.__version__, True), ("99", False)])
def test_only_the_same_program_resumes_partial_work(monkeypatch, version, is_kept):
    tifffile.imwrite("a.tif", IMAGE)
    monkeypatch.setattr(Item, "finish", None)
    assert run("a.tif") == 1
    Path("out/.a.partial/work").touch()
    monkeypatch.setattr(napari_potts, "__version__", version)
    assert run("a.tif") == 1
    assert Path("out/.a.partial/work").exists() == is_kept


def test_masks_go_position_by_position_and_each_file_is_parsed_once(monkeypatch, capsys):
    left = np.indices(IMAGE.shape)[1] < 32
    np.save("mask.npy", [left, ~left, left])
    with tifffile.TiffWriter("wells.ome.tif") as writer:
        for _ in range(3):
            writer.write(IMAGE)
    names, read_tiff = [], tiff.read_tiff
    monkeypatch.setattr(tiff, "read_tiff", lambda path: names.append(path.name) or read_tiff(path))
    assert run("wells.ome.tif", "--mask-file", "mask.npy") == 0
    assert [float(row["centroid_x"]) < 32 for row in rows("overview/objects")] == [True] * 2 + [False] * 2 + [True] * 2
    assert names.count("wells.ome.tif") == 1
    np.save("mask.npy", [left, ~left])
    assert run("wells.ome.tif", "--mask-file", "mask.npy") == 1
    assert "2 positions" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform != "linux", reason="it counts open files in /proc")
@pytest.mark.parametrize("compression", [None, "zlib"])
def test_many_positions_hold_one_file_open(tmp_path, compression):
    with tifffile.TiffWriter("wells.ome.tif") as writer:
        for position in range(60):
            writer.write(IMAGE[:8, :8] + position, compression=compression)
    before = len(os.listdir("/proc/self/fd"))
    stacks = read_stacks(tmp_path / "wells.ome.tif")
    assert [stack.load(())[0, 0, 0] - IMAGE[0, 0] for stack in stacks] == list(range(60))
    assert len(os.listdir("/proc/self/fd")) < before + 6


def test_help_is_readable_in_cp1252():
    command = [sys.executable, "-m", "napari_potts", "run", "--help"]
    text = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "cp1252"}).decode("cp1252")
    assert "rho" in text.replace("--rho0", "")
    assert "?" not in text


def calibrated(path, side, names=("DAPI", "GFP")):
    metadata = {"axes": "CYX", "PhysicalSizeX": side, "PhysicalSizeY": side, "Channel": {"Name": list(names)}}
    tifffile.imwrite(path, np.stack([IMAGE, IMAGE]), metadata=metadata)


@pytest.mark.parametrize(("other", "cause"), [((0.4,), "pixel sizes"), ((0.1, ("GFP", "DAPI")), "channels")])
def test_files_that_describe_themselves_differently_are_not_joined(other, cause, capsys):
    calibrated("night/t0.ome.tif", 0.1)
    calibrated("night/t1.ome.tif", *other)
    assert run("night", "--axes", "TCYX") == 1
    assert f"different {cause}" in "".join(capsys.readouterr())


def test_colour_planes_are_joined_with_their_colours_and_without_the_mask():
    for t in range(3):
        imageio.imwrite(f"night/{t}.png", np.dstack([(IMAGE.clip(0, 1000) // 4).astype(np.uint8)] * 3))
    imageio.imwrite("night/mask.png", np.ones(IMAGE.shape, np.uint8))
    assert run("night", "--axes", "TYX", "--mask-file", "night/mask.png") == 0
    assert tifffile.imread("out/night_labels.ome.tif").shape == (3, *IMAGE.shape)
    assert len(rows("overview/summary")) == 1


def test_a_calibration_that_was_corrected_beside_the_pixels_is_not_already_done():
    def calibrate(side):
        axes = [{"name": name, "unit": "micrometer"} for name in "yx"]
        level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [side, side]}]}
        group.attrs["multiscales"] = [{"axes": axes, "datasets": [level]}]

    group = zarr.open_group("x.zarr", mode="w", zarr_format=2)
    group.create_array("0", shape=IMAGE.shape, dtype=IMAGE.dtype)[:] = IMAGE
    calibrate(0.1)
    assert run("x.zarr/0") == 0
    calibrate(0.5)
    assert run("x.zarr/0") == 1


def positions(path, count, frames=1):
    with tifffile.TiffWriter(path) as file:
        for _ in range(count):
            file.write(np.stack([IMAGE] * frames), metadata={"axes": "TYX"})


def test_renamed_results_and_lost_positions_are_not_counted_again():
    def outcomes():
        counted = {row["result"] for row in rows("overview/objects")}
        assert counted == {row["result"] for row in rows("overview/summary") if row["count"]}
        return sorted(row["result"] for row in rows("overview/summary") if row["outcome"] == "superseded")

    for day in ("day1", "day2"):
        os.mkdir(f"night/{day}")
        tifffile.imwrite(f"night/{day}/a.tif", IMAGE + len(os.listdir("night")))
        run("night/**/*.tif")
    assert outcomes() == ["a"]
    for count in (3, 2):
        positions("b.ome.tif", count)
        run("b.ome.tif", "--overwrite")
    assert outcomes() == ["a", "b_p2"]


@pytest.mark.parametrize(("frames", "is_ambiguous"), [(3, False), (2, True)])
def test_the_unnamed_axis_of_a_mask_goes_by_its_length(frames, is_ambiguous):
    positions("a.ome.tif", 2, frames)
    np.save("mask.npy", np.stack([np.indices(IMAGE.shape)[1] < width for width in (32, 64)]))
    assert run("a.ome.tif", "--mask-file", "mask.npy") == 0
    assert any("PYX or TYX" in each for each in record("a_p0")["warnings"]) == is_ambiguous
    assert is_ambiguous or 2 * len(rows("a_p0_measurements")) == len(rows("a_p1_measurements"))
