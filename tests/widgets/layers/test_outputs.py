"""Tests where the result layers are placed, and which layers a new result must not overwrite."""

import numpy as np
import pytest
import tifffile


def test_outputs_and_previews_lie_exactly_on_the_source(bench):
    affine = np.array([[1.2, 0.9, 5], [-0.9, 1.2, -3], [0, 0, 1]])  # turns, and enlarges by 1.5
    source = bench.add(
        scale=(0.5, 0.25),
        translate=(7, -2),
        rotate=30,
        shear=[0.3],
        affine=affine,
        units=("nm", "nm"),
        axis_labels=("row", "column"),
    )
    bench.run()
    for layer in list(bench.viewer.layers)[1:]:
        assert layer.data_to_world((3, 11)) == pytest.approx(source.data_to_world((3, 11)))
        assert (layer.units, layer.axis_labels) == (source.units, source.axis_labels)
    bench.viewer.add_shapes(
        [[source.data_to_world(corner) for corner in ((32, 64), (32, 95), (63, 95), (63, 64))]],
        shape_type="polygon",
        units=source.units,
    )
    bench.panel.area.value = "rectangle"
    labels = bench.run("preview")
    origin = np.rint(source.world_to_data(bench.labels.data_to_world((0, 0)))).astype(int)
    assert origin == pytest.approx((32, 64), abs=1)
    assert labels.shape == pytest.approx((32, 32), abs=1)
    width = np.linalg.norm(np.subtract(source.data_to_world((0, 1)), source.data_to_world((0, 0)))) / 1000
    assert bench.labels.features["centroid_x"][0] == pytest.approx(80 * width, rel=0.02)


def test_more_segments_than_uint16_holds(bench):
    bench.add(np.random.default_rng(0).random((300, 300)))
    labels = bench.run(gamma=1e-7, output="segments", preset="fast")
    assert len(np.unique(labels)) == labels.max() == len(bench.labels.features) > 65_535


def test_painted_and_kept_layers_are_left_alone(bench):
    bench.add()
    bench.run()
    painted = bench.labels
    painted.paint((5, 5), 77)
    bench.run(gamma=0.03)
    kept, content = bench.labels, bench.labels.data.copy()
    bench.click("keep")
    bench.run(gamma=50, min_size=9999)
    assert painted.data[5, 5] == 77
    assert "γ = 0.03" in kept.name
    np.testing.assert_array_equal(kept.data, content)
    assert not bench.labels.data.any()
    assert "higher sensitivity" in bench.status


def test_a_deleted_output_comes_back(bench):
    bench.add()
    bench.start_slow_run()
    bench.viewer.layers.remove(bench.labels)
    bench.until(lambda: "cells labels" in bench.viewer.layers)
    assert len(bench.viewer.layers) == 3


def test_a_renamed_result_is_not_given_to_another_image(bench):
    bench.add()
    before = bench.run().copy()
    bench.labels.name = "final"
    bench.add(bench.image.T[:50], name="other")
    bench.run()
    np.testing.assert_array_equal(bench.viewer.layers["final"].data, before)


def test_a_layer_is_added_in_3d_under_a_resting_pointer(bench):
    bench.add(np.stack([bench.image] * 6))
    bench.run()
    bench.viewer.dims.ndisplay = 3
    bench.viewer.mouse_over_canvas = True
    bench.panel.residual.value = True
    bench.wait()
    assert not bench.widget.notice.is_error, bench.status
    assert "cells residual" in bench.viewer.layers


def test_each_image_has_its_result_above_it_and_a_preview_its_own_layers(bench):
    def names():
        return [layer.name for layer in bench.viewer.layers]

    first = bench.add(name="a")
    bench.viewer.add_image(bench.image[:32, :32], name="b")
    bench.run()
    assert bench.status.partition("\n")[0] == "1 object"
    bench.form.image.value = first
    bench.wait()
    assert "press Run" in bench.status
    full = bench.run()
    bench.run("preview", gamma=50)
    own = ["a", "a restored", "a labels"]
    others = ["b", "b restored", "b labels"]
    assert names() == [*own, "a preview restored", "a preview labels", *others]
    assert bench.viewer.layers["a labels"].data.max() == full.max() == 9
    bench.run(gamma=None)
    assert names() == own + others
    bench.form.image.value = bench.viewer.layers["b"]
    bench.wait()
    assert bench.status.partition("\n")[0] == "1 object"
    bench.start_slow_run()
    bench.viewer.add_image(bench.image, name="c")
    assert bench.form.image.value.name == "b"


def test_numbers_and_rows_do_not_depend_on_the_slider(bench):
    bench.add(np.stack([bench.image * (bench.truth > t) for t in range(4)]), axis_labels=tuple("tyx"))
    results = []
    for start in (0, 2):
        bench.viewer.dims.set_point(0, start)
        results.append((bench.run(preset="fast").copy(), bench.labels.features.copy()))
    np.testing.assert_array_equal(results[0][0], results[1][0])
    assert results[0][1].equals(results[1][1])
    assert results[0][1]["index"].tolist() == np.unique(results[0][0])[1:].tolist()


def test_the_psfs_depth_is_on_the_slider_for_depth(bench):
    bench.add(np.zeros((21, 2, 32, 32)), axis_labels=tuple("zcyx"))
    bench.run("show_psf", operator="gaussian", sigma=(1.0,))
    psf = bench.viewer.layers["PSF"]
    assert bench.viewer.dims.nsteps == (21, 2, 32, 32)
    assert psf.data.shape[0] > psf.data.shape[1] == 1
    assert psf.world_to_data(bench.viewer.dims.point)[0] == len(psf.data) // 2


def test_a_second_channels_result_is_not_hidden_by_the_first(bench, tmp_path):
    tifffile.imwrite(tmp_path / "a.ome.tif", np.stack([bench.image, bench.image.T]), metadata={"axes": "CYX"})
    for channel in bench.viewer.open(tmp_path / "a.ome.tif", plugin="napari-potts"):
        bench.form.image.value = channel
        bench.run(preset="fast")
    names = [layer.name.removeprefix("a channel ") for layer in bench.viewer.layers[2:]]
    assert names == ["0 restored", "1 restored", "1 labels", "0 labels"]


def test_object_settings_go_to_the_full_result_once_the_preview_is_deleted(bench):
    bench.add()
    bench.run(preset="fast")
    full = bench.labels
    bench.run("preview")
    bench.viewer.layers.remove(bench.labels)
    assert not bench.run("stop", min_size=10_000).any()
    assert bench.labels is full


def test_a_stack_that_was_split_while_no_widget_was_open_still_has_channels(bench):
    bench.add(name="a layer 0")
    bench.add(bench.image.T, name="a layer 1")
    bench.form.image.value = bench.viewer.layers[1]
    assert bench.form.recipe().channels == (1,)
