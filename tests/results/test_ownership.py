"""Nothing of the user's is replaced or removed without a question that names it, and no input ever."""

import json
import os
import shutil
from dataclasses import replace
from hashlib import sha256
from pathlib import Path

import numpy as np
import pytest
import tifffile
from analyses import IMAGE, all_bytes, edited, reopened, rows, run, saved_as, solved

from napari_potts.analysis import editing, folders
from napari_potts.analysis.saving import save, save_table
from napari_potts.batch.item import Item
from napari_potts.cli import main
from napari_potts.io.metadata import Metadata
from napari_potts.io.stack import Stack
from napari_potts.model.recipe import Recipe
from napari_potts.results.ownership import WouldLose
from napari_potts.results.saved_result import SavedResult
from napari_potts.results.source_image import is_image_of

EVERYTHING = "--cell-distance", "3", "--spot-channel", "0", "--deblurred", "--preset", "fast"
IMAGES = "labels.ome", "labels.cells.ome", "labels.spots.ome", "image.ome", "deblurred.ome"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("a.tif", IMAGE)


def mask(width):
    return Stack(np.indices(IMAGE.shape)[1] < width, Metadata("YX")).configured(None, None)


def test_the_record_lists_each_file_with_its_checksum():
    assert run("a.tif", *EVERYTHING) == 0
    written = json.loads(Path("out/a_settings.json").read_text())["run"]["written"]
    found = {
        path.name[2:]: sha256(content).hexdigest() for path, content in all_bytes("out").items() if "a_" in path.name
    }
    assert (len(written), written | {"settings.json": ""}) == (9, found | {"settings.json": ""})


@pytest.mark.parametrize("flags", [(), ("--tile", "64")])
def test_a_batch_names_each_changed_file_even_one_that_it_would_only_remove(flags, capsys):
    assert run("a.tif", *EVERYTHING, *flags) == 0
    shutil.copytree("out", "intact")
    for path in [*Path("out").glob("a_*"), Path("out/overview/a_outlines.png")]:
        if path.suffix == ".json":
            path.write_text(path.read_text().replace('"sensitivity": 0.5', '"sensitivity": 0.25'))
        else:
            with (path / "note.txt" if path.is_dir() else path).open("ab") as file:
                file.write(b"\n")
        before = path.read_bytes() if path.is_file() else all_bytes(path)
        assert run("a.tif", "--overwrite") == 1
        assert capsys.readouterr().err.count(f"{path.name}, which was edited by hand") == 1
        assert (path.read_bytes() if path.is_file() else all_bytes(path)) == before
        shutil.rmtree("out")
        shutil.copytree("intact", "out")
    assert run("a.tif", "--overwrite") == 0
    assert len(list(Path("out").glob("a_*"))) == 5


def test_files_that_are_only_named_like_ours_stay_or_are_named(capsys):
    os.mkdir("out")
    beside = [f"{name}.{suffix}" for name in (*IMAGES, "mask.ome", "psf.ome") for suffix in ("tif", "zarr")]
    in_the_way = ["labels.ome.tif", "image.ome.tif", "measurements.csv", "settings.json"]
    for ending in {*beside, "rois.zip"} - set(in_the_way):
        Path(f"out/a_{ending}").write_text("mine")
    own = all_bytes("out")
    assert [run("a.tif"), run("a.tif", "--overwrite", "--discard-corrections")] == [0, 0]
    with pytest.raises(WouldLose, match=r"replaces a_rois\.zip, which is no file of this result\.$"):
        saved_as(solved(), "out/a")
    assert all_bytes("out").items() >= own.items()
    for ending in in_the_way:
        shutil.rmtree("out")
        os.mkdir("out")
        Path(f"out/a_{ending}").write_text("{}")
        assert run("a.tif", "--overwrite") == 1
        assert f"a_{ending}, which is no file of this result" in capsys.readouterr().err
        assert all_bytes("out") == {Path(f"out/a_{ending}"): b"{}"}


def test_a_mask_of_the_users_or_of_an_earlier_save_is_never_replaced():
    Path("a_mask.ome.tif").write_text("mine")
    Path("a_psf.ome.tif").write_text("mine")
    analysis = solved()
    for width in (60, 60, 70, None):
        saved_as(replace(analysis, job=replace(analysis.job, mask=width and mask(width))), "a")
    assert [Path(f"a_{kind}.ome.tif").read_text() for kind in ("mask", "psf")] == ["mine", "mine"]
    assert [tifffile.imread(path).sum() for path in sorted(Path().glob("a_mask_*"))] == [60 * 96, 70 * 96]
    folders.save_with_auxiliary(Path("a.json"), Recipe(), {"mask": mask(70)}, ())
    assert json.loads(Path("a.json").read_text())["mask_file"] == "a_mask_3.ome.tif"
    os.remove("a_mask.ome.tif"), os.remove("a_psf.ome.tif")
    assert (run("."), len(rows("out/overview/summary.csv"))) == (0, 1)


@pytest.mark.parametrize("flag", [None, "--mask-file", "--settings"])
def test_no_input_is_replaced_whatever_is_allowed(flag, capsys):
    path = Path("a_settings.json" if flag == "--settings" else "a_image.ome.tif")
    path.write_text("{}") if flag == "--settings" else tifffile.imwrite(path, IMAGE)
    before = path.read_bytes()
    arguments = [flag, str(path)] if flag else []
    assert main(["run", ".", "-o", ".", "--overwrite", "--discard-corrections", *arguments]) == 1
    assert (f"{path.name}, which is an input" in capsys.readouterr().err, path.read_bytes()) == (True, before)


