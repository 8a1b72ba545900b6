"""Tests what the controls show, and how they report errors."""

from unittest.mock import Mock

import numpy as np
import pytest
from qtpy.QtCore import QPoint, QPointF, Qt
from qtpy.QtGui import QWheelEvent
from qtpy.QtWidgets import QApplication, QComboBox

from napari_potts.analysis import solving
from napari_potts.model.recipe import Recipe
from napari_potts.widgets.controls.messages import for_the_widget
from napari_potts.widgets.status import TimeLeft


def test_errors_are_readable_and_leave_the_widget_usable(bench, monkeypatch):
    bench.click("run")
    assert "no image" in bench.notifications[-1]
    source = bench.add(np.where(bench.truth == 1, np.inf, bench.image), contrast_limits=(0, 1))
    bench.click("run")
    bench.wait()
    assert "infinity" in bench.notifications[-1]
    source.data = bench.image
    bench.set(tau=0.5)
    bench.click("run")
    assert "Penalty growth" in bench.status
    assert "border" in bench.form.fields["tau"].widget.native.styleSheet()
    bench.set(tau=None)
    with monkeypatch.context() as patch:
        patch.setattr(solving, "_solve", Mock(side_effect=RuntimeError("lost")))
        bench.click("run")
        bench.wait()
    assert "lost" in bench.notifications[-1]
    assert bench.run().max() == 9


def test_only_what_applies_is_shown_and_all_has_help(bench):
    bench.add()
    shown = {}
    for operator in ("gaussian", "motion"):
        bench.set(operator=operator)
        pages, fields = bench.panel.pages.values(), bench.form.fields.items()
        placed = [(name, field.widget.native, page) for name, field in fields for page in pages]
        shown[operator] = {name for name, own, page in placed if page.isAncestorOf(own) and own.isVisibleTo(page)}
    assert shown["gaussian"] - shown["motion"] == {"sigma", "sigma_unit", "border"}
    assert shown["motion"] - shown["gaussian"] == {"motion_length", "motion_angle"}
    assert all(field.widget.tooltip for field in bench.form.fields.values())
    assert all(box.toolTip() for box in bench.panel.findChildren(QComboBox))


def test_a_setting_that_blocks_a_run_is_revealed_and_marked(bench):
    bench.add()
    for name, value, tab in (
        ("spacing", (2, 1, 1), "More"),
        ("channel", 2, "Job"),
        ("track", True, "Objects"),
    ):
        bench.panel.tabs.setCurrentWidget(bench.panel.pages["Solver"])
        bench.set(**{name: value})
        bench.wait()
        bench.click("run")
        bench.wait()
        assert bench.form.fields[name].widget.native.isVisibleTo(bench.panel)
        assert [each for each, field in bench.form.fields.items() if field.is_marked] == [name]
        assert bench.panel.tabs.currentWidget() is bench.panel.pages[tab]
        assert "--" not in bench.status
        bench.set(**{name: Recipe.setting(name).default})


def test_empty_fields_show_what_is_in_use_and_unused_ones_are_grey(bench):
    def field(name):
        return bench.form.fields[name].widget

    bench.add(scale=(0.5, 0.25), units="um")
    bench.wait()
    shown = [field(name).native.placeholderText() for name in ("rho0", "tau", "eta", "step_relaxation", "spacing")]
    assert shown == ["1.5", "2.5", "0.95", "1", "0.5, 0.25"]
    for preset, enabled in (("fast", {"mu0"}), ("algorithm2", {"tau"}), ("balanced", {"tau", "mu0"})):
        bench.set(preset=preset, gamma=0.02)
        bench.wait()
        assert {name for name in ("tau", "mu0", "epsilon") if field(name).enabled} == enabled
    assert "no stage of this run needs it" in field("epsilon").native.placeholderText()
    assert "since tracking is off" in field("track_distance").tooltip


def test_the_wheel_scrolls_past_a_list_while_run_stays(bench):
    page = bench.panel.pages["Solver"]
    bench.panel.tabs.setCurrentWidget(page)
    bench.viewer.window.resize(1366, 700)
    bench.qtbot.wait(50)
    run = bench.panel.buttons["run"].native
    place = run.mapToGlobal(QPoint())
    for control in (bench.form.fields["preset"].widget.native, bench.form.gamma.slider):
        none = Qt.MouseButton.NoButton, Qt.KeyboardModifier.NoModifier, Qt.ScrollPhase.NoScrollPhase
        QApplication.sendEvent(control, QWheelEvent(QPointF(), QPointF(), QPoint(), QPoint(0, -120), *none, False))
    assert (bench.form.recipe().preset, bench.form.recipe().gamma) == ("balanced", None)
    assert page.verticalScrollBar().value() > 0
    assert run.mapToGlobal(QPoint()) == place


