import csv
import io
import json
import os
import subprocess
import sys

import numpy as np
import pytest
import tifffile
from analyses import as_version_1
from helpers import blur, discs, f1, noisy

import napari_potts as potts
from napari_potts.batch.item import Item
from napari_potts.cli import main
from napari_potts.io.read import read_stacks

TRUTH, LABELS = discs()
IMAGE = noisy(blur(TRUTH, 2)).astype(np.float32)
ENDINGS = "image.ome.tif", "labels.ome.tif", "measurements.csv", "methods.txt", "settings.json"
# The command, which dies without any cleanup as soon as three checkpoints match the pattern in its first argument.
DYING_RUN = """
import os, sys, threading
from napari_potts.batch.checkpoint import Checkpoint
from napari_potts.cli import main

store, lock = Checkpoint.store, threading.Lock()

def store_or_die(checkpoint, record):
    with lock:
        store(checkpoint, record)
        if len(list(checkpoint.path.parent.glob(sys.argv[1]))) == 3:
            os._exit(9)

Checkpoint.store = store_or_die
main(sys.argv[2:])
"""


def save(path, data=IMAGE, axes="YX"):
    path.parent.mkdir(exist_ok=True)
    tifffile.imwrite(path, data, imagej=True, resolution=(4, 4), metadata={"axes": axes, "unit": "um", "spacing": 2})
    return path


def run(*arguments):
    return main(["run", *map(str, arguments)])


