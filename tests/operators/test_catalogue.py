import subprocess
import sys

import numpy as np
import pytest
from helpers import blur

import napari_potts as potts
from napari_potts.model.recipe import Recipe
from napari_potts.operators.catalogue import CHOICES, Setup

BEAD = blur(np.pad([[1.0]], 7), 2)


@pytest.mark.parametrize("name", CHOICES)
def test_the_code_of_each_choice_builds_the_same_operator(name):
    choice, setup = Recipe(operator=name).choice, Setup((24, 24), (0.1, 0.1), [BEAD], estimated_blur=(1.5, 1.5))
    (operator,), (code,) = choice.build(setup), choice.code(setup, ["bead"])
    image = np.random.default_rng(0).random(setup.shape)
    copied = eval(code, {"potts": potts, "np": np, "bead": BEAD})
    np.testing.assert_array_equal(copied.forward(image), operator.forward(image))
    assert choice.has_psf == (operator.is_local and not operator.is_identity)


ONE_REGISTRATION = """
from pydantic import Field
from napari_potts.operators.catalogue import Choice, offered
from napari_potts.basics.validation import Widths

@offered
class BoxChoice(Choice):
    name, title, implied_by = "box", "Box", ("box",)
    box: Widths = Field(default=(3,), title="Box", description="Its sides.")

    def build(self, setup):
        print("built", self.box)
        return [potts.Convolution(np.ones([int(side) for side in self.box]))]

import numpy as np
import napari_potts as potts
from napari_potts.cli import main

np.save("a.npy", np.pad(np.ones((9, 9)), 9))
raise SystemExit(main(["run", "a.npy", "-o", ".", "--box", "3,5", "--quiet"]))
"""


def test_one_registration_gives_a_flag_and_a_saved_setting(tmp_path):
    printed = subprocess.check_output([sys.executable, "-c", ONE_REGISTRATION], cwd=tmp_path, text=True)
    assert "built (3.0, 5.0)" in printed
    assert '"operator": "box"' in (tmp_path / "a_settings.json").read_text()


@pytest.mark.parametrize(("excitation", "emission", "used"), [(405, None, True), (405, 680, False), (900, None, False)])
def test_the_files_exciting_wavelength_is_used_if_it_fits_the_emitted_one(excitation, emission, used):
    setup = Setup((24, 24), (0.05, 0.05), stated=[{"wavelength": 460, "excitation_wavelength": excitation}])
    (code,) = Recipe(operator="confocal", wavelength=emission).choice.code(setup, [])
    assert ("excitation_wavelength=0.405" in code) == used == ("excitation" in code)
