"""Tests every kind of input layer."""

import dask.array
import numpy as np
import pytest
import tifffile
from helpers import DATA, blur, f1, needs_data, noisy
from napari.layers._layer_actions import _split_stack
from qtpy.QtWidgets import QApplication

import napari_potts as potts
from napari_potts.io.read import read_stacks


def test_a_lazy_time_series_loads_only_what_is_needed(bench):
    loaded = []

    def note(block, block_id=None):
        loaded.append(block_id[0])
        return block

    series = np.stack([np.roll(bench.image, 3 * shift, axis=1) for shift in range(5)])
    lazy = dask.array.from_array(series, chunks=(1, 96, 96)).map_blocks(note, meta=series[:0])
    bench.add(lazy, contrast_limits=(0, 1), cache=False)
    assert bench.form.axes.value == "ZYX"
    bench.form.axes.value = "TYX"
    bench.viewer.dims.set_point(0, 2)
    bench.wait()
    loaded.clear()
    bench.panel.area.value = "frame"
    assert bench.run("preview").shape == (1, 96, 96)
    assert (set(loaded), bench.labels.translate[0]) == ({2}, 2)
    labels = bench.run()
    assert all(
        f1(np.roll(bench.truth, 3 * t, axis=1), np.unique(labels[t], return_inverse=True)[1]) > 0.85 for t in range(5)
    )
    features = bench.labels.features
    assert sorted(features["index"]) == np.unique(labels)[1:].tolist()
    assert all(row["index"] in labels[row["time"]] for _, row in features.iterrows())


def test_multiscale_is_solved_at_full_resolution_unless_a_level_is_chosen(bench):
    source = bench.add(
        [bench.image, bench.image.reshape(48, 2, 48, 2).mean(axis=(1, 3))], multiscale=True, scale=(2, 2)
    )
    assert bench.run().shape == (96, 96)
    area = bench.labels.features["size"].mean()
    bench.form.level.value = 1
    assert bench.run().shape == (48, 48)
    assert bench.labels.data_to_world((0, 0)) == pytest.approx(source.data_to_world((0.5, 0.5)))
    assert bench.labels.features["size"].mean() == pytest.approx(area, rel=0.2)
    bench.run(spacing=(2.0,))
    assert bench.labels.features["size"].mean() == pytest.approx(area, rel=0.2)


@pytest.mark.parametrize(("axes", "shape"), [("CZYX", (5, 96, 96)), ("ZCYX", (5, 2, 96, 96)), ("ZYXC", (5, 96, 96, 2))])
def test_channels_anywhere_among_the_axes(bench, axes, shape):
    volume = np.stack([np.stack([bench.image] * 5), np.stack([2 * bench.image] * 5)])
    data = volume.transpose(["CZYX".index(letter) for letter in axes])
    bench.add(data, rgb=False)
    assert bench.form.axes.value == axes
    assert bench.run().shape == shape
    assert np.abs(bench.viewer.layers["cells restored"].data - data).mean() < 0.1
    bench.drag("gamma", 0.1)
    assert bench.widget.workspace.borders.ndim == bench.labels.ndim


def test_rgb_and_channels_in_several_layers(bench):
    bench.add((np.dstack([bench.image, bench.image / 2, 1 - bench.image]).clip(0, 1) * 255).astype(np.uint8))
    assert bench.run(channel=0).max() == 9
    assert bench.viewer.layers["cells restored"].rgb
    bench.viewer.layers.clear()
    other = bench.add(noisy(1.0 * (bench.truth == 5)), name="other", colormap="green")
    bench.add()
    bench.form.others.value = [other]
    assert bench.run(channel=1).max() == 1
    assert bench.viewer.layers["cells restored 1"].colormap.name == "green"


def test_psf_and_mask_layers_and_a_theoretical_psf(bench):
    psf = bench.viewer.add_image(blur(np.pad([[1.0]], 14), 4), name="bead", scale=(0.05, 0.05), units="um")
    mask = bench.viewer.add_labels((np.indices((96, 96))[1] < 64).astype(np.uint8))
    bench.add(scale=(0.1, 0.1), units="um")
    bench.form.psf.value, bench.form.mask.value = psf, mask
    assert f1(np.unique(bench.truth * mask.data, return_inverse=True)[1], bench.run(operator="psf"), 0.85) == 1
    bench.run("show_psf", operator="confocal")
    np.testing.assert_array_equal(
        bench.viewer.layers["PSF"].data,
        potts.theoretical_psf(1.4, 0.52, (0.1, 0.1), refractive_index=1.515, microscope="confocal"),
    )
    assert tuple(bench.viewer.layers["PSF"].scale) == (0.1, 0.1)
    assert bench.viewer.layers["PSF"].blending == "additive"