def test_a_result_that_is_an_input_stays(capsys):
    assert run("a.tif", "--tile", "64") == 0
    before = all_bytes("out/a_image.ome.zarr")
    assert run("a.tif", "out/a_image.ome.zarr/0", "--overwrite") == 1
    assert all_bytes("out/a_image.ome.zarr") == before
    with pytest.raises(ValueError, match=r"a\.tif, which is an input"):
        save_table(solved(), Path("a.tif"))


def test_an_agreement_does_not_cover_a_later_edit():
    analysis = solved()
    saved_as(analysis, "a")
    Path("a_rois.zip").write_text("first")
    with pytest.raises(WouldLose) as question:
        saved_as(analysis, "a")
    Path("a_rois.zip").write_text("second")
    with pytest.raises(WouldLose):
        save(analysis, Path("a_labels.ome.tif"), question.value.losses)


@pytest.mark.parametrize(("name", "words"), [("a.tif", "changed while"), ("out/a_measurements.csv", "in the meantime")])
def test_a_batch_notices_what_changes_while_it_runs(name, words, monkeypatch, capsys):
    def finish_after_a_change(*arguments):
        tifffile.imwrite(name, IMAGE.T)
        return finish(*arguments)

    finish = Item.finish
    monkeypatch.setattr(Item, "finish", finish_after_a_change)
    assert run("a.tif") == 1
    assert words in capsys.readouterr().err
    assert not Path("out/a_labels.ome.tif").exists()
    np.testing.assert_array_equal(tifffile.imread(name), IMAGE.T)


def test_one_changed_pixel_anywhere_is_noticed(monkeypatch):
    monkeypatch.setattr("napari_potts.results.checksums.BLOCK_PIXELS", 500)
    pixels = np.broadcast_to(IMAGE[:32, :40], (2, 3, 2, 32, 40)).copy()
    tifffile.imwrite("b.tif", pixels, imagej=True, metadata={"axes": "TZCYX"})
    assert run("b.tif", "--channels", "0", "--preset", "fast") == 0
    monkeypatch.setattr("napari_potts.results.checksums.BLOCK_PIXELS", 130)
    saved = SavedResult.beside(Path("out/b_labels.ome.tif"))
    assert is_image_of(saved, Stack(pixels, Metadata("TZCYX")))
    for place in [(0, 0, 0, 0, 0), (1, 2, 0, 31, 39), (1, 1, 1, 13, 0)]:
        changed = pixels.copy()
        changed[place] += 0.01
        assert not is_image_of(saved, Stack(changed, Metadata("TZCYX")))


def test_a_change_that_keeps_the_date_and_escapes_the_samples_is_not_done(monkeypatch):
    monkeypatch.setattr("napari_potts.batch.digests.PIECES", 1)
    monkeypatch.setattr("napari_potts.batch.digests.PIECE_BYTES", 100)
    assert run("a.tif") == 0
    status, pixels = os.stat("a.tif"), tifffile.memmap("a.tif")
    pixels[-1, -1] = 5
    pixels.flush()
    os.utime("a.tif", ns=(status.st_atime_ns, status.st_mtime_ns))
    assert run("a.tif") == 1


@pytest.mark.parametrize("suffix", ["tif", "zarr"])
def test_saving_a_reopened_result_only_adds_the_rois_and_the_picture(suffix):
    flags = ["--sigma", "5", "--preset", "fast"] + ["--tile", "64"] * (suffix == "zarr")
    assert run("a.tif", *flags) == 0
    before, settings = all_bytes("out"), Path("out/a_settings.json")
    record = json.loads(before.pop(settings))["run"]
    assert saved_as(reopened(f"out/a_labels.ome.{suffix}"), "out/a").file_names == ["a_rois.zip", "a_deblurred.ome.tif"]
    after = all_bytes("out")
    assert after.items() >= before.items()
    assert json.loads(after[settings])["run"] | {"written": 0} == record | {"written": 0}
    assert saved_as(reopened(f"out/a_labels.ome.{suffix}"), "out/a").file_names == []
    assert (run("a.tif", *flags), all_bytes("out")) == (0, after)


def test_a_correction_keeps_all_warnings():
    assert run("a.tif", "--sigma", "5", "--preset", "fast") == 0
    settings = Path("out/a_settings.json")
    settings.write_text(settings.read_text().replace('"object_warnings": [', '"object_warnings": ["Odd objects."'))
    saved_as(edited(reopened("out/a_labels.ome.tif"), editing.delete, (), 16, 16), "out/a")
    (summary,) = rows("out/overview/summary.csv")
    assert ("too wide" in summary["notes"], summary["notes"].endswith("Odd objects.")) == (True, True)


def test_a_run_that_is_killed_while_publishing_goes_on_and_takes_no_result_for_an_image():
    assert main(["run", ".", "-o", "."]) == 0
    os.mkdir(".a.partial")
    for ending in ("settings.json", "measurements.csv"):
        os.rename(f"a_{ending}", f".a.partial/{ending}")
    labels = Path("a_labels.ome.tif").read_bytes()
    assert main(["run", ".", "-o", "."]) == 0
    assert (len(list(Path().glob("a_*"))), Path("a_labels.ome.tif").read_bytes()) == (5, labels)
