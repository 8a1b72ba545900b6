import numpy as np
import pytest
from helpers import blur, noisy
from qtpy.QtWidgets import QApplication

from napari_potts.samples import three_phases
from napari_potts.widgets.layers.styles import class_colours

TRUTH = three_phases((128, 128), seed=4)


@pytest.fixture
def found(bench):
    bench.add(noisy(blur(100 * TRUTH, 1.5), 10))
    assert np.mean(bench.run(output="classes") == TRUTH) > 0.96
    return bench


def test_one_choice_gives_fractions_in_steady_colours_and_takes_its_blur_back(found):
    assert found.form.recipe().operator == "estimated"
    assert found.labels.features["fraction"].tolist() == pytest.approx(
        np.bincount(TRUTH.ravel())[1:] / 128**2, abs=0.02
    )
    assert "3 classes" in found.status
    colours = [tuple((255 * found.labels.get_color(each)[:3]).round().astype(int)) for each in (1, 2, 3)]
    assert (
        colours == class_colours(np.arange(1, 4)) == [line.pen.color().getRgb()[:3] for line in found.form.levels.lines]
    )
    found.set(output="objects")
    assert found.form.recipe().operator == "identity"


def test_names_and_a_dragged_level_act_without_solving(found):
    result, levels = found.result, found.form.levels
    assert [line.value() for line in levels.lines] == pytest.approx([100, 200, 300], abs=10)
    before = found.labels.data.copy()
    levels.auto.value = False
    found.set(class_names=("pore", "filler"))
    found.wait()
    np.testing.assert_array_equal(found.labels.data, before)
    assert found.labels.features["name"].tolist() == ["pore", "filler", "class 3"]
    for line, position in zip(levels.lines[1:], (295, 305), strict=True):
        line.setValue(position)
        line.sigDragged.emit(line)
    found.wait()
    assert np.mean(found.labels.data[TRUTH == 3] == 2) > 0.9
    assert [row[1] for row in found.form.recipe().class_levels][1:] == pytest.approx([295, 305])
    levels.auto.value = True
    found.wait()
    np.testing.assert_array_equal(found.labels.data, before)
    assert found.result is result


def test_a_click_gives_a_segment_to_the_chosen_class_and_undo_takes_it_back(found):
    before, pixel = found.labels.data.copy(), tuple(np.argwhere(blur(TRUTH == 1, 3) > 0.99)[0])
    assert [name for name, button in found.review.buttons.items() if not button.isHidden()][:2] == [
        "Pick",
        "Reclassify",
    ]
    found.review.new_class.setCurrentText("to class 3")
    found.use("Reclassify", pixel)
    found.wait()
    segment = found.result.labels == found.result.labels[pixel]
    np.testing.assert_array_equal(found.labels.data, np.where(segment, 3, before))
    assert found.labels.features["pixels"][2] == (before == 3).sum() + segment.sum()
    found.review.table.selectRow(1)
    assert found.labels.selected_label == 2
    found.click("Undo")
    found.wait()
    assert not found.widget.view.analysis.is_corrected


def test_painted_strokes_fix_the_levels_which_the_script_repeats(found):
    strokes = np.zeros(TRUTH.shape, int)
    for phase, number in ((1, 6), (2, 2), (3, 6)):
        strokes[tuple(np.argwhere(blur(phase == TRUTH, 2) > 0.99)[:20].T)] = number
    found.viewer.add_labels(strokes)
    labels = found.run("learn")
    assert np.mean(labels == np.where(TRUTH == 2, 2, 6)) > 0.97
    assert not found.form.levels.auto.value
    found.run("copy")
    names = {}
    exec(QApplication.clipboard().text(), names)
    np.testing.assert_array_equal(names["labels"], labels)
    np.testing.assert_allclose(names["table"]["fraction"], found.labels.features["fraction"])


def test_too_many_classes_leave_the_labels_as_they_are(found):
    found.run(gamma=0.5)
    before = found.labels.data.copy()
    found.set(classes=32)
    found.wait()
    assert "too few different segments" in found.status
    np.testing.assert_array_equal(found.labels.data, before)
