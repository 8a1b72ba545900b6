"""Tests tuning by eye: dials, changes that show by themselves, previews and the object controls."""

import threading

import numpy as np
import pytest
from helpers import blur, f1, noisy
from qtpy.QtCore import QPoint

import napari_potts as potts
from napari_potts.analysis import solving
from napari_potts.analysis.following import Follower
from napari_potts.jobs.job import Job
from napari_potts.samples import sharp_cells
from napari_potts.widgets import live_updates


def segments_on_view(bench):
    return len(np.unique(bench.viewer.layers["cells borders"].data)) - 1


def test_borders_follow_gamma_both_ways_and_the_release_solves_from_the_usual_start(bench, monkeypatch):
    bench.add()
    bench.run(operator="gaussian")
    layers, result, slider = list(bench.viewer.layers), bench.result, bench.form.gamma.slider
    place = slider.mapTo(bench.panel, QPoint()), slider.width()
    monkeypatch.setattr(Job, "estimate", None)  # the result's estimates must serve
    counts = []
    for gamma in (0.02, 8, 0.0005, 0.02):
        bench.drag("gamma", gamma)
        counts.append(segments_on_view(bench))
    assert counts[1] < 9 <= counts[0] == counts[3] < 12 < counts[2]
    assert (bench.result, bench.labels.data.max(), bench.on_view[-1]) == (result, 9, "cells borders")
    assert (slider.mapTo(bench.panel, QPoint()), slider.width()) == place
    assert slider.width() > 0.9 * bench.panel.width()
    assert slider.mark == round(50 * np.log10(result.gamma))
    monkeypatch.undo()
    bench.release("gamma")
    assert (list(bench.viewer.layers), bench.viewer.layers.selection.active) == (layers, bench.labels)
    np.testing.assert_array_equal(
        bench.result.labels, potts.solve(bench.image, 0.02, operator=potts.GaussianBlur(2)).labels
    )


def test_a_step_is_finished_and_the_next_takes_the_newest_gamma(bench, monkeypatch):
    bench.add()
    bench.run(output="segments")
    bench.drag("gamma", 0.01)
    assert bench.labels.opacity < 0.2
    asked, may_end, borders = [], threading.Event(), Follower.borders

    def held(self, report, gamma):
        asked.append(gamma)
        may_end.wait(60)
        answer = borders(self, report, gamma)
        report(None)  # raises if the step was cancelled
        asked.append("finished")
        return answer

    monkeypatch.setattr(Follower, "borders", held)
    for position in (-90, -80, -70, -50):
        bench.form.gamma.slider.setSliderPosition(position)
        bench.qtbot.wait(20)
    may_end.set()
    bench.wait()
    assert asked == [0.0158, "finished", 0.1, "finished"]
    bench.release("gamma")
    assert bench.labels.opacity > 0.4


def test_nothing_runs_before_the_first_run_or_for_another_image(bench):
    first = bench.add()
    bench.drag("gamma", 0.1)
    bench.release("gamma")
    assert bench.widget.view is None
    bench.run()
    result = bench.result
    bench.add(name="other")
    bench.set(operator="gaussian")
    bench.wait()
    assert bench.widget.view is None
    bench.form.image.value = first
    bench.wait()
    assert bench.result is result


def test_typing_a_number_starts_one_run(bench, monkeypatch):
    monkeypatch.setattr(live_updates, "SOLVE_SETTLE_MS", 1000)  # far longer than the pauses, even on a busy machine
    bench.add()
    bench.run()
    solved, solve = [], solving.solve_all
    monkeypatch.setattr(solving, "solve_all", lambda *rest, **named: solved.append(1) or solve(*rest, **named))
    for text in ("0", "0.", "0.0", "0.05"):
        bench.form.gamma.edit.value = text
        bench.qtbot.wait(30)
    bench.wait()
    assert (solved, bench.result.gamma) == ([1], 0.05)


def test_a_long_run_waits_for_run_while_the_slice_on_view_follows(bench, monkeypatch):
    monkeypatch.setattr(live_updates, "SHORT_RUN_PIXELS", 1)
    bench.add(np.stack([bench.image] * 8))
    bench.run(operator="gaussian", preset="fast", gamma=0.02)
    result = bench.result
    bench.viewer.dims.set_current_step(0, 5)
    bench.drag("sigma", 1)
    bench.release("sigma")
    borders = bench.viewer.layers["cells borders"]
    assert (borders.data.shape, borders.translate[0], bench.result) == ((1, 96, 96), 5, result)
    assert bench.status.startswith("Out of date")
    bench.viewer.dims.set_current_step(0, 2)
    bench.drag("gamma", 0.1)
    assert borders.translate[0] == 2
    bench.release("gamma")
    bench.set(sigma=(2.0,), gamma=0.02)
    bench.wait()
    assert "cells borders" not in bench.viewer.layers
    assert "Out of date" not in bench.status
    bench.click("side")
    bench.set(gamma=0.03)
    bench.wait()
    assert (bench.viewer.dims.displayed, bench.viewer.layers["cells borders"].data.shape) == ((0, 2), (8, 1, 96))
    bench.run()
    assert (bench.result.gamma, "cells borders" in bench.viewer.layers, "Out of" in bench.status) == (
        0.03,
        False,
        False,
    )
    bench.click("side")
    assert bench.viewer.dims.displayed == (1, 2)


