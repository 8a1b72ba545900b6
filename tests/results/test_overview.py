"""The overview counts each image once, reads tables as spreadsheets save them, and spares what was done to it."""

import csv
import os
from pathlib import Path

import numpy as np
import pytest
import tifffile
from analyses import IMAGE, edited, reopened, rows, run, saved_as, solved

from napari_potts.analysis import editing

SUMMARY, TABLE = "out/overview/summary.csv", Path("out/a_measurements.csv")
OWN = {
    "note": ["große Zelle, 5 µm", 'a "b"; c\nd', " x ", "'tis", "'Oct4", "Oct4", "=1+1", "NA", ""],
    "2024": ["007", "1_2", "3", "3.0", "1.50", "0,5", "1e-05", "12345678901234567890", "True"],
    "raw_score": [str(number) for number in range(9)],
}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("a.tif", IMAGE)


def counts():
    return {row["result"]: row["count"] or row["outcome"] for row in rows(SUMMARY)}


def exact_rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_work_by_hand_is_preferred_to_a_later_run_unless_the_image_has_changed():
    assert run("a.tif") == 0
    saved_as(solved(), "out/again")
    assert counts() == {"again": "9", "a": "superseded"}
    saved_as(edited(solved(), editing.delete, (), 16, 16), "out/mended")
    saved_as(edited(solved(region=np.s_[0:64, 0:64]), editing.delete, (), 16, 16), "out/part")
    assert run("a.tif", "--overwrite") == 0
    assert counts() == {"mended": "8"} | dict.fromkeys(["a", "again", "part"], "superseded")
    assert len(rows("out/overview/objects.csv")) == 8
    tifffile.imwrite("a.tif", IMAGE.T)
    assert run("a.tif", "--overwrite") == 0
    assert counts() == {"a": "9"} | dict.fromkeys(["mended", "again", "part"], "superseded")


def test_an_edited_overview_stays_and_the_new_one_is_named(capsys):
    tifffile.imwrite("b.tif", IMAGE.T)
    assert run("a.tif") == 0
    mine = Path(SUMMARY).read_text() + "checked on Monday\n"
    Path(SUMMARY).write_text(mine)
    for _ in range(2):
        assert run("a.tif", "b.tif") == 0
        assert "summary_2.csv" in capsys.readouterr().err
    assert (Path(SUMMARY).read_text(), len(rows("out/overview/summary_2.csv"))) == (mine, 2)
    assert not os.path.exists("out/overview/summary_3.csv")


@pytest.mark.parametrize(
    ("encoding", "separator", "mark", "above"),
    [
        ("cp1252", ";", ",", ""),
        ("utf-16", "\t", ",", ""),
        ("utf-8-sig", ",", ",", "Monday,\r\n\r\n"),
        ("mac-roman", ";", ".", "sep=;\r\n"),
    ],
)
def test_a_table_comes_back_from_a_spreadsheet(encoding, separator, mark, above):
    assert run("a.tif", "--spacing", "2.2") == 0
    summary = rows(SUMMARY)
    table = [
        {key: cell if key == "image" else cell.replace(".", mark) for key, cell in row.items()} for row in rows(TABLE)
    ]
    table = [row | {key: cells[number] for key, cells in OWN.items()} for number, row in enumerate(table)]
    with TABLE.open("w", newline="", encoding=encoding) as file:
        file.write(above)
        csv.writer(file, delimiter=separator).writerows([table[0], *(row.values() for row in table[::-1]), ["", ""]])
    assert run("a.tif", "--spacing", "2.2") == 0
    assert rows(SUMMARY) == summary
    objects = exact_rows("out/overview/objects.csv")[::-1]
    assert (objects[5]["'2024"], float(objects[0]["size"])) == (
        "0,5",
        pytest.approx(2.2**2 * int(objects[0]["pixels"])),
    )
    analysis = reopened("out/a_labels.ome.tif")
    assert analysis.own_columns["raw_score"].tolist() == list(range(9))
    saved_as(analysis, "out/a", agrees=True)
    for heading, cells in OWN.items():
        assert [row[heading.replace("2024", "'2024")] for row in exact_rows(TABLE)] == cells


def test_a_table_without_labels_is_named_and_left_out(capsys):
    assert run("a.tif") == 0
    TABLE.write_text("nothing, of use")
    assert run("a.tif") == 0
    assert (counts(), "leaves out a_measurements.csv" in capsys.readouterr().err) == ({"a": "unreadable"}, True)