def rows(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_four_calibrated_outputs_equal_to_python(tmp_path):
    out = tmp_path / "out"
    assert (
        run(save(tmp_path / "=a.tif"), "-o", out, "--sigma", "0.5", "--sigma-unit", "physical", "--bounds", "0", "auto")
        == 0
    )
    assert sorted(os.listdir(out)) == [*(f"=a_{ending}" for ending in ENDINGS), "overview"]
    result = potts.solve(IMAGE, operator=potts.GaussianBlur(2), bounds=(0, None))
    np.testing.assert_array_equal(tifffile.imread(out / "=a_image.ome.tif"), result.image)
    np.testing.assert_array_equal(tifffile.imread(out / "=a_labels.ome.tif"), potts.find_objects(result))
    assert read_stacks(out / "=a_labels.ome.tif")[0].spacing == (0.25, 0.25)
    table = rows(out / "=a_measurements.csv")
    assert [float(row["size"]) for row in table] == pytest.approx([np.pi * (9 / 4) ** 2] * 9, rel=0.06)
    assert (table[0]["image"], table[0]["unit"]) == ("'=a.tif", "um")
    assert json.loads((out / "=a_settings.json").read_text())["run"]["gamma"] == [result.gamma]
    assert run(tmp_path / "=a.tif", "-o", tmp_path / "again", "--settings", out / "=a_settings.json") == 0
    assert rows(tmp_path / "again" / "=a_measurements.csv") == table


def test_time_points_and_chosen_channels(tmp_path):
    series = np.stack([[np.zeros_like(IMAGE), IMAGE, 2 * IMAGE], [IMAGE, IMAGE.T, IMAGE.T]])
    assert (
        run(
            save(tmp_path / "a.tif", series, "TCYX"),
            "-o",
            tmp_path,
            "--channels",
            "1,2",
            "--channel",
            "2",
            "--sigma",
            "2",
        )
        == 0
    )
    labels = tifffile.imread(tmp_path / "a_labels.ome.tif")
    assert (f1(LABELS, labels[0]), f1(LABELS.T, labels[1])) == (1, 1)
    assert read_stacks(tmp_path / "a_image.ome.tif")[0].axes == "TCYX"
    table = rows(tmp_path / "a_measurements.csv")
    assert [row["time"] for row in table] == ["0"] * 9 + ["1"] * 9
    assert float(table[0]["raw_mean_2"]) == pytest.approx(2 * float(table[0]["raw_mean_1"]))


def test_psf_mask_and_angle_files(tmp_path):
    save(tmp_path / "psf.tif", blur(np.pad([[1.0]], 8), 2).astype(np.float32))
    np.save(tmp_path / "mask.npy", np.ones((96, 1)) * (np.arange(96) < 64))
    assert (
        run(
            save(tmp_path / "a.tif"),
            "-o",
            tmp_path,
            "--psf-file",
            tmp_path / "psf.tif",
            "--mask-file",
            tmp_path / "mask.npy",
        )
        == 0
    )
    assert len(rows(tmp_path / "a_measurements.csv")) == 6
    np.savetxt(tmp_path / "angles.txt", np.arange(0, 180, 6))
    np.save(tmp_path / "s.npy", potts.Radon(np.arange(0, 180, 6), 96).forward(TRUTH))
    assert run(tmp_path / "s.npy", "-o", tmp_path, "--angles", tmp_path / "angles.txt") == 0
    assert f1(LABELS, tifffile.imread(tmp_path / "s_labels.ome.tif"), 0.8) == 1


def test_bad_files_are_reported_and_equal_stems_do_not_collide(tmp_path, capsys):
    for name in ("a/x.tif", "b/x.tif", "b/X.tiff", "b/cut.tif"):
        save(tmp_path / name)
    (tmp_path / "b/cut.tif").write_bytes((tmp_path / "a/x.tif").read_bytes()[:9000])
    (tmp_path / "b/text.png").write_text("no image")
    (tmp_path / "b/notes.txt").write_text("skipped")
    assert run(tmp_path / "a/*.tif", tmp_path / "b", tmp_path / "absent.tif", "-o", tmp_path / "out") == 1
    errors = capsys.readouterr().err
    assert all(name in errors for name in ("cut.tif", "text.png", "absent.tif"))
    assert len({name.casefold() for name in os.listdir(tmp_path / "out")}) == 16


def test_nothing_is_overwritten_unasked(tmp_path, capsys):
    labels = tmp_path / "a_labels.ome.tif"
    save(tmp_path / "a.tif")
    assert run(tmp_path, "-o", tmp_path) == 0
    modified = labels.stat().st_mtime_ns
    assert run(tmp_path, "-o", tmp_path) == 0
    assert run(tmp_path, "-o", tmp_path, "--gamma", "5") == 1
    assert "--overwrite" in capsys.readouterr().err
    assert (labels.stat().st_mtime_ns, len(os.listdir(tmp_path))) == (modified, 7)
    assert run(tmp_path, "-o", tmp_path, "--min-size", "9999", "--overwrite") == 0
    assert not tifffile.imread(labels).any()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--tau", "1"], "tau"),
        (["--tile", "100"], "power of two"),
        (["--psf-file", "absent.tif"], "does not exist"),
        (["--sigma", "wide"], "not a list of numbers"),
        (["--settings", "absent.json"], "cannot be read"),
    ],
)
def test_a_bad_request_writes_nothing(tmp_path, capsys, flags, words):
    assert run(save(tmp_path / "a.tif"), "-o", tmp_path / "out", *flags) == 2
    assert words in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("flags", [[], ["--tile", "64"]])
def test_a_killed_run_resumes(tmp_path, flags):
    series = np.stack([np.roll(IMAGE, shift) for shift in range(2 if flags else 5)])
    arguments = [str(save(tmp_path / "a.tif", series, "TYX")), "--sigma", "2", "--quiet", *flags, "-o"]
    finished = "solved*.npz" if flags else "frame*.npz"
    assert subprocess.call([sys.executable, "-c", DYING_RUN, finished, "run", *arguments, tmp_path / "out"]) == 9
    done = list((tmp_path / "out").glob(f".*/{finished}"))
    assert len(done) == 3
    assert [path.name for path in (tmp_path / "out").iterdir()] == [".a.partial"]
    modified, publish = [path.stat().st_mtime_ns for path in done], Item.publish

    def publish_after_a_look(item):
        assert [path.stat().st_mtime_ns for path in done] == modified
        publish(item)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Item, "publish", publish_after_a_look)
        assert run(*arguments, tmp_path / "out") == 0
    assert run(*arguments, tmp_path / "whole") == 0
    assert rows(tmp_path / "out/a_measurements.csv") == rows(tmp_path / "whole/a_measurements.csv")
    assert len(os.listdir(tmp_path / "out")) == 6


