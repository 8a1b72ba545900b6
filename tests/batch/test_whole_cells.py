"""Nuclei, cells and spots as one job."""

import csv
import json

import numpy as np
import pytest
import tifffile
from helpers import f1

from napari_potts.cli import main
from napari_potts.io.read import read_stacks
from napari_potts.samples import cell_monolayer

IMAGE, TRUTH = cell_monolayer((120, 160), seed=1)
WHOLE_JOB = "--channel", "0", "--cell-channel", "1", "--spot-channel", "3"


def run(folder, *flags, frames=1):
    tifffile.imwrite(folder / "a.ome.tif", np.stack([IMAGE] * frames), metadata={"axes": "TCYX"})
    return main(["run", str(folder / "a.ome.tif"), "-o", str(folder), "--sigma", "1.2", "--preset", "fast", *flags])


def written(folder, name):
    return np.asarray(read_stacks(next(folder.glob(f"a_{name}.ome.*")))[0].data[...]).reshape(-1, 120, 160)


@pytest.mark.parametrize("tiles", [[], ["--tile", "64"]])
def test_a_tracked_series(tmp_path, tiles):
    assert run(tmp_path, *WHOLE_JOB, "--track", *tiles, frames=2) == 0
    nuclei, cells, spots = (written(tmp_path, name)[1] for name in ("labels", "labels.cells", "labels.spots"))
    assert f1(TRUTH["cells"], cells, 0.8) == 1
    assert (cells == nuclei)[nuclei > 0].all()
    assert spots.max() == TRUTH["spots"].max()
    rows = list(csv.DictReader((tmp_path / "a_measurements.csv").read_text().splitlines()))
    assert len(rows) == 2 * TRUTH["cells"].max()
    for row in rows:
        cell = cells == int(row["label"])
        assert float(row["cytoplasm_mean_1"]) == pytest.approx(IMAGE[1][cell & (nuclei == 0)].mean())
        assert int(row["child_count"]) == len(np.unique(TRUTH["spots"][cell])) - 1


@pytest.mark.parametrize("tiles", [[], ["--tile", "64"]])
def test_membranes_alone(tmp_path, tiles):
    assert run(tmp_path, "--channels", "2", "--cell-stain", "membrane_only", *tiles) == 0
    assert f1(TRUTH["cells"], written(tmp_path, "labels")[0], 0.8) > 0.9


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--cell-channel", "1"], "(--channel)"),
        (["--cell-stain", "membrane_only"], "(--cell-channel)"),
        (["--channels", "0,1", *WHOLE_JOB], "Spots are to be found in channel 3"),
    ],
)
def test_a_wrong_channel_is_named(tmp_path, capsys, flags, words):
    assert run(tmp_path, *flags) != 0
    assert words in " ".join("".join(capsys.readouterr()).split())


def test_the_confidence_in_tiles_is_near_that_of_the_whole(tmp_path):
    found = []
    for tiles in ([], ["--tile", "64", "--overwrite"]):
        assert run(tmp_path, "--channel", "0", "--confidence", *tiles) == 0
        rows = csv.DictReader((tmp_path / "a_measurements.csv").read_text().splitlines())
        found.append(sorted((round(float(row["centroid_x"])), float(row["confidence"])) for row in rows))
    np.testing.assert_allclose(*found, atol=0.06)


@pytest.mark.parametrize("tiles", [[], ["--tile", "64"]])
def test_a_nucleus_that_a_filter_drops_keeps_its_cell(tmp_path, tiles):
    assert run(tmp_path, *WHOLE_JOB, *tiles) == 0
    usual = np.median(np.bincount(written(tmp_path, "labels").ravel())[1:])
    assert run(tmp_path, *WHOLE_JOB, "--max-size", str(int(usual)), "--overwrite", *tiles) == 0
    nuclei, cells = (written(tmp_path, name)[0] for name in ("labels", "labels.cells"))
    kept = np.unique(TRUTH["nuclei"][nuclei > 0])
    assert 1 < len(kept) <= TRUTH["nuclei"].max()
    assert f1(np.unique(TRUTH["cells"] * np.isin(TRUTH["cells"], kept), return_inverse=True)[1], cells, 0.8) == 1


def test_images_with_their_own_spot_thresholds_get_a_warning_until_one_is_set(tmp_path, capsys):
    for name, gain in (("a", 1), ("b", 2)):
        tifffile.imwrite(tmp_path / f"{name}.ome.tif", gain * IMAGE, metadata={"axes": "CYX"})
    command = ["run", str(tmp_path), "--preset", "fast", *WHOLE_JOB]
    assert main([*command, "-o", str(tmp_path / "own")]) == 0
    assert "their own spot thresholds" in " ".join("".join(capsys.readouterr()).split())
    assert main([*command, "-o", str(tmp_path / "one"), "--spot-threshold", "30"]) == 0
    assert "spot thresholds" not in " ".join("".join(capsys.readouterr()).split())
    records = [json.loads((tmp_path / f"one/{name}_settings.json").read_text())["run"] for name in "ab"]
    assert [each["objects"][0]["spot_threshold"] for each in records] == [30, 30]
