"""Comparing the images of a batch by their conditions."""

from pathlib import Path
from statistics import fmean, median, stdev

import imageio.v3 as imageio
import numpy as np
import pytest
import tifffile
from analyses import edited, reopened, rows, run, saved_as
from helpers import discs, noisy

from napari_potts.analysis import editing
from napari_potts.analysis.folder_listing import listed_images
from napari_potts.results.conditions import Conditions, Rule, assign, proposed_conditions, read_conditions
from napari_potts.results.files import ResultFiles
from napari_potts.results.record import Record
from napari_potts.results.superseding import Listed

CELLS = "--cell-distance", "3", "--preset", "fast"


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_images(**heights_and_brightness):
    Path("in").mkdir()
    for name, (height, brightness) in heights_and_brightness.items():
        tifffile.imwrite(f"in/{name}.tif", noisy(100 + brightness * (discs()[1] > 0), 3)[:height].astype("u2"))


def listed(stem, source="", name="", folder="2026-05-01"):
    return Listed(ResultFiles(Path(), stem), Record(source=source or f"{stem}.tif", name=name, folder=folder))


def test_a_condition_is_the_mean_over_its_images_and_follows_later_corrections(capsys):
    write_images(c1=(96, 100), c2=(32, 500), d1=(64, 300), lone=(32, 300))
    Path("sheet.csv").write_text("image,condition\nd1.tif,$drug$\nc*,control\ngone,drug\n")
    assert run("in", *CELLS, "--conditions", "sheet.csv") == 0
    warnings = capsys.readouterr().err
    assert "not compared: lone." in warnings
    assert "with a result: gone." in warnings
    ratios = [[float(row["nucleus_to_cytoplasm_0"]) for row in rows(f"out/c{n}_measurements.csv")] for n in (1, 2)]
    drug, control = rows("out/overview/conditions.csv")
    assert float(control["nucleus_to_cytoplasm_0"]) == pytest.approx(fmean(map(median, ratios)))
    assert float(control["nucleus_to_cytoplasm_0_sd"]) == pytest.approx(stdev(map(median, ratios)))
    assert [control[each] for each in ("condition", "images", "count")] == ["control", "2", "6"]
    assert [drug[each] for each in ("images", "count", "count_sd")] == ["1", "6", ""]
    assert [row["condition"] for row in rows("out/overview/summary.csv")] == ["control", "control", "$drug$", ""]
    assert np.ptp(imageio.imread("out/overview/conditions.png")) > 0
    assert [(each.condition, each.number) for each in listed_images(Path("out"))][2:] == [("$drug$", 6), ("lone", 3)]

    Path("sheet.csv").unlink()
    saved_as(edited(reopened("out/d1_labels.ome.tif"), editing.delete, (), 16, 16), "out/d1")
    assert rows("out/overview/conditions.csv")[0]["count"] == "5"


def test_class_fractions_are_compared_and_a_sheet_in_the_way_stays(capsys):
    write_images(a=(96, 300), b=(96, 200))
    sheet = Path("out/overview/conditions.csv")
    sheet.parent.mkdir(parents=True)
    sheet.write_text("File;Condition\n*;all\n")
    assert run("in", "--classes", "2", "--conditions", str(sheet)) == 0
    assert sheet.read_text() == "File;Condition\n*;all\n"
    (row,) = rows("out/overview/conditions_2.csv")
    assert float(row["fraction_2"]) == pytest.approx((discs()[1] > 0).mean(), abs=0.01)
    assert "count" not in row


def test_movies_of_different_lengths_have_the_same_count():
    Path("in").mkdir()
    for name, frames in (("short", 2), ("long", 3)):
        movie = noisy(np.stack([100 + 300 * (discs()[1][:32] > 0)] * frames), 3).astype("u2")
        tifffile.imwrite(f"in/{name}.tif", movie, imagej=True, metadata={"axes": "TYX"})
    Path("sheet.csv").write_text("image,condition\nshort,2.5\nlong,2.50\n")
    run("in", "--preset", "fast", "--conditions", "sheet.csv")
    found = [(row["condition"], row["count"]) for row in rows("out/overview/conditions.csv")]
    assert found == [("2.5", "3"), ("'2.50", "3")]


