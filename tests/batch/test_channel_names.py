"""Settings find their channels again by name, wherever they are in an image."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import tifffile
from analyses import IMAGE, rows, run

from napari_potts.io.channel_names import ChannelNames

STAINS = {"DAPI": IMAGE, "GFP": IMAGE * (np.arange(96) < 32) + 0.2 * (np.arange(96) >= 32), "RFP": IMAGE.T}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(stem, *names, is_named=True):
    metadata = {"axes": "CYX"} | ({"Channel": {"Name": list(names)}} if is_named else {})
    tifffile.imwrite(f"{stem}.ome.tif", np.array([STAINS[name] for name in names], "f4"), metadata=metadata)


def test_the_settings_of_a_result_follow_their_channel_or_refuse_by_name(capsys):
    write("a", "DAPI", "GFP")
    write("b", "GFP", "DAPI")
    write("c", "GFP", "RFP")
    write("d", "DAPI", "GFP", is_named=False)
    assert run("a.ome.tif", "--channels", "0") == 0
    assert run(".", "--settings", "out/a_settings.json") == 1
    printed = capsys.readouterr()
    assert "a_* is already done" in printed.out
    assert all(words in printed.err for words in ("“DAPI”, and this image has only “GFP”, “RFP”", "has no names"))
    assert "“GFP” is channel 1 in a, and channel 0 in b" in printed.err
    assert (len(rows("out/b_measurements.csv")), json.loads(Path("out/b_settings.json").read_text())["channels"]) == (
        9,
        [1],
    )
    assert run("d.ome.tif", "--settings", "out/a_settings.json", "--channel-names", "auto") == 0


def test_channels_in_files_of_their_own_and_a_psf_in_another_order(capsys):
    os.mkdir("in")
    for number, name in enumerate(["GFP", "DAPI"], 1):
        tifffile.imwrite(f"in/Channel{number}-01.tif", STAINS[name].astype("f4"))
    flags = "in", "--axes", "CYX", "--channel-names", "Channel2,Channel1"
    assert run(*flags, "--channel", "0") == 0
    assert len(rows("out/in_measurements.csv")) == 9
    tifffile.imwrite(
        "psf.tif", np.pad(np.ones((2, 3, 3), "f4"), [(0, 0), (3, 3), (3, 3)]), imagej=True, metadata={"axes": "CYX"}
    )
    assert run(*flags, "--psf-file", "psf.tif", "--overwrite") == 1
    assert "The PSF has “Channel2” as channel 0" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("tuned", "later", "numbers"),
    [
        (["B2_GFP", "B2_DAPI"], ["C3_Cy5", "C3_dapi", "C3_GFP"], [2, 1]),
        (["x_01_2", "x_01_1"], ["x_02_1", "x_02_2"], [1, 0]),
        (["r01c02-ch2sk1", "r01c02-ch1sk1"], ["r02c01-ch1sk1", "r02c01-ch10sk1", "r02c01-ch2sk1"], [2, 0]),
        (["a Alexa 568", "a Alexa 488"], ["b Alexa 488", "b Alexa 568", "b DAPI"], [1, 0]),
        (
            [f"A01_w{k}{k}F3A01C2-0000-1111-2222-33334444555{k}" for k in (2, 1)],
            [f"A02_w{k}C{k}3A01C2-0000-1111-2222-33334444555{k}" for k in (1, 2)],
            [1, 0],
        ),
    ],
)
def test_the_part_of_a_file_name_that_differs_is_found_again(tuned, later, numbers):
    def names(stems):
        return ChannelNames(dict.fromkeys(range(len(stems)), ""), dict(enumerate(stems)))

    assert [names(later).find(name) for name in names(tuned).names().values()] == [[number] for number in numbers]
