"""Objects that come from another program's labels."""

import shutil
from pathlib import Path

import imageio.v3 as imageio
import numpy as np
import pytest
import tifffile
from analyses import edited, relabelled, reopened, rows, run, saved_as, solved, write_movie
from helpers import discs, f1, noisy

from napari_potts.analysis import editing
from napari_potts.io.read import read_stacks
from napari_potts.jobs.given_objects import file_for, pattern_of
from napari_potts.samples import cell_monolayer

LABELS = (7 * discs()[1]).astype("u2")
PATTERN = "--labels", "in/*_cp_masks.png", "--preset", "fast"


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()


def write(stem="a", labels=LABELS):
    tifffile.imwrite(f"in/{stem}.tif", noisy(100 + 300.0 * (LABELS > 0), 5).astype("u2"))
    if labels is not None:
        imageio.imwrite(f"in/{stem}_cp_masks.png", labels)


def written(name):
    return np.asarray(read_stacks(next(Path("out").glob(f"{name}.ome.*")))[0].data[...]).squeeze()


@pytest.mark.parametrize("tiles", [[], ["--tile", "64"]])
def test_cells_spots_and_confidence_belong_to_the_given_numbers(tiles):
    image, truth = cell_monolayer((120, 160), seed=1)
    nuclei = (1000 * truth["nuclei"]).astype("u2")
    tifffile.imwrite("in/a.tif", image, imagej=True, metadata={"axes": "CYX"})
    imageio.imwrite("in/a_cp_masks.png", nuclei)
    assert (
        run("in", *PATTERN, "--cell-channel", "1", "--spot-channel", "3", "--channel", "0", "--confidence", *tiles) == 0
    )
    cells, table = written("a_labels.cells"), rows("out/a_measurements.csv")
    assert np.array_equal(written("a_labels"), nuclei)
    assert f1(truth["cells"], cells // 1000, 0.8) == 1
    assert [int(row["label"]) for row in table] == np.unique(nuclei)[1:].tolist()
    for row in table:
        assert float(row["raw_mean_0"]) == pytest.approx(image[0][nuclei == int(row["label"])].mean())
        assert int(row["child_count"]) == len(np.unique(truth["spots"][cells == int(row["label"])])) - 1
        assert float(row["confidence"]) > 0.5


@pytest.mark.parametrize("tiles", [[], ["--tile", "64"]])
def test_given_objects_end_at_the_mask_and_a_binary_image_is_named(tiles, capsys):
    write(labels=255 * (LABELS > 0).astype("u1"))
    is_inside = np.indices(LABELS.shape)[1] < 48
    tifffile.imwrite("left.tif", is_inside.astype("u1"))
    assert run("in", *PATTERN, "--mask-file", "left.tif", *tiles) == 0
    assert np.array_equal(written("a_labels") > 0, (LABELS > 0) & is_inside)
    assert float(rows("out/a_measurements.csv")[0]["restored_mean_0"]) == pytest.approx(400, abs=5)
    assert "binary mask" in capsys.readouterr().err


def test_the_pickle_of_cellpose_is_refused_by_name(capsys):
    write(labels=None)
    np.save("in/a_seg.npy", {"masks": LABELS})
    assert run("in", "--labels", "in/*_seg.npy") == 1
    assert "Cellpose's _seg.npy" in capsys.readouterr().err


def test_given_objects_are_tracked():
    write_movie()
    own = solved("m.tif", track=True)
    tifffile.imwrite("m_masks.tif", (5 * own.labels).astype("f4"), photometric="minisblack")
    assert run("m.tif", "--labels", "*_masks.tif", "--track") == 0
    for column in ("track", "parent_track", "pixels"):
        assert [int(row[column]) for row in rows("out/m_measurements.csv")] == own.table[column].tolist()


@pytest.mark.parametrize(
    ("labels", "words"),
    [
        (None, "b_cp_masks.png do not exist"),
        (LABELS[:90], "b_cp_masks.png has the shape Y 90, X 96, but the image has Y 96, X 96"),
        (np.dstack([LABELS, 2 * LABELS, 0 * LABELS]).astype("u1"), "b_cp_masks.png has colours"),
    ],
)
def test_bad_labels_fail_their_image_alone(capsys, labels, words):
    write("a")
    write("b", labels)
    assert run("in", *PATTERN) == 1
    (failure,) = [line for line in capsys.readouterr().err.splitlines() if line.startswith("FAILED")]
    assert "b.tif" in failure
    assert words in failure
    assert [path.name for path in Path("out").glob("*_labels*")] == ["a_labels.ome.tif"]


@pytest.mark.parametrize("labels", [LABELS / 100, -LABELS.astype("i4"), 10**7 * LABELS.astype("i4")])
def test_labels_must_be_small_whole_numbers(capsys, labels):
    write()
    np.save("a.npy", labels)
    assert run("in/a.tif", "--labels", "*.npy") == 1
    assert "a.npy must hold whole numbers" in capsys.readouterr().err


def test_two_images_never_share_labels_and_a_binary_mask_is_named(capsys):
    write("a", (255 * (LABELS > 0)).astype("u1"))
    write("b", None)
    assert run("in", "--labels", "in/a_cp_masks.png") == 1
    assert capsys.readouterr().err.count("Another image would also get") == 2
    assert run("in/a.tif", "--labels", "in/a_cp_masks.png") == 0
    assert "binary mask" in capsys.readouterr().err


def test_a_batch_is_done_only_while_the_labels_are_unchanged(capsys):
    write()
    run("in", *PATTERN)
    assert run("in", "--settings", "out/a_settings.json") == 0
    assert "already done" in capsys.readouterr().out
    imageio.imwrite("in/a_cp_masks.png", 2 * LABELS)
    assert run("in", *PATTERN) == 1
    assert run("in", *PATTERN, "--overwrite") == 0
    assert np.array_equal(written("a_labels"), 2 * LABELS)


def test_a_result_is_corrected_without_the_given_file_and_keeps_its_numbers():
    write(labels=np.where(LABELS == 14, 0, LABELS))
    run("in", *PATTERN)
    Path("in/a_cp_masks.png").unlink()
    analysis = edited(edited(reopened("out/a_labels.ome.tif"), editing.delete, (), 16, 16), editing.add, (), 16, 48)
    analysis = relabelled(analysis, cell_distance=2)
    assert analysis.table["label"].tolist()[:-1] == list(range(21, 64, 7))
    assert np.array_equal(analysis.labels > 0, LABELS > 7)
    saved_as(analysis, "out/a")
    methods = Path("out/a_methods.txt").read_text("utf-8")
    assert "elsewhere (*_cp_masks.png)" in methods
    assert "1 object added or changed and 1 region removed" in methods


def test_a_preview_shows_its_part_of_the_labels():
    write()
    region = slice(30, 70), slice(40, 96)
    assert np.array_equal(solved("in/a.tif", region, labels="in/*_cp_masks.png").labels, LABELS[region])


def test_an_image_in_several_files_has_the_labels_of_one():
    files = [Path(f"in/B02_{dye}.tif") for dye in ("DAPI", "GFP")]
    labels = Path("in/B02_DAPI_masks.png").absolute()
    labels.touch()
    assert Path(pattern_of(labels, files)).name == "*_DAPI_masks.png"
    assert file_for(pattern_of(labels, files), files) == file_for("in/*_masks.png", files).absolute() == labels
    shutil.copy(labels, "in/B02_GFP_masks.png")
    with pytest.raises(ValueError, match=r"Both B02_DAPI_masks\.png and B02_GFP_masks\.png"):
        file_for("in/*_masks.png", files)
