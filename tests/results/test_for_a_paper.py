"""The methods text and the figure of a result."""

import json
import re
from pathlib import Path

import imageio.v3 as imageio
import numpy as np
import pytest
import tifffile
from analyses import IMAGE, run, solved, write_movie
from helpers import ball, blur, noisy
from matplotlib.figure import Figure

import napari_potts as potts
from napari_potts.analysis.saving import methods_of, save_figure

YELLOW = 1, 1, 0


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("a.tif", IMAGE)


@pytest.fixture
def drawn(monkeypatch):
    """The axes of the figure that was saved last."""
    panels, save = [], Figure.savefig

    def spy(figure, *arguments, **options):
        panels[:] = figure.axes
        save(figure, *arguments, **options)

    monkeypatch.setattr(Figure, "savefig", spy)
    return panels


def shown(axes):
    return np.asarray(axes.images[0].get_array())


def test_the_methods_give_what_was_found_out_in_physical_units():
    run("a.tif", "--sigma", "0.5", "--sigma-unit", "physical", "--spacing", "0.25", "--min-size", "32")
    text = Path("out/a_methods.txt").read_text("utf-8")
    record = json.loads(Path("out/a_settings.json").read_text())["run"]
    diameter = record["objects"][0]["diameter"]
    for words in (
        f"napari-potts {potts.__version__}",
        "σ = 0.5 µm (2 pixels)",
        f"γ = {record['gamma'][0]:.4g} (chosen automatically)",
        f"an estimated diameter of {diameter / 4:.4g} µm ({diameter:g} pixels)",
        "smaller than 2 µm² (32 pixels)",
        "Algorithm 2",
        "Nothing was corrected by hand",
    ):
        assert words in text


@pytest.mark.parametrize(
    ("settings", "words", "absent"),
    [
        ({"preset": "fast"}, "No blur was assumed", "Algorithm 2"),
        (
            {"output": "classes", "classes": 2, "class_names": ("pore", "solid")},
            "(solid), which were found by k-medoids",
            "diameter",
        ),
        ({"output": "picture", "operator": "estimated"}, "as estimated from the image", "by hand"),
        ({"operator": "confocal", "spacing": 0.05, "wavelength": 600}, "emission at 600 nm", "Gaussian with"),
        ({"operator": "confocal", "spacing": 0.05, "wavelength": 600}, "aperture 1.4 assumed", "600 nm assumed"),
        ({"rim": -1}, "inwards by 1 pixels", "outwards"),
        ({"bounds": (0, 2)}, "value bounds (0.0, 2.0)", "most steps"),
        ({"operator": "motion", "motion_length": 3}, "motion over 3 pixels", "µm"),
        ({"cell_distance": 3, "spot_channel": 0, "spot_threshold": 0.25}, "above a threshold of 0.25", "Jones"),
        ({"track": True}, "Each of 4 frames", "Lindeberg"),
    ],
)
def test_the_methods_name_only_what_was_used_and_list_what_they_cite(settings, words, absent):
    write_movie()
    text = methods_of(solved("m.tif" if "track" in settings else "a.tif", **{"preset": "fast"} | settings))
    paragraph, references = text.split("\n\nReferences\n")
    assert words in paragraph
    assert absent not in text
    cited = set(re.findall(r"([A-Z]\w+)(?: et al\.| and \w+)? (\d{4})\b", paragraph))
    assert cited == set(re.findall(r"^(\w+) .*?\((\d{4})\)", references, re.MULTILINE))


@pytest.mark.parametrize("tiles", [[], ["--tile", "64"]])
def test_the_panels_share_their_contrast_and_the_bar_has_its_length(drawn, tiles):
    assert run("a.tif", "--sigma", "2", "--spacing", "0.25", "--figure", *tiles) == 0
    raw, picture, outlined = map(shown, drawn)
    assert imageio.imread("out/a_figure.png").shape[1] > 3 * len(raw)
    saved = potts.deblur(potts.solve(IMAGE, operator=potts.GaussianBlur(2)))
    centres = ((np.arange(96) + 0.5) * len(raw) / 96).astype(int)
    fits = []
    for panel, values in ((raw, IMAGE), (picture, saved)):
        greys = panel[np.ix_(centres, centres)][..., 0]
        is_unclipped = (greys > 0) & (greys < 1)
        fits.append(np.polyfit(values[is_unclipped], greys[is_unclipped], 1))
    assert fits[0] == pytest.approx(fits[1], abs=0.03)
    is_outline = (outlined == YELLOW).all(axis=-1)
    assert np.array_equal(outlined[~is_outline], picture[~is_outline])
    assert 0.01 < is_outline.mean() < 0.05
    (bar,) = drawn[1].artists
    assert bar.txt_label.get_text() == "5 µm"
    assert bar.size_bar.get_children()[0].get_width() == pytest.approx(5 / (96 * 0.25) * len(raw))


def test_a_stack_is_also_shown_from_the_side_in_true_proportions(drawn):
    stack = noisy(blur(ball((12, 48, 48), (6, 30, 24), 9, (3, 1, 1)) * 1.0, (0.5, 1, 1)))
    tifffile.imwrite("z.tif", stack.astype("f4"), imagej=True, metadata={"axes": "ZYX"})
    save_figure(solved("z.tif", spacing=(3, 1, 1), preset="fast"), Path("z.png"), ())
    assert len(drawn) == 6
    rows, columns = np.nonzero((shown(drawn[5]) == YELLOW).all(axis=-1))
    assert np.ptp(rows) == pytest.approx(np.ptp(columns), rel=0.25)
    assert shown(drawn[5]).shape[:2] == (540, 720)


def test_a_few_thin_objects_are_in_both_sections(drawn):
    labels = np.zeros((40, 48, 48), "u2")
    labels[7, 2:5, 10:20] = 1
    for name, stack in (("z", noisy(labels * 1.0).astype("f4")), ("z_masks", labels)):
        tifffile.imwrite(f"{name}.tif", stack, imagej=True, metadata={"axes": "ZYX"})
    assert run("z.tif", "--labels", "*_masks.tif", "--preset", "fast", "--figure") == 0
    assert all((shown(drawn[panel]) == YELLOW).all(axis=-1).any() for panel in (2, 5))
    assert [drawn[panel].texts[0].get_text() for panel in (0, 3)] == ["x–y at z = 7", "x–z at y = 3, z not to scale"]


def test_grey_stays_grey_in_a_colour_image_and_the_bar_stays_in_a_narrow_one(drawn):
    picture = np.full((8, 400, 3), 200, "u1")
    picture[:, 100:120] = 150, 20, 90
    imageio.imwrite("stained.png", picture)
    assert run("stained.png", "--output", "picture", "--sigma", "1", "--figure") == 0
    assert np.ptp(shown(drawn[0])[0, 0]) == 0
    bar, panel = drawn[1].artists[0].get_window_extent(), drawn[1].get_window_extent()
    assert panel.y0 <= bar.y0 < bar.y1 <= panel.y1


def test_a_picture_alone_and_a_sinogram_have_figures(drawn):
    assert run("a.tif", "--output", "picture", "--sigma", "2", "--figure") == 0
    assert [axes.get_title("left") for axes in drawn] == ["Raw", "Deblurred"]
    tifffile.imwrite("s.tif", potts.Radon(np.arange(0, 180, 15), 32).forward(ball((32, 32), (14, 16), 6) * 1.0))
    assert run("s.tif", "--operator", "radon", "--preset", "fast", "--figure") == 0
    assert [axes.get_title("left") for axes in drawn] == ["Raw", "Reconstructed", "Outlined"]
