"""Tests the controls of the object finder: the diameter, and learning from examples."""

import numpy as np
import pytest
from helpers import f1
from skimage.segmentation import expand_labels


def test_dark_objects_are_found_and_their_diameter_is_shown(bench):
    bench.add(1 - bench.image)
    assert f1(bench.truth, bench.run(operator="gaussian"), 0.9) == 1
    shown = bench.form.fields["diameter"].edit.native.placeholderText()
    assert float(shown.split()[-1]) == pytest.approx(18, rel=0.15)


def test_the_diameter_comes_from_a_line(bench):
    bench.add(scale=(0.5, 0.25), translate=(7, 3))
    bench.click("measure")
    assert "Draw a line" in bench.status
    bench.click("measure")
    assert "No line" in bench.status
    bench.viewer.layers["diameter"].add_lines(np.array([[10, 10], [13, 14]]))
    bench.click("measure")
    assert bench.form.recipe().diameter == 20


@pytest.mark.parametrize("button", ["run", "preview"])
def test_learning_from_a_labels_layer(bench, button):
    place = {"scale": (0.5, 0.5), "translate": (7, 3)}
    bench.add(**place)
    bench.click("learn")
    assert "no finished result" in bench.status
    bench.viewer.add_shapes([np.array([[22, 18], [55, 51]])], shape_type="rectangle")
    bench.panel.area.value = "rectangle"
    bench.run(button, operator="gaussian")
    bench.click("learn")
    assert "no examples" in bench.status
    examples = bench.viewer.add_labels(np.zeros_like(bench.truth), **place)
    bench.click("learn")
    bench.wait()
    assert "empty" in bench.status
    generous = expand_labels(bench.truth, 2)
    examples.data = generous * np.isin(generous, (5, 9))
    bench.run("learn")
    assert bench.form.recipe().rim == (2, 2)
    assert "“Rim (pixels)” from none to 2, 2" in bench.status
    bench.run("learn")
    assert "Nothing was changed, since" in bench.status
    assert f1(generous, bench.run(), 0.9) == 1
    np.testing.assert_array_equal(examples.data, generous * np.isin(generous, (5, 9)))


def test_learning_from_corrections_keeps_them(bench):
    bench.add()
    found = bench.run(operator="gaussian").copy()
    corrected = bench.labels
    corrected.data_setitem(np.nonzero(expand_labels(found, 2) == 5), 5)
    painted = corrected.data == 5
    assert f1(expand_labels(found, 2), bench.run("learn"), 0.95) == 1
    np.testing.assert_array_equal(corrected.data == corrected.data[painted][0], painted)
