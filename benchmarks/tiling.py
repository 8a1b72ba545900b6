"""The command line on large inputs: tiles against the whole, the memory for 16384², and a batch."""

import os
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import tifffile
import zarr
from common import blur, f1, heading, noisy, options, row, timed

import napari_potts as potts
from napari_potts.samples import sharp_cells

options(__doc__)
POLL_SECONDS = 0.05


def run(source, folder, *flags):
    """Seconds, and the peak memory in GB of the command and its further processes together."""
    start, peak = time.perf_counter(), 0
    arguments = "run", source, "-o", folder, "--sigma", "3", "--quiet", *flags
    command = psutil.Popen([sys.executable, "-m", "napari_potts", *arguments])
    while command.poll() is None:
        with suppress(psutil.NoSuchProcess):
            peak = max(peak, sum(each.memory_info().rss for each in (command, *command.children())))
        time.sleep(POLL_SECONDS)
    assert command.returncode == 0
    return time.perf_counter() - start, peak / 1e9


def cells(side, seed=0):
    return (1000 * noisy(blur(sharp_cells(side, seed)[0], 3), 0.05, seed) + 300).astype(np.uint16)


with tempfile.TemporaryDirectory() as name:
    os.chdir(name)
    field = cells(2048)
    tifffile.imwrite("field.tif", field)
    heading("run", "seconds", "peak GB", "check")
    row("2048², whole", *run("field.tif", "whole"), "")
    seconds, peak = run("field.tif", "tiled", "--tile", "512")
    whole, tiled = tifffile.imread("whole/field_labels.ome.tif"), zarr.open("tiled/field_labels.ome.zarr/0")[...]
    row(
        "2048², 16 tiles",
        seconds,
        peak,
        f"F1 against the whole {f1(whole, tiled, 0.5):.3f}, at IoU 0.75 {f1(whole, tiled, 0.75):.3f}",
    )

    Path("night").mkdir()
    images = [cells(512, seed) for seed in range(24)]
    for number, image in enumerate(images):
        tifffile.imwrite(f"night/{number}.tif", image)
    loop = timed(
        lambda: [potts.find_objects(potts.solve(image, operator=potts.GaussianBlur(3))) for image in images], 1
    )[1]
    seconds, peak = run("night", "batch")
    row("24 files of 512²", seconds, peak, f"{seconds / loop:.2f} of the time of a Python loop without files")

    tifffile.imwrite("slide.tif", (field for _ in range(64)), shape=(16384, 16384), dtype=np.uint16, tile=field.shape)
    seconds, peak = run("slide.tif", "slide", "--memory", "2", "--tile", "2048")
    row(
        "16384², tiles of 2048",
        seconds,
        peak,
        f"{Path('slide/slide_measurements.csv').read_text().count(chr(10)) - 1} objects",
    )
