"""What files state reaches the results of a batch."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from analyses import as_version_1
from helpers import blur, discs, noisy
from makers import CziBlock, write_czi, write_deltavision

from napari_potts.batch.digests import InputDigest
from napari_potts.cli import main
from napari_potts.io.metadata import Channel
from napari_potts.io.read import read_stacks
from napari_potts.model.recipe import Recipe

IMAGE = (1000 * noisy(discs(64)[0])).astype(np.uint16)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    (tmp_path / "control").mkdir()
    monkeypatch.chdir(tmp_path)


def run(*arguments):
    return main(["run", *arguments, "-o", "out", "--preset", "fast"])


def rows(name):
    return list(csv.DictReader(Path(f"out/{name}.csv").read_text("utf-8").splitlines()))


def as_released(stem, **settings):
    """Leave a result's settings as a release without a reading version wrote them."""
    as_version_1(f"out/{stem}_settings.json", without=["reading"], **settings)


def test_uneven_times_reach_the_table_and_the_images():
    planes = {"DeltaT": [-500, 500, 60_500], "DeltaTUnit": ["ms"] * 3}
    facts = {"axes": "TYX", "TimeIncrement": 1, "Plane": planes}
    tifffile.imwrite("a.ome.tif", np.stack([IMAGE] * 3), photometric="minisblack", metadata=facts)
    assert run("a.ome.tif") == 0
    assert {(row["time"], row["time_s"]) for row in rows("a_measurements")} == {("0", "0"), ("1", "1"), ("2", "61")}
    for name in ("labels", "image"):
        assert read_stacks(Path(f"out/a_{name}.ome.tif"))[0].times((0,)) == (0, 1, 61)


@pytest.mark.parametrize("in_one_file", [True, False])
@pytest.mark.parametrize("dialect", ["MetaSeries", "Micro-Manager"])
def test_the_clocks_of_single_planes(dialect, in_one_file):
    for time, seconds in enumerate((10, 12, 42)):
        clock = f'<prop id="acquisition-time-local" type="time" value="20240229 08:15:{seconds}.250"/>'
        tags = {"software": "MetaSeries", "description": f"<MetaData><PlaneInfo>{clock}</PlaneInfo></MetaData>"}
        if dialect == "Micro-Manager":
            tags = {"extratags": [(51123, "s", 0, json.dumps({"ElapsedTime-ms": 1000 * seconds}), True)]}
        tifffile.imwrite(f"control/a_t{0 if in_one_file else time}.tif", IMAGE, metadata=None, append="force", **tags)
    assert run("control", "--axes", "TYX") == 0
    assert sorted({float(row["time_s"]) for row in rows("overview/objects")}) == [0, 2, 32]


def test_names_of_wells_folders_and_channels():
    tifffile.imwrite("control/a.ome.tif", IMAGE, metadata={"Name": "field 2", "Channel": {"Name": ["SEPT2"]}})
    plate = '<Plate ID="P"><Well Row="4" Column="4"><WellSample><ImageRef ID="Image:0"/></WellSample></Well></Plate>'
    xml = tifffile.tiffcomment("control/a.ome.tif").replace("<Image ", f"{plate}<Image ")
    tifffile.tiffcomment("control/a.ome.tif", xml)
    assert run("control") == 0
    for table in ("a_measurements", "overview/objects", "overview/summary"):
        names = [rows(table)[0][column] for column in ("position_name", "folder", "channel_0")]
        assert names == ["E5 field 2", "control", "'SEPT2"]


