import csv
import os
import signal
import threading
import time

import numpy as np
import pytest
import tifffile
from helpers import ball, blur, f1, noisy, spotted_cells
from skimage import measure

from napari_potts.cli import main
from napari_potts.io.read import read_stacks
from napari_potts.samples import sharp_cells

IMAGE = noisy(blur(sharp_cells(300)[0], 2)).astype(np.float32)


def solve(folder, data, *flags, out="out"):
    np.save(folder / "a.npy", data)
    assert main(["run", str(folder / "a.npy"), "-o", str(folder / out), "--quiet", *flags]) == 0
    labels, image = (read_stacks(next((folder / out).glob(f"a_{kind}.*")))[0] for kind in ("labels", "image"))
    with (folder / out / "a_measurements.csv").open() as file:
        return labels.data[...], image.data[...], list(csv.DictReader(file))


def test_tiles_give_the_objects_of_the_whole(tmp_path):
    whole, whole_image, _ = solve(tmp_path, IMAGE, "--sigma", "2", out="whole")
    labels, image, table = solve(tmp_path, IMAGE, "--sigma", "2", "--tile", "64", "--spacing", "0.5")
    assert f1(whole, labels, 0.8) >= 0.98
    assert np.abs(image - whole_image).mean() < 0.005
    assert read_stacks(tmp_path / "out/a_labels.ome.zarr")[0].spacing == (0.5, 0.5)
    expected = measure.regionprops_table(labels, IMAGE, ("label", "area", "centroid", "intensity_mean"), spacing=0.5)
    columns = [
        [float(row[name]) for row in table] for name in ("label", "size", "centroid_y", "centroid_x", "raw_mean_0")
    ]
    np.testing.assert_allclose(columns, list(expected.values()), rtol=1e-5)


def test_tiles_filter_whole_objects_and_share_polarity_and_padding(tmp_path):
    data = np.pad(2 - IMAGE[:200, :200], ((0, 0), (0, 130)))
    flags = "--sigma", "2", "--polarity", "auto", "--no-keep-border", "--min-size", "200", "--max-size", "700"
    whole = solve(tmp_path, data, *flags, out="whole")[0]
    labels, _, table = solve(tmp_path, data, *flags, "--tile", "64")
    assert whole.max() > 5
    assert f1(whole, labels, 0.8) >= 0.95
    assert all(200 <= float(row["size"]) <= 700 and row["touches_border"] == "False" for row in table)


def test_segments_are_joined_across_seams_in_a_volume_with_channels(tmp_path):
    solid = ball((40, 70, 70), (30, 33, 35), 9) | ball((40, 70, 70), (10, 60, 10), 6)
    data = noisy(np.stack([solid, 5.0 * ~solid]), 0.05)
    labels, image, table = solve(tmp_path, data, "--axes", "CZYX", "--tile", "32", "--output", "segments")
    assert len(table) == 3
    np.testing.assert_array_equal(labels != labels[0, 0, 0], solid)
    assert [len(np.unique(channel)) for channel in image] == [3, 3]


def test_an_object_larger_than_a_tile_and_an_empty_tile(tmp_path):
    solid = ball((200, 420), (100, 100), 70)
    data = np.where(np.arange(420) < 250, noisy(solid * 1.0), np.nan)
    labels = solve(tmp_path, data[None, None], "--tile", "64", "--axes", "TZYX")[0]
    assert f1(solid * 1, labels[0, 0], 0.97) == 1


def test_an_image_over_the_memory_limit_is_tiled_or_refused(tmp_path, capsys):
    big = np.tile(IMAGE, (4, 4))
    solve(tmp_path, big, "--memory", "0.5", "--preset", "fast")
    levels = tmp_path / "out/a_image.ome.zarr"
    assert sorted(path.name for path in levels.iterdir() if path.is_dir()) == ["0", "1"]
    assert (
        main(["run", str(tmp_path / "a.npy"), "-o", str(tmp_path / "no"), "--memory", "0.5", "--operator", "radon"])
        == 1
    )
    assert "GB of memory" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore")
