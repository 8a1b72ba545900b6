"""Tests tuning by eye: auto-update, previews, sweeps and the object controls."""

import numpy as np
import pytest
from helpers import blur, f1, noisy

import napari_potts as potts
from napari_potts.analysis import solving
from napari_potts.jobs.job import Job
from napari_potts.samples import sharp_cells
from napari_potts.widgets import runs


def test_auto_update_previews_first_and_skips_intermediate_slider_values(bench, monkeypatch):
    monkeypatch.setattr(runs, "SETTLE_MS", 700)  # far longer than the pauses below, even on a busy machine
    solved, solve = [], solving.preview_then_all

    def noted(report, request, **rest):
        solved.append(request.recipe.gamma)
        solve(report, request, **rest)

    monkeypatch.setattr(solving, "preview_then_all", noted)
    bench.add()
    bench.set(operator="gaussian", output="segments")
    shown, workspace = [], bench.widget.workspace
    show = workspace.show_update
    workspace.show_update = lambda update, *rest: shown.append(update.empty.scope.is_preview) or show(update, *rest)
    bench.panel.auto_update.value = True
    for place in (-150, -40, -120, -100):
        bench.form.gamma.slider.value = place
        bench.qtbot.wait(70)
    bench.wait()
    assert solved == [0.01]
    assert (shown[0], shown[-2], shown[-1]) == (True, True, False)
    assert bench.viewer.layers.selection.active is bench.labels
    np.testing.assert_array_equal(
        bench.labels.data, potts.solve(bench.image, 0.01, operator=potts.GaussianBlur(2)).labels
    )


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


def test_a_new_gamma_needs_no_new_estimates_for_its_preview(bench, monkeypatch):
    bench.add()
    bench.set(operator="gaussian", gamma=0.01)
    bench.panel.auto_update.value = True
    bench.wait()
    calls, estimate = [], Job.estimate
    monkeypatch.setattr(Job, "estimate", lambda *arguments: calls.append(1) or estimate(*arguments))
    for setting, expected in (({"gamma": 0.02}, []), ({"sigma": (1.5,)}, [1])):
        bench.set(**setting)
        bench.wait()
        assert (calls, bench.result.gamma) == (expected, 0.02)


def test_object_controls_act_without_solving(bench):
    bench.add()
    bench.run(operator="gaussian")
    result = bench.result
    assert bench.run("stop", output="segments").min() == 1
    bench.set(output="objects", min_size=5000)
    bench.wait()
    assert not bench.labels.data.any()
    assert bench.result is result


def test_a_sweep_is_scrubbed_and_adopted(bench):
    bench.add()
    bench.panel.area.value = "slice"
    bench.run("sweep", gamma=0.02, output="segments")
    stack = bench.viewer.layers["γ sweep labels"].data
    assert stack.shape == (7, 96, 96)
    assert len(np.unique(stack[0])) > len(np.unique(stack[-1]))
    bench.viewer.dims.set_point(0, 5)
    bench.click("adopt")
    assert (bench.form.recipe().gamma, len(bench.viewer.layers)) == (0.08, 1)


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
    bench.panel.residual.value = bench.panel.outlines.value = True
    bench.run(sigma=(2.0,))
    restored, residual = (bench.viewer.layers[f"cells {role}"].data for role in ("restored", "residual"))
    np.testing.assert_allclose(residual, bench.image - blur(restored, 2), atol=1e-5)
    assert (bench.labels.contour, bench.viewer.layers["cells restored"].visible) == (1, False)
    assert f" {bench.panel.plot.curves['energy'].xData[-1]} steps" in bench.status
    assert bench.panel.plot.curves["energy"].yData[-1] == bench.result.energy