def test_what_could_pass_for_an_effect_is_named(capsys):
    write_images(a=(32, 300), b=(32, 300), empty=(32, 0))
    Path("sheet.csv").write_text("image,condition\n*,all\n")
    run("in/a.tif", "in/empty.tif", "--conditions", "sheet.csv")
    warnings = capsys.readouterr().err
    assert "rest on fewer images: empty." in warnings
    assert "different settings" not in warnings
    run("in/a.tif", "in/b.tif", "--rim", "2")
    warnings = capsys.readouterr().err
    assert "a and b are compared, but were made with different settings: rim." in warnings
    assert "may be out of date: a." in warnings


def test_a_decimal_comma_without_quotes_is_named():
    Path("sheet.csv").write_text('image,condition\na,0,5 uM\nb,"0,25 uM"\nc,day 2,a note\n')
    (warning,) = read_conditions(Path("sheet.csv")).warnings
    assert "short: a." in warning


def test_pictures_cannot_be_compared(capsys):
    write_images(a=(32, 300))
    Path("sheet.csv").write_text("image,condition\n*,all\n")
    assert run("in", "--output", "picture", "--conditions", "sheet.csv") == 2
    assert "nothing to compare" in capsys.readouterr().err


def test_sizes_in_different_units_are_not_compared(capsys):
    write_images(a=(32, 300), b=(32, 300))
    Path("sheet.csv").write_text("image,condition\n*,all\n")
    run("in/a.tif", "--spacing", "0.5")
    run("in/b.tif", "--conditions", "sheet.csv")
    assert "Sizes are not compared" in capsys.readouterr().err
    assert "median_size" not in rows("out/overview/conditions.csv")[0]


@pytest.mark.parametrize(
    ("text", "words"),
    [(None, "cannot be read"), ("a,b\n1,2\n", "lacks the columns"), ("image,condition\na,\n", "no image a condition")],
)
def test_a_bad_sheet_stops_the_batch_before_it_begins(capsys, text, words):
    write_images(a=(32, 300))
    if text:
        Path("sheet.csv").write_text(text)
    assert run("in", "--conditions", "sheet.csv") == 2
    assert words in capsys.readouterr().err
    assert not Path("out").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_sheet_is_read_as_spreadsheets_save_it(encoding):
    Path("sheet.csv").write_bytes("Plate 3\r\nCONDITION;Note;Image\r\n2,5 µM;x; a \r\n;;b\r\n".encode(encoding))
    assert read_conditions(Path("sheet.csv")).rules == [Rule("a", "2,5 µM")]


@pytest.mark.parametrize(
    ("result", "rules", "condition"),
    [
        (listed("007"), {"7": "x"}, "x"),
        (listed("Well_a"), {"WELL_A.TIF": "x"}, "x"),
        (listed("a[1]"), {"a[1]": "x"}, "x"),
        (listed("ab"), {"a*": "x", "ab": "y"}, "y"),
        (listed("ab"), {"a*": "x", "*b": "x"}, "x"),
        (listed("ab"), {"a*": "x", "*b": "y"}, None),
        (listed("ab"), {"*-01": "x"}, None),
        (listed("ab"), {"2026-05-01": "x"}, "x"),
        (listed("ab"), {"*-01/*": "x"}, "x"),
        (listed("13-B-01"), {"B01": "x"}, "x"),
        (listed("13-B-01"), {"B1": "x"}, "x"),
        (listed("day1_B02"), {"B02": "x", "day1_B02.tif": "y"}, "y"),
        (listed("plate_p3", "plate.nd2", "B2"), {"B02": "x", "plate.nd2": "y"}, "x"),
        (listed("ab"), {"D:\\data\\2026-05-01\\ab.tif": "x"}, "x"),
        (listed("plate_p3", "plate.nd2", "left"), {"left": "x"}, "x"),
        (listed("plate_p3", "plate.nd2", "left"), {"left": "x", "plate": "y"}, "x"),
    ],
)
def test_the_closest_name_decides(result, rules, condition):
    assignment = assign(Conditions([Rule(*each) for each in rules.items()]), [result])
    assert assignment.by_stem.get(result.files.stem) == condition
    assert any("not compared" in each for each in assignment.warnings) == (condition is None)


def test_proposals_come_from_folders_wells_or_names():
    results = [listed("01-A-01"), listed("plate_p1", name="C3"), listed("control_2")]
    assert list(proposed_conditions(results).values()) == ["A01", "C03", "control"]
    assert list(proposed_conditions([listed("a", folder="wt"), listed("b", folder="ko")]).values()) == ["wt", "ko"]
