import csv
import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from helpers import blur, noisy
from qtpy.QtWidgets import QApplication

import napari_potts as potts
from napari_potts.io.settings_file import load_settings
from napari_potts.model.recipe import Recipe
from napari_potts.samples import sharp_cells


def test_auto_update_previews_first_and_forgets_the_sliders_path(bench):
    bench.add()
    bench.set(operator="gaussian", output="segments")
    shown, outputs = [], bench.widget.session.outputs
    show = outputs.show
    outputs.show = lambda picture, *rest: (shown.append(picture.solved.scope.is_preview), show(picture, *rest))
    bench.panel.auto_update.value = True
    for place in (-150, -40, -120, -100):
        bench.form.gamma.slider.value = place
        bench.qtbot.wait(70)
    bench.wait()
    assert (shown[0], shown[-2], shown[-1]) == (True, True, False)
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


def test_object_controls_act_without_solving(bench):
    bench.add()
    bench.run(operator="gaussian")
    result = bench.widget.session.picture.solved.result
    assert bench.run("stop", output="segments").min() == 1
    bench.set(output="objects", min_size=5000)
    bench.wait()
    assert not bench.labels.data.any()
    assert bench.widget.session.picture.solved.result is result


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


def test_estimate_plot_residual_and_outlines(bench):
    bench.image = noisy(blur(sharp_cells(200)[0], 2))
    bench.add()
    bench.run("estimate", operator="gaussian", sigma=(9.0,))
    assert bench.form.recipe().sigma[0] == pytest.approx(2, rel=0.2)
    bench.panel.sections["Tuning by eye"].expand(animate=False)
    bench.panel.residual.value = bench.panel.outlines.value = True
    bench.run(sigma=(2.0,))
    restored, residual = (bench.viewer.layers[f"cells {role}"].data for role in ("restored", "residual"))
    np.testing.assert_allclose(residual, bench.image - blur(restored, 2), atol=1e-5)
    assert bench.labels.contour == 1
    assert bench.panel.plot.curves["energy"].yData[-1] == bench.widget.session.picture.solved.result.energy


def test_every_setting_survives_loading_and_saving(bench, tmp_path):
    bench.add(np.stack([bench.image] * 7))
    stored = Path(__file__).parents[1] / "io" / "settings_version_1.json"
    bench.answer("load", stored)
    bench.answer("save", tmp_path / "s.json")
    assert load_settings(tmp_path / "s.json") == load_settings(stored)
    bench.click("defaults")
    assert bench.form.recipe() == Recipe(axes="ZYX")


@pytest.mark.parametrize("operator", ["gaussian", "psf", "motion", "widefield"])
def test_the_copied_script_reproduces_the_result(bench, operator):
    bench.form.psf.value = bench.viewer.add_image(blur(np.pad([[1.0]], 7), 2), name="it's a PSF")
    bench.form.mask.value = bench.viewer.add_image(np.indices((96, 96))[0] > 9, name="mask")
    series = np.stack([[bench.image, bench.image.T, 1 - bench.image]] * 2).astype(np.float32)
    bench.add(series, axis_labels=("time", "c", "y", "x"), scale=(1, 1, 0.1, 0.1), units=("pixel", "pixel", "um", "um"))
    labels = bench.run(
        operator=operator, motion_length=5, channels=(0, 2), channel=2, polarity="dark", tau=1.7, bounds=(0, None)
    )
    bench.run("copy")
    names = {}
    exec(QApplication.clipboard().text(), names)
    frame = bench.viewer.dims.current_step[0]
    np.testing.assert_array_equal(names["labels"], labels[frame, 0])
    np.testing.assert_array_equal(names["result"].image, bench.viewer.layers["cells restored"].data[frame, [0, 2]])


def test_export_and_a_batch_with_a_psf_layer(bench, tmp_path):
    bench.form.psf.value = bench.viewer.add_image(blur(np.pad([[1.0]], 7), 2))
    bench.add()
    labels = bench.run(operator="psf")
    bench.answer("export", tmp_path / "table.csv")
    with (tmp_path / "table.csv").open() as file:
        assert [int(row["pixels"]) for row in csv.DictReader(file)] == np.bincount(labels.ravel())[1:].tolist()
    tifffile.imwrite(tmp_path / "a.tif", bench.image)
    (tmp_path / "bad.tif").write_text("no image")
    for _ in range(2):  # the second time, the work is found done
        bench.answer("batch", tmp_path, tmp_path / "out")
        bench.wait()
        assert "1 done, 1 failed" in bench.status
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out/a_labels.ome.tif"), labels)
    bench.click("defaults")
    bench.answer("load", tmp_path / "out/a_settings.json")
    np.testing.assert_array_equal(bench.run(), labels)


def test_a_partial_or_outdated_table_is_saved_with_a_warning(bench, tmp_path):
    bench.add()
    bench.run("preview")
    bench.answer("export", tmp_path / "a.csv")
    assert "preview's area" in bench.notifications[-1]
    bench.run()
    bench.labels.fill((16, 16), 0)
    bench.answer("export", tmp_path / "a.csv")
    assert "before you painted" in bench.notifications[-1]


def test_settings_wait_for_their_image(bench, tmp_path):
    np.save(tmp_path / "psf.npy", blur(np.pad([[1.0]], 7), 2))
    (tmp_path / "s.json").write_text(json.dumps({"operator": "psf", "psf_file": "psf.npy", "axes": "TYX"}))
    bench.answer("load", tmp_path / "s.json")
    series = bench.viewer.add_image(np.stack([bench.image] * 5))
    assert (bench.form.image.value, bench.form.axes.value) == (series, "TYX")
    bench.form.mask.value = bench.viewer.add_labels(np.ones((5, 96, 96), int) * (np.arange(5) > 0)[:, None, None])
    assert [len(np.unique(frame)) for frame in bench.run()] == [1, 10, 10, 10, 10]
    assert len(np.unique(bench.run("stop", output="segments")[0])) == 1
    assert bench.labels.data.all()
    bench.form.fields["spacing"].widget.value = "2,5"
    bench.click("run")
    assert "with a point" in bench.status


def test_a_renamed_result_is_not_given_to_another_image(bench):
    bench.add()
    before = bench.run().copy()
    bench.labels.name = "final"
    bench.run("sweep")
    bench.add(bench.image.T[:50], name="other")
    bench.run()
    assert [layer.name for layer in bench.viewer.layers if "sweep" in layer.name] == []
    np.testing.assert_array_equal(bench.viewer.layers["final"].data, before)