def test_a_samples_settings_apply_only_to_it_and_a_reopened_dock_has_the_last_settings(bench):
    bench.set(operator="motion")
    (sample,) = bench.viewer.open_sample("napari-potts", "blurred_cells")
    assert bench.form.recipe().operator == "gaussian"
    own = bench.viewer.add_image(bench.image)
    assert (bench.form.image.value, bench.form.recipe().operator) == (own, "motion")
    bench.run(operator="gaussian", sigma=(1.5,))
    recipe, labels = bench.form.recipe(), bench.labels
    bench.viewer.layers.selection.active = sample
    bench.viewer.window.remove_dock_widget(bench.dock)
    bench.__init__(bench.viewer, bench.qtbot)
    bench.wait()
    assert (bench.form.image.value, bench.form.recipe(), bench.labels) == (own, recipe, labels)
    assert bench.status.startswith("9 objects")
    assert not bench.run("stop", min_size=5000).any()


@pytest.mark.parametrize(
    ("progress", "text"), [(0.5, "about 10 s left"), (0.05, "about 3 min left"), (0.9, ""), (0.01, "")]
)
def test_the_time_left(progress, text):
    clock = TimeLeft()
    assert clock.text(0, None) == clock.text(50, 0) == clock.text(51, 0.01) == ""
    assert clock.text(60, progress) == text


@pytest.mark.parametrize("output", ["objects", "classes", "segments", "picture"])
def test_the_job_fits_on_a_small_screen_and_nothing_shifts_in_a_run(bench, output):
    bench.add(np.stack([bench.image] * 2), axis_labels=tuple("cyx"))
    bench.set(operator="gaussian", sigma=(6.0,), output=output)  # too wide, which brings a long warning
    bench.viewer.window.resize(1366, 700)  # what a title bar and a task bar leave of 768
    bench.wait()
    bench.qtbot.wait(200)
    assert bench.viewer.window.geometry()[3] == 700
    assert bench.panel.pages["Job"].verticalScrollBar().maximum() == 0
    controls = [bench.form.gamma.slider, *(bench.panel.buttons[name].native for name in ("run", "save_all"))]
    places = [each.mapToGlobal(QPoint()) for each in controls]
    bench.run(preset="fast")
    assert "Warning" in bench.status
    assert [each.mapToGlobal(QPoint()) for each in controls] == places
    bench.panel.tabs.setCurrentWidget(bench.panel.pages["Solver"])
    bench.qtbot.wait(50)
    schedule = [bench.form.fields[name].widget.native for name in ("rho0", "tau", "coupling", "neighbourhood")]
    for control in (*schedule, bench.panel.plot, bench.panel.iterate.native):
        assert control.visibleRegion().boundingRect().height() == control.height()


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        (
            "For those, set diameter=12.5 and polarity='dark'.",
            "For those, set “Diameter (pixels)” to 12.5 and “Objects are” to dark.",
        ),
        (
            "Pass border='empty', or border='mirror' if so.",
            "Set “Beyond the image” to empty, or “Beyond the image” to mirror if so.",
        ),
        ("tau (Penalty growth τ) is 0.5.", "“Penalty growth τ” is 0.5."),
        ("Allow more steps (max_inner_steps).", "Allow more steps (“Steps in a round”)."),
        ("Name it with channel_axis.", "Name it with “Axes”."),
        ("Lower γ (--gamma), or replace it (--overwrite).", "Lower γ (“Border cost γ”), or replace it."),
        (
            "Saved min_size.csv of “max_size”, at the border (left).",
            "Saved min_size.csv of “max_size”, at the border (left).",
        ),
    ],
)
def test_messages_use_the_titles_of_the_controls(message, shown):
    assert for_the_widget(message) == shown


def test_an_emptied_field_has_its_default_and_shows_it(bench):
    field = bench.form.fields["max_iterations"]
    field.widget.value = ""
    assert (bench.form.recipe().max_iterations, field.widget.native.placeholderText()) == (100_000, "100000")