@pytest.mark.parametrize(
    ("sample", "operator", "shape", "fewest", "most"),
    [
        ("blurred_cells", "gaussian", (512, 512), 100, 125),
        ("real_cell", "gaussian", (660, 550), 1, 1),
        ("moving_cells", "motion", (384, 384), 50, 80),
        ("stained_tissue", "identity", (512, 512), 30, 500),
        ("widefield_stack", "widefield", (31, 96, 96), 4, 4),
        ("two_stains", "gaussian", (384, 384), 50, 80),
        ("sinogram", "radon", (256, 256), 5, 60),
    ],
)
def test_samples_open_with_fitting_settings(bench, sample, operator, shape, fewest, most):
    bench.panel.residual.value = True
    (source,) = bench.viewer.open_sample("napari-potts", sample)
    assert bench.form.recipe().operator == operator
    labels = bench.run()
    assert labels.shape == shape
    assert fewest <= labels.max() <= most
    assert (
        next(layer for layer in bench.viewer.layers if "residual" in layer.name).data.shape
        == source.data.shape[: source.ndim]
    )


@pytest.mark.parametrize("opened", ["by napari", "by hand"])
def test_split_channels_keep_their_calibration(bench, tmp_path, opened):
    data = np.array([[bench.image] * 5] * 2, np.float32)
    facts = {"axes": "CZYX", "PhysicalSizeZ": 2, "PhysicalSizeY": 0.5, "PhysicalSizeX": 0.5}
    tifffile.imwrite(tmp_path / "a.ome.tif", data, metadata=facts)
    if opened == "by napari":
        bench.viewer.open(tmp_path / "a.ome.tif", plugin="napari")
    else:
        bench.add(data, scale=(1, 2, 0.5, 0.5), units=("pixel", "um", "um", "um"), axis_labels=tuple("czyx"))
    _split_stack(bench.viewer.layers)
    stack = bench.form.request().stack
    assert (stack.spatial_axes, stack.measured_spacing, stack.unit) == ("ZYX", (2, 0.5, 0.5), "µm")


def test_an_axis_in_seconds_is_time(bench):
    bench.add(np.stack([bench.image] * 6), scale=(2, 1, 1), units=("min", "um", "um"))
    stack = bench.form.request().stack
    assert (stack.axes, stack.metadata.time_step) == ("TYX", 120)


def test_an_assumed_depth_is_named_until_the_user_scales_the_layer(bench, tmp_path):
    tifffile.imwrite(
        tmp_path / "a.ome.tif", np.stack([bench.image] * 6), metadata={"axes": "ZYX", "PhysicalSizeX": 0.5}
    )
    (layer,) = bench.viewer.open(tmp_path / "a.ome.tif", plugin="napari-potts")
    bench.run(preset="fast")
    assert "no z step" in bench.status
    layer.scale = (2, 0.5, 0.5)
    assert bench.form.request().stack.measured_spacing == (2, 0.5, 0.5)


@needs_data
@pytest.mark.parametrize("name", ["xyz*.czi", "10T*.czi", "Well*.czi", "cluster.nd2", "toxo.dv", "Leica*.lif"])
def test_vendor_files_are_read_as_on_the_command_line(bench, name):
    (path,) = (DATA / "vendor").glob(name)
    bench.form.image.value = bench.viewer.open(path, plugin="napari-potts")[-1]
    ours, expected = bench.form.request().job().stack, read_stacks(path)[-1].configured(None, None)
    frame = (1,) * len(expected.frame_shape)
    assert ours.measured == expected.measured
    np.testing.assert_array_equal(ours.load(frame)[0], expected.load(frame)[-1])
    assert (ours.measured_spacing, ours.channel(ours.channels[0])) == (
        expected.spacing,
        expected.metadata.channels[-1],
    )
    assert (ours.metadata.objective, ours.metadata.time_step) == (
        expected.metadata.objective,
        expected.metadata.time_step,
    )
    assert (ours.times(frame), ours.position_name(frame)) == (expected.times(frame), expected.position_name(frame))


def test_a_guessed_value_is_marked_as_a_guess_before_the_run(bench, tmp_path):
    facts = {"PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1, "Channel": {"EmissionWavelength": [600]}}
    tifffile.imwrite(tmp_path / "a.ome.tif", bench.image.astype("f4"), metadata=facts)
    bench.viewer.open(tmp_path / "a.ome.tif", plugin="napari-potts")
    bench.set(operator="confocal")
    bench.wait()
    hints = [bench.form.fields[name].widget.native.placeholderText() for name in ("wavelength", "pinhole")]
    assert hints == ["600", "a guess: 1"]


def test_shapes_are_a_mask_for_the_run_the_script_and_saved_settings(bench, tmp_path):
    bench.add(scale=(2, 2))
    box = np.array([[64, 64], [64, 128], [128, 128], [128, 64]])
    bench.form.mask.value = bench.viewer.add_shapes([box, box - 64], shape_type=["ellipse", "rectangle"])
    labels = bench.run()
    assert f1(np.searchsorted([1, 5], bench.truth, "right") * np.isin(bench.truth, (1, 5)), labels, 0.7) == 1
    bench.run("copy")
    names = {}
    exec(QApplication.clipboard().text(), names)
    np.testing.assert_array_equal(names["labels"], labels)
    bench.answer("save", tmp_path / "s.json")
    assert tifffile.imread(tmp_path / "s_mask.ome.tif").sum() == pytest.approx(33**2 + np.pi * 16**2, rel=0.02)
