import pytest

from napari_potts.io.encodings import decode
from napari_potts.io.spreadsheet import parse_number, read_sheet


@pytest.mark.parametrize(
    ("text", "encodings"),
    [
        ("große Zelle, 5 µm", "cp1252 mac-roman utf-16-be"),
        ("cellule élargie à côté", "cp1252 mac-roman cp850"),
        ("célula pequeña", "cp1252 mac-roman"),
        ("37 °C – “ok”", "cp1252 mac-roman"),
        ("duża komórka żółta", "cp1250"),
        ("большая клетка", "cp1251"),
        ("大きい細胞", "cp932"),
        ("大的细胞", "gb2312"),
    ],
)
def test_a_few_words_tell_their_encoding(text, encodings):
    assert {decode(f"label,note\n1,{text}".encode(each)).text for each in encodings.split()} == {
        f"label,note\n1,{text}"
    }


@pytest.mark.parametrize(
    ("mark", "cells"),
    [(".", ["1234.5", "1,234.5", "1'234.50", "1.2345E+03"]), (",", ["1234,5", "1.234,5", "1\xa0234,5", "1,2345e3"])],
)
def test_numbers_in_each_notation(mark, cells):
    assert [parse_number(cell, mark) for cell in cells] == [1234.5] * 4
    assert {parse_number(cell, mark) for cell in ("", "nan", "1_2", "1.2.3", "-", ".", "e5", "1,2,3")} == {None}


def test_every_column_gets_a_heading_of_its_own(tmp_path):
    (tmp_path / "t.csv").write_text("label;note; note ;;'Oct4;;\n1;a;b;c;d;e;\n")
    (row,) = read_sheet(tmp_path / "t.csv", "label").rows()
    assert row == {"label": "1", "note": "a", "note (2)": "b", "column 4": "c", "Oct4": "d", "column 6": "e"}