def test_a_run_that_dies_while_moving_its_results_resumes(tmp_path, monkeypatch):
    replace, out = os.replace, tmp_path / "out"

    def failing(source, target):
        if str(target).endswith("a_measurements.csv"):
            raise OSError("gone")
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", failing)
        assert run(save(tmp_path / "a.tif"), "-o", out) == 1
    assert run(tmp_path / "a.tif", "-o", out) == 0
    assert sorted(os.listdir(out)) == [*(f"a_{ending}" for ending in ENDINGS), "overview"]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a display")
def test_the_demo_needs_no_display(tmp_path, monkeypatch, capsys):
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    assert main(["demo", "-o", str(tmp_path)]) == 0
    count = len(rows(tmp_path / "blurred_cells_measurements.csv"))
    assert count > 100
    output = capsys.readouterr()
    assert output.err == ""
    assert output.out.split("\n") == [
        "There is no display, so the sample is solved without napari.",
        f"blurred_cells.ome.tif: {count} objects in blurred_cells_*",
        f"1 written. The results are in {tmp_path}",
        "",
    ]


class Stream(io.StringIO):
    """Stands for stdout and stderr together, as a terminal or a log does."""

    def __init__(self, is_terminal):
        super().__init__()
        self.isatty = lambda: is_terminal

    def visible_lines(self):
        """Return the lines on a screen, where the text after a carriage return overwrites the line's start."""
        lines = []
        for written in self.getvalue().split("\n"):
            line = ""
            for part in written.split("\r"):
                line = part + line[len(part) :]
            lines.append(line.rstrip())
        return lines


@pytest.mark.parametrize("is_terminal", [False, True])
def test_a_bar_is_drawn_only_on_a_terminal_and_leaves_plain_lines(tmp_path, monkeypatch, is_terminal):
    stream = Stream(is_terminal)
    monkeypatch.setattr(sys, "stdout", stream)
    monkeypatch.setattr(sys, "stderr", stream)
    images = [save(tmp_path / name) for name in ("a.tif", "b.tif")]
    assert run(*images, tmp_path / "absent.tif", "-o", tmp_path, "--sigma", "2", "--preset", "fast") == 1
    text = stream.getvalue()
    assert ("\r" in text, "% |" in text) == (is_terminal, is_terminal)
    failure, *written, summary, end = stream.visible_lines()
    assert failure.startswith("FAILED")
    assert sorted(written) == ["a.tif: 9 objects in a_*", "b.tif: 9 objects in b_*"]
    assert (summary, end) == (f"1 failed, 2 written. The results are in {tmp_path}", "")


@pytest.mark.parametrize("flags", [[], ["--tile", "64"]])
def test_a_blur_that_does_not_fit_is_named_even_when_quiet(tmp_path, capsys, flags):
    assert run(save(tmp_path / "a.tif"), "-o", tmp_path, "--sigma", "5", "--quiet", "--preset", "fast", *flags) == 0
    assert capsys.readouterr().err.count("too wide") == 1
    assert "too wide" in json.loads((tmp_path / "a_settings.json").read_text())["run"]["warnings"][0]


@pytest.mark.parametrize("flags", [["--noise", "shot"], ["--noise", "impulse"], ["--background", "smooth"]])
def test_tiles_share_the_model_of_the_whole(tmp_path, flags):
    counts = np.random.default_rng(0).poisson(40 * TRUTH).astype(np.uint16)
    assert run(save(tmp_path / "a.tif", counts), "-o", tmp_path, "--tile", "32", "--preset", "fast", *flags) == 0
    assert f1(LABELS, read_stacks(tmp_path / "a_labels.ome.zarr")[0].data[...], 0.8) == 1


def test_results_from_when_gaussian_noise_was_the_default_are_still_done(tmp_path, capsys):
    settings = tmp_path / "a_settings.json"
    assert run(save(tmp_path / "a.tif"), "-o", tmp_path) == 0
    assert run(tmp_path / "a.tif", "-o", tmp_path, "--noise", "gaussian") == 1
    as_version_1(settings, without=["warnings", "content"], noise="gaussian")
    assert run(tmp_path / "a.tif", "-o", tmp_path, "--settings", settings) == 0
    assert "already done" in capsys.readouterr().out
