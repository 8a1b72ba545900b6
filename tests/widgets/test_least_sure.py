"""The confidence in the viewer, and the button that steps through the least sure objects and links."""

import numpy as np
import tifffile
from helpers import ball, blur, noisy


def step(bench):
    bench.click("Least sure")
    bench.wait()
    return bench.review.status.text()


def test_the_button_leads_to_the_wrong_objects_and_the_column_is_saved_and_reopened(bench, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", bench.image)
    bench.open(tmp_path / "a.tif")
    bench.run(operator="gaussian", sigma=2)
    assert "confidence" not in bench.labels.features
    bench.use("Merge", (16, 16), (16, 48))
    bench.labels.data[ball((96, 96), (64, 64), 4)] = 50
    bench.labels.refresh()
    bench.wait()
    assert "Object 50 has a confidence of 0.0" in step(bench)
    assert bench.labels.selected_label == 50
    bench.use("Delete", (64, 64))
    bench.wait()
    step(bench)
    assert bench.labels.selected_label == bench.labels.data[16, 16]
    step(bench)
    assert bench.labels.selected_label != bench.labels.data[16, 16]

    before = bench.labels.features["confidence"].to_numpy()
    bench.answer("Save all…", tmp_path / "a_labels.ome.tif")
    bench.wait()
    bench.viewer.layers.clear()
    np.testing.assert_allclose(bench.open(tmp_path / "a_labels.ome.tif").features["confidence"], before, atol=0.05)


def test_labels_from_elsewhere_need_an_image_and_warn_if_most_are_unsure(bench):
    labels = bench.viewer.add_labels(np.roll(bench.truth, 10, axis=1))
    bench.review.choices.labels.value = labels
    bench.wait()
    assert "Also measure" in step(bench)
    bench.review.choices.images.value = [bench.add()]
    bench.wait()
    assert "Most objects are unsure" in step(bench)
    assert labels.features["confidence"].max() < 0.5


def test_in_a_movie_the_least_sure_link_comes_first(bench):
    movie = np.stack([bench.image] * 3)
    movie[1][ball((96, 96), (48, 48), 15)] = np.median(bench.image[bench.truth == 0])
    bench.add(movie, axis_labels=("t", "y", "x"))
    bench.run(track=True, confidence=True)
    assert "at time 0 to this one has a confidence of 0.5" in step(bench)
    assert bench.viewer.dims.current_step[0] == 2
    assert bench.labels.selected_label == bench.labels.data[2, 48, 48]


def test_texture_gets_a_warning_unasked_and_plain_nuclei_none(bench):
    bench.add()
    bench.run()
    assert "unsure" not in bench.status
    bench.add(blur(noisy(np.zeros((160, 160)), 1), 3), name="texture")
    bench.run(diameter=10, sensitivity=0.8)
    assert "Most objects are unsure" in bench.status