def test_corrected_labels_wait_for_run(bench):
    bench.add()
    bench.run()
    bench.use("Delete", (16, 16))
    layer, corrected = bench.labels, bench.labels.data.copy()
    bench.drag("gamma", 0.1)
    bench.release("gamma")
    assert (bench.labels, layer.visible, "your corrected labels" in bench.status) == (layer, True, True)
    np.testing.assert_array_equal(layer.data, corrected)
    assert bench.run().max() == 9
    np.testing.assert_array_equal(layer.data, corrected)


def test_other_dials_act_while_they_are_held(bench):
    bench.add(noisy(blur(sharp_cells(160)[0], 3)))
    labels = bench.run(operator="gaussian").copy()
    result, picture = bench.result, bench.viewer.layers["cells deblurred"].data.copy()
    bench.drag("sensitivity", 0.3, 0)
    np.testing.assert_array_equal(bench.labels.data, potts.find_objects(result, sensitivity=0, polarity="auto"))
    assert not np.array_equal(bench.labels.data, labels)
    bench.release("sensitivity")
    bench.drag("smoothness", 10)
    assert not np.array_equal(bench.viewer.layers["cells deblurred"].data, picture)
    bench.release("smoothness")
    assert bench.result is result
    bench.drag("diameter", 10)
    bench.release("diameter")
    assert (
        bench.result.gamma
        == potts.solve(bench.viewer.layers[0].data, operator=potts.GaussianBlur(2), diameter=10).gamma
        < result.gamma
    )


def test_the_dial_of_sigma_scales_all_its_axes(bench):
    bench.set(operator="gaussian", sigma=(4.0, 2.0, 2.0))
    bench.drag("sigma", 1)
    assert bench.form.recipe().sigma == (2, 1, 1)


def test_a_preview_is_repeated_as_a_preview(bench):
    bench.add()
    bench.run("preview")
    bench.run("stop", gamma=0.05)
    assert (bench.result.gamma, bench.widget.view.analysis.scope.is_preview) == (0.05, True)


def test_a_preview_of_the_visible_region_has_the_whole_images_gamma(bench):
    bench.add(np.tile(bench.image, (4, 4)))
    bench.run(operator="gaussian")
    gamma = bench.labels.metadata["napari_potts"]["run"]["gamma"]
    getattr(bench.viewer, "scene", bench.viewer).camera.zoom *= 4
    bench.viewer.screenshot(flash=False)
    assert max(bench.run("preview").shape) < 250
    assert bench.labels.metadata["napari_potts"]["run"] == {"gamma": gamma, "is_preview": True, "stage": "done"}


def test_a_slice_of_a_volume_is_previewed_in_a_slab(bench):
    bench.add(np.stack([bench.image] * 20))
    bench.panel.area.value = "slice"
    assert f1(bench.truth, bench.run("preview", operator="gaussian", gamma=0.01)[0], 0.8) == 1
    assert len(bench.result.labels) < 7


def test_object_controls_act_without_solving(bench):
    bench.add()
    bench.run(operator="gaussian")
    result = bench.result
    assert bench.run("stop", output="segments").min() == 1
    bench.set(output="objects", min_size=5000)
    bench.wait()
    assert not bench.labels.data.any()
    assert bench.result is result


def test_run_waits_for_the_estimate_of_the_blur(bench):
    bench.add()
    bench.set(operator="gaussian", sigma=(9.0,))
    bench.click("estimate")
    assert not bench.panel.buttons["run"].enabled
    assert "Estimating the blur" in bench.status or "ompil" in bench.status
    bench.wait()
    assert bench.panel.buttons["run"].enabled


def test_estimate_plot_residual_and_outlines(bench):
    bench.image = noisy(blur(sharp_cells(200)[0], 2))
    bench.add()
    bench.run("estimate", operator="gaussian", sigma=(9.0,))
    assert bench.form.recipe().sigma[0] == pytest.approx(2, rel=0.2)
    bench.panel.tabs.setCurrentWidget(bench.panel.pages["Solver"])
    bench.panel.residual.value = bench.panel.outlines.value = True
    bench.run(sigma=(2.0,))
    restored, residual = (bench.viewer.layers[f"cells {role}"].data for role in ("restored", "residual"))
    np.testing.assert_allclose(residual, bench.image - blur(restored, 2), atol=1e-5)
    assert (bench.labels.contour, bench.viewer.layers["cells restored"].visible) == (1, False)
    assert f"step {bench.panel.plot.curves['energy'].xData[-1]} " in bench.panel.caption.text()
    assert bench.panel.plot.curves["energy"].yData[-1] == bench.result.energy
