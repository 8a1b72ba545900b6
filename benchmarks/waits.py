"""What a user waits for round the solver, each beside a peer. Run it alone."""

import os
import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial

import numpy as np
from baselines import classical_pipeline, richardson_lucy_stack
from common import blur, heading, noisy, options, row, timed

import napari_potts as potts
from napari_potts.samples import WIDEFIELD_OPTICS, sharp_cells, widefield_nuclei

TURNS = 3  # each times both sides, since a shared machine drifts
STACK = 41, 128, 128
FIRST_JOB = """
import napari_potts as potts
from napari_potts.samples import sharp_cells
lens = potts.GaussianBlur(2)
potts.find_objects(potts.solve(lens.forward(sharp_cells(256)[0]), operator=lens))
"""
options(__doc__)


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


def large_image():
    image = noisy(blur(sharp_cells(2048)[0], 3), 0.05)
    results = []

    def to_table():
        results[:] = [potts.solve(image, operator=potts.GaussianBlur(3))]
        potts.measure(results[0], potts.find_objects(results[0]))

    classical = partial(classical_pipeline, image, 3)
    compare("2048² under σ = 3, to a table", to_table, "Richardson–Lucy, Otsu and a watershed", classical)
    again = partial(potts.find_objects, results[0], sensitivity=0.6)
    compare("another sensitivity on that", again, "one Gaussian filter", partial(blur, image, 3))


def volumes():
    stack, truth = widefield_nuclei(STACK)
    volume = noisy(blur(0.1 + np.tile(truth > 0, (1, 2, 2)), 1.5), 0.1)
    ours = partial(potts.solve, volume, operator=potts.GaussianBlur(1.5))
    peer = partial(richardson_lucy_stack, volume, blur(np.pad([[[1.0]]], 6), 1.5), 30)
    compare("41 × 256² under σ = 1.5", ours, "30 Richardson–Lucy steps", peer)

    psf = potts.theoretical_psf(**WIDEFIELD_OPTICS, shape=STACK)

    def widefield():
        potts.solve(stack, operator=potts.Convolution(psf, border="empty"))

    peer = partial(richardson_lucy_stack, stack, psf, 100)
    compare("41 × 128², widefield", widefield, "100 Richardson–Lucy steps", peer)
    tracemalloc.start()
    widefield()
    print(f"\nWith a PSF of {psf.shape}, the peak is {tracemalloc.get_traced_memory()[1] // stack.size} bytes a voxel.")


heading("job", "seconds", "peer", "time / peer's")
first_result()
large_image()
volumes()
