from pathlib import Path

import pytest

from napari_potts.io.file_sets import file_sets


def sets(names, letters):
    return file_sets([Path("night", f"{name}.tif") for name in sorted(names.split())], letters)


@pytest.mark.parametrize(
    ("letters", "expected"),
    [
        ("Z", {"night": "8 9 10 11"}),
        ("T", {"night": "0min 5min 15min 30min"}),
        ("Z", {"A01": "A01_1 A01_2", "A02": "A02_1 A02_2"}),
        ("T", {"night": "x_101_t1 x_102_t2 x_113_t3"}),
        ("T", {"night": "a_0800_1 a_0815_2 a_0830_3"}),
        ("TZ", {"night": "z1t1 z2t1 z1t2 z2t2"}),
        ("CZ", {"night": "a_DAPI_z1 a_DAPI_z2 a_GFP_z1 a_GFP_z2"}),
        ("C", {"B02": "B02_DAPI B02_GFP", "B03": "B03_DAPI B03_GFP"}),
        ("C", {"C01": "C01_ch00 C01_ch01", "C02": "C02_ch00 C02_ch01"}),
        ("C", {"night": "Cy5 DAPI"}),
        ("C", {"B02": "B02_Alexa488 B02_Cy5", "B03": "B03_Alexa488 B03_Cy5"}),
        ("Z", {"A_ch00": "A_000_ch00 A_001_ch00", "B_ch00": "B_000_ch00 B_001_ch00"}),
        ("Z", {"A": "A_z0 A_z1", "B": "B_z0 B_z1", "MAX_A": "MAX_A"}),
        ("Z", {"A": "A_0 A_1", "B": "B_0 B_1", "overview": "overview"}),
        ("Z", {"night": "c_z0.0um c_z0.25um c_z0.5um c_z0.75um c_z1.0um"}),
        ("T", {"night": "c_0.5s c_1.0s c_1.5s c_2.0s"}),
        ("T", {"night": "A1_00d23h00m A1_00d23h30m A1_01d00h00m A1_01d00h30m"}),
        ("T", {"w1": "w1.001 w1.002", "w2": "w2.001 w2.002"}),
        ("TC", {"night": "e_w1DAPI_t1 e_w2Cy5_t1 e_w1DAPI_t2 e_w2Cy5_t2"}),
    ],
)
def test_names_give_the_images_and_the_order_of_their_files(letters, expected):
    found = sets(" ".join(expected.values()), letters)
    assert {each.stem: " ".join(path.stem for path in each.paths) for each in found} == expected
    assert not any(each.missing for each in found)


@pytest.mark.parametrize(
    ("names", "letters", "missing"),
    [
        ("a_z08 a_z09 a_z11", "Z", "a_z10"),
        ("B_000_ch00 B_001_ch00 B_003_ch00", "Z", "B_002_ch00"),
        ("07 09 10", "T", "08"),
        ("t1_z1 t1_z2 t2_z1", "TZ", "t2_z2"),
        ("A_c1 A_c2 B_c1", "C", "B_c2"),
        ("A_DAPI A_GFP B_DAPI", "C", "B_GFP"),
    ],
)
def test_a_missing_file_is_named(names, letters, missing):
    assert sets(names, letters)[-1].missing == f"{missing}.tif"


def test_names_that_do_not_tell_two_axes_apart_are_refused():
    with pytest.raises(ValueError, match="do not tell T from Z"):
        sets("1_1 1_2 2_1 2_2", "TZ")


@pytest.mark.parametrize(
    ("names", "warning"),
    [
        ("t1 t3 t4 t6", "jump after 1"),
        ("t0 t10 t20 t40 t50", "jump after 20"),
        ("A_t0 A_t1 A_t2 B_t1 B_t2", "from 1 to 2"),
        ("A_t0 A_t1 A_t2 B_t0 B_t1", "from 0 to 1"),
        ("t2 t3 t4", None),
        ("t0.33 t0.67 t1", None),
    ],
)
def test_numbers_that_suggest_a_missing_file_give_a_warning(names, warning):
    warnings = sets(names, "T")[-1].warnings
    assert [warning in each for each in warnings] == ([True] if warning else [])
