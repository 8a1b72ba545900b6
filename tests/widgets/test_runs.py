"""A run under way: pausing, stopping, and the colours of its iterates."""

import numpy as np
import pytest
import tifffile
from skimage.segmentation import find_boundaries

import napari_potts as potts
from napari_potts.analysis.stable_colours import ColourMemory


def test_pause_resume_and_stop(bench):
    bench.add()
    bench.start_slow_run()
    task = bench.widget.runs.task
    bench.click("pause")
    bench.qtbot.wait(1500)  # the step under way still ends
    held = len(task.progress.history)
    bench.qtbot.wait(200)
    assert (len(task.progress.history), bench.panel.buttons["pause"].text) == (held, "Resume")
    assert bench.status == "Paused · Segmenting"
    assert all(word in bench.panel.caption.text() for word in ("step", "energy"))
    for _ in range(3):
        bench.click("pause")
    bench.until(lambda: len(task.progress.history) > held)
    bench.click("stop")
    kept = bench.labels.data.copy()
    bench.threads_end()
    bench.qtbot.wait(100)
    np.testing.assert_array_equal(bench.labels.data, kept)
    assert kept.max() > 5
    bench.wait()
    assert "segments of a run that was stopped" in bench.status
    assert "objects" not in bench.review.status.text().partition("\n")[0]
    # The step that is kept depends on timing, and later ones of this schedule are mostly amplified noise.
    expected = potts.find_objects(bench.result, polarity="auto", min_size=20)
    np.testing.assert_array_equal(bench.run("stop", min_size=20), expected)
    assert not np.array_equal(expected, kept)


def test_a_region_keeps_its_colour(bench):
    memory, labels = ColourMemory(), bench.truth + 1
    first = memory.numbers(labels)[labels]
    shuffled = np.roll(11 - labels, 1, axis=0)
    np.testing.assert_array_equal(memory.numbers(shuffled)[shuffled], np.roll(first, 1, axis=0))
    bench.add(np.roll(bench.image, 5))
    colours = bench.run(operator="gaussian", output="segments"), bench.labels.colormap
    objects = bench.run("stop", output="objects")
    np.testing.assert_allclose(bench.labels.get_color(objects[48, 53]), colours[1].map(colours[0][48, 53]))


def test_a_paused_run_takes_single_steps_on_a_transparent_background(bench):
    bench.add()
    bench.set(operator="gaussian", preset="algorithm2")
    bench.wait()
    bench.click("run")
    bench.click("pause")
    task, penalties, caption = bench.widget.runs.task, [], bench.panel.caption.text
    bench.until(lambda: task.progress)
    bench.qtbot.wait(1000)  # the step under way still ends
    for steps in len(task.progress.history) + np.arange(1, 5):
        bench.click("step")
        bench.until(lambda steps=steps: f"step {steps} " in caption() and len(bench.result.history) == steps)
        bench.qtbot.wait(100)
        assert len(task.progress.history) == steps
        penalties.append(float(caption().partition("ρ = ")[2].partition(" ")[0] or 0))
    assert penalties[3] / penalties[2] == pytest.approx(1.15, abs=0.02)
    assert (bench.labels.data[bench.truth == 0] == 0).mean() > 0.7
    assert (bench.labels.data[bench.truth > 0] > 0).mean() > 0.9


def test_iterates_are_scrubbed_and_played_over_an_untouched_result(bench):
    bench.add()
    result = bench.run(operator="gaussian", preset="algorithm2").copy()
    states = list(potts.iterate(bench.image, operator=potts.GaussianBlur(2), preset="algorithm2"))
    bench.panel.tabs.setCurrentWidget(bench.panel.pages["Solver"])
    slider, layers = bench.panel.iterate, list(bench.viewer.layers)
    assert slider.value == slider.max == len(states) - 1
    slider.value = 7
    bench.wait()
    np.testing.assert_allclose(bench.viewer.layers["cells iterate restored"].data, states[7].image, atol=1e-6)
    assert (bench.panel.plot.markers[0].value(), "step 8 · ρ =" in bench.panel.caption.text()) == (8, True)
    slider.value = slider.max - 3
    bench.click("play")
    bench.wait()
    assert (slider.value, list(bench.viewer.layers)) == (slider.max, layers)
    np.testing.assert_array_equal(bench.labels.data, result)


def test_two_runs_are_compared_by_curves_and_labels(bench):
    bench.add()
    first = bench.run(operator="gaussian", preset="algorithm2", gamma=0.02).copy()
    energies = [record.energy for record in bench.result.history]
    kept_energy = bench.result.energy
    bench.panel.tabs.setCurrentWidget(bench.panel.pages["Solver"])
    bench.click("keep")
    bench.run(tau=1.5, coupling="cyclic")
    assert bench.panel.plot.compared["energy"].yData.tolist() == energies
    text = bench.panel.comparison.text()
    assert all(words in text for words in ("τ 1.5 against the default", "cyclic against full", "of which 9 match"))
    assert f"Both have the energy {kept_energy:.6g}" in text
    np.testing.assert_array_equal(bench.viewer.layers[-1].data, find_boundaries(first, mode="inner"))
    kept = potts.solve(bench.image, 0.02, operator=potts.GaussianBlur(2), preset="algorithm2")
    bench.run(gamma=2.0)
    both = f"{bench.result.energy:.6g} against {bench.result.energy_of(kept.image[None]):.6g}"
    assert f"This result has the lower energy: {both}" in bench.panel.comparison.text()
    bench.panel.compared.value = None
    assert bench.viewer.layers[-1] is bench.labels


def test_painting_on_a_live_run_stops_it_and_is_kept(bench):
    bench.add()
    bench.start_slow_run()
    layer = bench.labels
    assert not layer.editable
    layer.data_setitem((np.array([5]), np.array([5])), 999)
    bench.wait()
    assert (layer.data[5, 5], layer.editable, "what you painted" in bench.status) == (999, True, True)


def test_object_settings_wait_for_the_run_under_way(bench):
    bench.add()
    bench.click("run")
    bench.click("pause")
    bench.set(min_size=5000)
    bench.qtbot.wait(100)
    assert bench.widget.runs.activity == "solving"
    bench.click("pause")
    bench.wait()
    assert not bench.labels.data.any()


def test_the_deblurred_picture_follows_the_labels_and_flips_against_the_raw_image(bench, tmp_path):
    bench.add()
    labels = bench.run(operator="gaussian").copy()
    layers = bench.viewer.layers
    assert [each.name for each in layers if each.visible] == ["cells", "cells deblurred", "cells labels"]
    result = potts.solve(bench.image, operator=potts.GaussianBlur(2))
    np.testing.assert_allclose(layers["cells deblurred"].data, potts.deblur(result), atol=1e-5)
    bench.use("Delete", (16, 16))
    bench.set(smoothness=5.0)
    bench.wait()
    bench.click("Undo")
    np.testing.assert_array_equal(bench.labels.data, labels)
    np.testing.assert_allclose(layers["cells deblurred"].data, potts.deblur(result, smoothness=5), atol=1e-5)
    bench.answer("Save all…", tmp_path / "a_labels.ome.tif")
    bench.wait()
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a_deblurred.ome.tif"), layers["cells deblurred"].data)
    bench.click("flip")
    assert bench.on_view == ["cells", "cells labels"]
    bench.click("flip")
    assert "cells deblurred" in bench.on_view
    bench.run(operator="identity")
    assert [(each.name, each.visible) for each in layers[1:]] == [("cells restored", False), ("cells labels", True)]
    bench.click("flip")
    assert bench.on_view == ["cells", "cells restored", "cells labels"]
