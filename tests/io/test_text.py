import json
from pathlib import Path

import pytest

from napari_potts.io.atomic import atomically
from napari_potts.io.csv_table import as_text
from napari_potts.io.settings_file import load_settings, save_settings
from napari_potts.io.text import read_angles


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("version", [1, 2])
def test_all_settings_of_each_version_are_loaded(tmp_path, encoding, version):
    example = Path(__file__).with_name(f"settings_version_{version}.json")
    path, stored = tmp_path / "s.json", json.loads(example.read_text())
    path.write_bytes(example.read_text().replace("\n", "\r\n").encode(encoding))
    save_settings(path, load_settings(path))
    assert json.loads(path.read_text()).items() >= (stored | {"format_version": 2}).items()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('{"gama": 1}', "Unknown setting 'gama'. Did you mean 'gamma'"),
        ('{"format_version": 7, "new": 1}', "format_version is 7"),
        ('{"gamma": 0,5}', "line 1, column"),
        ('{"gamma": 1, "gamma": 2}', "given twice"),
        ('{"gamma": NaN}', "finite"),
        ('{"tau": 0.5}', "tau .* is 0.5"),
        ("[1]", "no settings"),
    ],
)
def test_bad_settings_are_named(tmp_path, text, words):
    (tmp_path / "s.json").write_text(text)
    with pytest.raises(ValueError, match=words):
        load_settings(tmp_path / "s.json")


@pytest.mark.parametrize(
    "text",
    [
        "0\n22.5\n-45\n",
        "0, 22.5, -45",
        "Winkel (°)\r\n0\r\n22,5\r\n-45\r\n\r\n",
        "0;22,5;-45",
        '"0"\n"22.5"\n"−45"',
        "# scan\n0°,\n2.25e1°,\n-45°",
        "[0\t22.5\t-45]",
    ],
)
def test_angle_lists_as_people_save_them(tmp_path, text):
    (tmp_path / "a.txt").write_bytes(text.encode("utf-16"))
    assert read_angles(tmp_path / "a.txt") == (0, 22.5, -45)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0\nten\n20", "line 2"),
        ("1 0.0\n2 22.5", "2 numbers"),
        ("1,0\n2,45\n3,90", "row number"),
        ("angle", "no angles"),
        ("NaN\n5", "line 1"),
        ("0\n#N/A\n5", "line 2"),
    ],
)
def test_unclear_angle_lists_are_refused(tmp_path, text, words):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(ValueError, match=words):
        read_angles(tmp_path / "a.txt")


def test_names_stay_text():
    assert [as_text(name) for name in ("=1+1.tif", "@a", "007", "1e5", "3-4", "cell.tif")] == [
        "'=1+1.tif",
        "'@a",
        "'007",
        "'1e5",
        "'3-4",
        "cell.tif",
    ]


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(ZeroDivisionError), atomically(tmp_path / "a") as temporary:
        temporary.write_text("new") / 0
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    "text", ["0\ta.tif\n10\tb.tif\n", "a.tif;0\nb.tif;10\n", "angle,weight\n0,1\n10,1\n", "0.0,ok\n1.5,ok\n"]
)
def test_a_second_column_is_named_in_the_error(tmp_path, text):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(ValueError, match="has a second column"):
        read_angles(tmp_path / "a.txt")


@pytest.mark.parametrize(
    ("text", "operator"),
    [
        ('{"sigma": 2}', "gaussian"),
        ('{"sigma": 2, "operator": "identity"}', "identity"),
        ('{"angles": null}', "identity"),
    ],
)
def test_a_setting_chooses_its_operator_as_its_flag_does(tmp_path, text, operator):
    (tmp_path / "a.json").write_text(text)
    assert load_settings(tmp_path / "a.json").operator == operator


def test_dates_times_and_truth_values_stay_text_and_ordinary_names_as_they_are():
    retyped = ["May-24", "Oct4", "1 MARCH", "3. Dez", "10 am", "9:30 P.M.", "2024-05-01T10:00Z", "true", "#N/A", "5%"]
    plain = ["A1", "E5", "P2", "T1", "DAPI", "DIC", "525 nm", "mCherry", "Marker 2", "Decorin", "a.tif", ""]
    assert [name for name in retyped + plain if as_text(name) == f"'{name}"] == retyped
