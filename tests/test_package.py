import doctest
import inspect
import re
import shlex
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
import tifffile
from helpers import ROOT, blur, discs, noisy

import napari_potts as potts
from napari_potts.cli import main
from napari_potts.model.recipe import Recipe

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def loaded_after(code):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    return {name.split(".")[0] for name in subprocess.check_output([sys.executable, "-c", script], text=True).split()}


def test_importing_and_discovering_load_neither_numba_nor_qt():
    code = "import napari_potts, npe2; m = npe2.PluginManager.instance(); m.discover(); m['napari-potts']"
    assert not loaded_after(code) & {"numba", "llvmlite", "qtpy", "PyQt6", "PySide6", "napari"}


def test_solving_loads_no_viewer():
    assert not loaded_after("import napari_potts\nnapari_potts.solve([[0, 1]])") & {"qtpy", "napari", "magicgui"}


@pytest.mark.parametrize("name", potts.__all__)
def test_each_public_name_has_a_whole_docstring_whose_example_runs(name):
    public = getattr(potts, name)
    headings = set(re.findall(r"^(\w+)\n-+$", inspect.getdoc(public), re.MULTILINE))
    if inspect.isfunction(public):
        assert {"Parameters", "Examples"} <= headings
        assert headings & {"Returns", "Yields"}
        for parameter in inspect.signature(public).parameters:
            assert re.search(rf"^(\w+, )*\**{parameter}\b", inspect.getdoc(public), re.MULTILINE), parameter
    example = doctest.DocTestParser().get_doctest(public.__doc__, {}, name, None, None)
    assert any(line.want for line in example.examples)
    assert doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example).failed == 0


def test_no_two_modules_share_a_name():
    names = Counter(path.name for path in (ROOT / "src").rglob("[!_]*.py"))
    assert [name for name, count in names.items() if count > 1] == []


def names_after_examples(page):
    names = {}
    exec("\n".join(blocks(ROOT / page, "python")), names)
    return names


def test_no_page_has_python_examples_that_are_not_checked_below():
    assert {page.name for page in PAGES if blocks(page, "python")} == {"README.md", "python.md"}


def test_the_readme_finds_its_cell():
    (diameter,) = 2 * np.sqrt(names_after_examples("README.md")["table"]["size"] / np.pi)
    assert diameter == pytest.approx(122, rel=0.1)


def test_each_example_of_the_python_page_restores_its_image():
    names = names_after_examples("docs/python.md")
    assert names["table"]["pixels"] == pytest.approx([np.pi * 12**2, np.pi * 16**2], rel=0.05)
    assert (names["stained"]["parent"].tolist(), names["moving"]["track"].tolist()) == ([1, 2], [1, 2] * 4)
    assert names["shares"][1:] * 96**2 == pytest.approx([np.pi * 16**2, np.pi * 12**2], rel=0.1)
    for name in ("by_example", "by_level"):
        assert np.mean(names[name] == 1 + (names["truth"] > 0.2)) > 0.99
    assert names["sigma"] == pytest.approx(2.5, rel=0.2)
    for name in (
        "result",
        "resumed",
        "again",
        "coarser",
        "finer",
        "focused",
        "reconstructed",
        "filled",
        "masked",
        "chained",
        "robust",
    ):
        assert (np.bincount(names[name].labels.ravel()) > 30).sum() == 3, name
        assert np.abs(names[name].image - names["truth"]).mean() < 0.02, name
    assert np.abs(names["counted"].image / 20 - names["truth"]).mean() < 0.02
    assert np.abs(names["flat"].background - 0.1 - names["x"] / 96).mean() < 0.02
    assert (names["deep"].image > 0.5).sum() == pytest.approx(names["nucleus"].sum(), rel=0.2)


def test_command_line_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    image = noisy(blur(discs()[0], 2)).astype(np.float32)
    (tmp_path / "night").mkdir()
    for name in ("cells.tif", "night/a.tif", "slide.tif"):
        tifffile.imwrite(name, image)
    np.save("stack.npy", np.stack([image[:32, :32]] * 5))
    tifffile.imwrite("bead.tif", blur(np.pad([[[1.0]]], 4), 1))
    commands = [
        line
        for page in PAGES
        for block in blocks(page, "sh")
        for line in block.splitlines()
        if line.startswith("napari-potts run")
    ]
    assert len(commands) > 4
    for command in commands:
        assert main([*shlex.split(command, comments=True)[1:], "--overwrite"]) == 0, command


def test_the_manual_names_every_setting_and_public_name_and_has_no_dead_link():
    texts = {page: page.read_text(encoding="utf-8") for page in PAGES}
    assert [name for name in Recipe.model_fields if f"`{name}`" not in texts[ROOT / "docs/settings.md"]] == []
    assert [name for name in potts.__all__ if name not in texts[ROOT / "docs/python.md"]] == []
    reference = (ROOT / "docs/reference.rst").read_text(encoding="utf-8")
    assert sorted(re.findall(r"\.\. auto\w+:: (\w+)", reference)) == sorted(potts.__all__)
    for page, text in texts.items():
        assert [link for link in re.findall(r"\]\((?!https:)([^)#]+)", text) if not (page.parent / link).exists()] == []
