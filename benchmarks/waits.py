"""What a user waits for round the solver, each beside a peer. Run it alone."""

import os
import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial

import numpy as np
import tifffile
from baselines import classical_pipeline, richardson_lucy_stack
from common import blur, heading, labelled_images, noisy, options, row, timed

import napari_potts as potts
from napari_potts.samples import WIDEFIELD_OPTICS, widefield_nuclei

TURNS = 3  # each times both sides, since a shared machine drifts
FOLDER_IMAGES = 48
STACK = 41, 128, 128
FIRST_JOB = """
import napari_potts as potts
from napari_potts.samples import sharp_cells
lens = potts.GaussianBlur(2)
potts.find_objects(potts.solve(lens.forward(sharp_cells(256)[0]), operator=lens))
"""
given = options(__doc__, needs_data=True)


def compare(job, ours, peer_name, peer):
    seconds = np.array([[timed(call, 1)[1] for call in (ours, peer)] for _ in range(TURNS)])
    row(job, f"{np.median(seconds[:, 0]):.2g}", peer_name, f"{np.median(seconds[:, 0] / seconds[:, 1]):.2g}")


def in_new_process(code):
    """With no compiled kernels."""
    with tempfile.TemporaryDirectory() as cache:
        subprocess.check_call([sys.executable, "-c", code], env=os.environ | {"NUMBA_CACHE_DIR": cache})


def first_result():
    napari = partial(in_new_process, "import napari.components as parts; parts.ViewerModel()")
    compare("the first result after installing", partial(in_new_process, FIRST_JOB), "importing napari", napari)


def real_nuclei(side):
    """Fields of cultured nuclei side by side, under σ = 3 and with noise."""
    fields = [image[:512, :512] for image, _ in labelled_images(given.data / "laboratories/u2os")]
    fields = [(field - field.min()) / (np.percentile(field, 99.8) - field.min()) for field in fields]
    mosaic = np.block([fields[:2], fields[2:]])
    return noisy(blur(np.pad(mosaic, (0, side - 1024), "symmetric"), 3), 0.05)


def to_table(image, sigma):
    result = potts.solve(image, operator=potts.GaussianBlur(sigma))
    potts.measure(result, potts.find_objects(result))
    return result


def large_image():
    image = real_nuclei(2048)
    ours = partial(to_table, image, 3)
    classical = partial(classical_pipeline, image, 3)
    compare("2048² of real nuclei under σ = 3, to a table", ours, "Richardson–Lucy, Otsu and a watershed", classical)
    again = partial(potts.find_objects, ours(), sensitivity=0.6)
    compare("another sensitivity on that", again, "one Gaussian filter", partial(blur, image, 3))


def volumes():
    real = np.tile(tifffile.imread(given.data / "stacks/cells3d2ch.tiff")[1], (1, 3, 3)).astype(np.float32)
    ours = partial(potts.solve, real, operator=potts.GaussianBlur((1.5, 1, 1)))
    peer = partial(richardson_lucy_stack, real, blur(np.pad([[[1.0]]], 6), (1.5, 1, 1)), 30)
    compare("60 × 198 × 255 of real nuclei under σ = 1.5, 1, 1", ours, "30 Richardson–Lucy steps", peer)

    stack, truth = widefield_nuclei(STACK)
    volume = noisy(blur(0.1 + np.tile(truth > 0, (1, 2, 2)), 1.5), 0.1)
    ours = partial(potts.solve, volume, operator=potts.GaussianBlur(1.5))
    peer = partial(richardson_lucy_stack, volume, blur(np.pad([[[1.0]]], 6), 1.5), 30)
    compare("41 × 256² of generated nuclei under σ = 1.5", ours, "30 Richardson–Lucy steps", peer)

    psf = potts.theoretical_psf(**WIDEFIELD_OPTICS, shape=STACK)

    def widefield():
        potts.solve(stack, operator=potts.Convolution(psf, border="empty"))

    peer = partial(richardson_lucy_stack, stack, psf, 100)
    compare("41 × 128² of generated nuclei, widefield", widefield, "100 Richardson–Lucy steps", peer)
    tracemalloc.start()
    widefield()
    print(f"\nWith a PSF of {psf.shape}, the peak is {tracemalloc.get_traced_memory()[1] // stack.size} bytes a voxel.")
    tracemalloc.stop()


def on_threads(threads, call):
    os.environ["NAPARI_POTTS_THREADS"] = str(threads)
    return timed(call, 1)[1]


def serial_share(job, call, turns):
    """By Amdahl's law, from the time on one thread and on two."""
    one, two = np.median([[on_threads(1, call), on_threads(2, call)] for _ in range(turns)], axis=0)
    share = max(2 * two / one - 1, 0)
    predictions = (f"{1 / (share + (1 - share) / cores):.1f}×" for cores in (8, 16))
    row(job, f"{one / two:.2f}×", f"{share:.0%}", *predictions)


def serial_shares():
    heading("job", "two threads against one", "serial share", "predicted for 8 cores", "for 16")
    image = real_nuclei(1024)
    serial_share("1024², to a table", partial(to_table, image, 3), 2 * TURNS + 1)
    volume = np.tile(tifffile.imread(given.data / "stacks/cells3d2ch.tiff")[1], (1, 2, 2)).astype(np.float32)
    serial_share("60 × 132 × 170, to a table", partial(to_table, volume, (1.5, 1, 1)), TURNS)
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as out:
        for number in range(FOLDER_IMAGES):
            tifffile.imwrite(f"{folder}/{number}.tif", noisy(image[:512, -512:], 0.01, number).astype(np.float32))
        flags = ["run", folder, "-o", out, "--sigma", "3", "--overwrite", "--quiet"]
        command = partial(subprocess.check_call, [sys.executable, "-m", "napari_potts", *flags])
        serial_share(f"the command on {FOLDER_IMAGES} images of 512²", command, 1)


heading("job", "seconds", "peer", "time / peer's")
first_result()
large_image()
volumes()
serial_shares()