def test_a_cluster_that_loses_a_worker_gives_the_local_results(tmp_path):
    distributed = pytest.importorskip("distributed")
    plane = IMAGE[:176, :176]
    flags, series = ("--sigma", "2", "--tile", "128", "--axes", "TYX"), np.stack([plane, plane.T])
    local = solve(tmp_path, series, *flags, out="local")
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        victim, killed = cluster.workers[0].pid, []

        def kill_mid_run():
            deadline = time.monotonic() + 60
            while len(list(tmp_path.glob("out/.*/solved*"))) < 3 and time.monotonic() < deadline:
                time.sleep(0.005)
            os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))
            killed.append(not (tmp_path / "out/a_settings.json").exists())

        killer = threading.Thread(target=kill_mid_run, daemon=True)
        killer.start()
        remote = solve(tmp_path, series, *flags, "--scheduler", cluster.scheduler_address)
        killer.join()
        solve(tmp_path, plane, "--scheduler", cluster.scheduler_address, out="untiled")
    assert killed == [True]
    np.testing.assert_array_equal(remote[0], local[0])
    np.testing.assert_array_equal(remote[1], local[1])
    assert remote[2] == local[2]
    np.testing.assert_array_equal(
        tifffile.imread(tmp_path / "untiled/a_labels.ome.tif"), solve(tmp_path, plane, out="plain")[0]
    )


@pytest.mark.parametrize("depth", [0.01, 7])
@pytest.mark.parametrize(
    "flags",
    [
        ["--sigma", "2", "--output", "segments"],
        ["--sigma", "2"],
        ["--motion-length", "5", "--motion-angle", "30", "--output", "segments"],
        ["--no-normalize", "--output", "segments"],
        ["--motion-length", "5", "--output", "segments"],
        ["--wavelength", "900", "--output", "segments"],
    ],
    ids=" ".join,
)
def test_a_stack_of_one_slice_gives_the_results_of_its_plane(tmp_path, flags, depth):
    plane = IMAGE[:100, :129]  # the last tiles are one pixel wide
    flags = [*flags, "--tile", "64", "--preset", "fast"]
    labels, image, _ = solve(tmp_path, plane, *flags, "--spacing", "0.3,0.2", out="plane")
    stack_labels, stack_image, _ = solve(
        tmp_path, plane[None], *flags, "--axes", "ZYX", "--spacing", f"{depth},0.3,0.2"
    )
    assert labels.max() > 1
    np.testing.assert_array_equal(stack_labels, labels[None])
    np.testing.assert_array_equal(stack_image, image[None])


def test_a_stack_of_one_row_gives_the_segments_of_its_plane(tmp_path):
    plane = IMAGE[:100, :100]
    flags = "--sigma", "2", "--tile", "64", "--preset", "fast", "--output", "segments"
    labels, image, _ = solve(tmp_path, plane, *flags, "--spacing", "0.3,0.2", out="plane")
    stack_labels, stack_image, _ = solve(tmp_path, plane[:, None], *flags, "--axes", "ZYX", "--spacing", "0.3,7,0.2")
    np.testing.assert_array_equal(stack_labels, labels[:, None])
    np.testing.assert_array_equal(stack_image, image[:, None])


def test_a_blank_image_has_no_objects(tmp_path):
    labels, _, table = solve(tmp_path, np.ones((70, 70)), "--tile", "64")
    assert not labels.any()
    assert table == []


@pytest.mark.parametrize("flags", [(), ("--tile", "128")])
def test_another_hypothesis_is_named_in_the_summary(tmp_path, capsys, flags):
    solve(tmp_path, spotted_cells()[0], *flags)
    assert "For those, set diameter=" in capsys.readouterr().err
    assert "For those, set diameter=" in (tmp_path / "out/overview/summary.csv").read_text("utf-8")