@pytest.mark.parametrize(
    "facts", [{"Name": ["DAPI", "TL-BF"]}, {"IlluminationType": ["Epifluorescence", "Transmitted"]}]
)
def test_transmitted_light_is_measured_but_solved_only_on_request(facts, capsys):
    shadows = noisy(20000 - 3000 * blur(discs(64, pitch=16, radius=6)[1] > 0, 1), 100).astype(np.uint16)
    tifffile.imwrite("a.ome.tif", np.stack([IMAGE, shadows]), metadata={"axes": "CYX", "Channel": facts})
    assert run("a.ome.tif") == 0
    table = rows("a_measurements")
    assert (len(table), "raw_mean_1" in table[0], "restored_mean_1" in table[0]) == (4, True, False)
    assert "transmitted light" in capsys.readouterr().err
    for flags in (["--channels", "0,1"], ["--channel", "1"]):
        assert run("a.ome.tif", "--overwrite", *flags) == 0
        assert "restored_mean_1" in Path("out/a_measurements.csv").read_text("utf-8")


def test_which_names_mean_transmitted_light():
    transmitted = ["Brightfield", "bright field", "TL_DIC", "T PMT-T2", "Phase", "Phase Contrast", "TD", "PMT Trans"]
    others = ["tdTomato", "S phase", "trans-Golgi", "neurotransmitter", "BFP", "Dicer", "TLR4", "DAPI", ""]
    assert [name for name in transmitted + others if Channel.stated(name).is_transmitted] == transmitted


@pytest.mark.parametrize(("stated", "flags", "used"), [("2.5", [], 2.5), ("2.5", ["--pinhole", "1"], 1), ("", [], 1)])
def test_the_pinhole_is_the_users_or_the_files_or_a_named_guess(stated, flags, used, capsys):
    channel = f"<Channels><Channel><PinholeSizeAiry>{stated}</PinholeSizeAiry></Channel></Channels>"
    xml = f"<Information><Image><Dimensions>{channel}</Dimensions></Image></Information>"
    write_czi(Path("a.czi"), [CziBlock(IMAGE, {"C": 0})], xml)
    assert run("a.czi", "--operator", "confocal", "--spacing", "0.1", *flags) == 0
    assert json.loads(Path("out/a_settings.json").read_text())["run"]["optics"][0]["pinhole"] == used
    assert ("--pinhole" in capsys.readouterr().err) == (not stated)


def test_a_mirrored_result_of_an_earlier_release_is_neither_done_nor_replaced_unasked(capsys):
    write_deltavision(Path("a.dv"), IMAGE[None])
    assert run("a.dv") == 0
    as_released("a")
    assert run("a.dv") == 1
    assert "earlier release that mirrored it" in capsys.readouterr().err
    assert [run("a.dv", "--overwrite"), run("a.dv")] == [0, 0]
    assert "already done" in capsys.readouterr().out


def test_other_earlier_results_are_done_though_their_settings_name_the_old_default_pinhole(capsys):
    tifffile.imwrite("a.tif", IMAGE)
    assert run("a.tif") == 0
    as_released("a", pinhole=1.0)
    assert run("a.tif", "--settings", "out/a_settings.json") == 0
    assert "already done" in capsys.readouterr().out
    inputs = InputDigest.of(Path("a.tif"), [], Recipe())
    assert inputs.fingerprint(0, Recipe(pinhole=1)) != inputs.fingerprint(0, Recipe())


@pytest.mark.parametrize("name", ["a.czi", "a.ome.tif"])
def test_the_files_exciting_wavelength_reaches_the_confocal_psf(name):
    channel = "<ExcitationWavelength>405</ExcitationWavelength><EmissionWavelength>461</EmissionWavelength>"
    dimensions = f"<Dimensions><Channels><Channel>{channel}</Channel></Channels></Dimensions>"
    write_czi(Path("a.czi"), [CziBlock(IMAGE, {"C": 0})], f"<Information><Image>{dimensions}</Image></Information>")
    wavelengths = {"ExcitationWavelength": [405], "EmissionWavelength": [461]}
    tifffile.imwrite("a.ome.tif", IMAGE, metadata={"axes": "YX", "Channel": wavelengths})
    assert run(name, "--operator", "confocal", "--spacing", "0.1") == 0
    (optics,) = json.loads(Path("out/a_settings.json").read_text())["run"]["optics"]
    assert optics["excitation_wavelength"] == pytest.approx(405)
