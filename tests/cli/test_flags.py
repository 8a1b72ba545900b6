import subprocess
import sys

import pytest

from napari_potts.cli.flags import make_parser, recipe_from
from napari_potts.io.settings_file import save_settings
from napari_potts.model.recipe import Recipe

NEW_OPERATOR = """
from pydantic import Field
from napari_potts.operators.catalogue import Choice, offered
from napari_potts.basics.validation import Sizes

@offered
class BoxChoice(Choice):
    name = "box"
    title = "Box"
    implied_by = ("box_sides",)
    box_sides: Sizes = Field(default=(3, 5), description="They hold 100% of the light.")

    def build(self, setup):
        return []

from napari_potts.cli import main
from napari_potts.cli.flags import recipe_from
from napari_potts.cli.flags import make_parser

print(repr(recipe_from(make_parser().parse_args(["run", "a", "-o", "b", "--box-sides", "2,4"])).choice))
main(["run", "--help"])
"""


def recipe(*flags):
    return recipe_from(make_parser().parse_args(["run", "a.tif", "-o", "out", *map(str, flags)]))


def python(code):
    return " ".join(subprocess.check_output([sys.executable, "-X", "utf8", "-c", code], encoding="utf-8").split())


def test_each_kind_of_flag_is_read():
    flags = "--sigma 1,2 --no-normalize --bounds 0 auto --gamma auto --method admm --axes zyx"
    expected = Recipe(operator="gaussian", sigma=(1, 2), normalize=False, bounds=(0, None), method="admm", axes="zyx")
    assert recipe(*flags.split()) == expected


@pytest.mark.parametrize(
    ("saved", "flags", "chosen"),
    [
        ("identity", ["--wavelength", 600], "widefield"),
        ("confocal", ["--wavelength", 600], "confocal"),
        ("confocal", ["--sigma", 1], "gaussian"),
        ("motion", ["--gamma", 1], "motion"),
        ("identity", ["--sigma", 1, "--operator", "motion"], "motion"),
    ],
)
def test_flags_imply_an_operator(tmp_path, saved, flags, chosen):
    save_settings(tmp_path / "s.json", Recipe(operator=saved))
    assert recipe("--settings", tmp_path / "s.json", *flags).operator == chosen


def test_flags_of_two_operators_are_refused():
    with pytest.raises(ValueError, match="gaussian, motion"):
        recipe("--sigma", 1, "--motion-length", 3)


def test_a_new_operator_gets_its_flags():
    output = python(NEW_OPERATOR)
    assert "BoxChoice(box_sides=(2.0, 4.0))" in output
    assert "--box-sides N[,N...] They hold 100% of the light. Default: 3,5." in output


def test_the_help_needs_no_numba():
    code = "import atexit, sys; atexit.register(lambda: print('numba' in sys.modules))\n"
    assert python(code + "from napari_potts.cli import main; main(['run', '--help'])").endswith("False")
