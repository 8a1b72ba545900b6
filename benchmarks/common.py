"""Images, scores and timing for the benchmarks. Nothing here uses the package."""

import argparse
import time
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage, sparse
from skimage import restoration

AXIS, DIAGONAL = 2**0.5 - 1, 1 - 0.5**0.5
WEIGHTS = {(0, 1): AXIS, (1, 0): AXIS, (1, 1): DIAGONAL, (1, -1): DIAGONAL}


def options(description, needs_data=False, switches=None):
    parser = argparse.ArgumentParser(description=description)
    if needs_data:
        parser.add_argument("data", type=Path, help="a folder of sets, each with images/ and masks/")
    for flag, meaning in (switches or {}).items():
        parser.add_argument(flag, action="store_true", help=meaning)
    parser.add_argument("-o", "--out", type=Path, default=Path("results"), help="where figures go")
    parsed = parser.parse_args()
    parsed.out.mkdir(parents=True, exist_ok=True)
    return parsed


def labelled_images(folder):
    """Pairs of an image and its outlines."""
    paths = sorted((folder / "images").glob("*.tif"))
    return [(tifffile.imread(path), tifffile.imread(folder / "masks" / path.name)) for path in paths]


def heading(*names):
    print("\n| " + " | ".join(names) + " |\n|" + "---|" * len(names))


def row(*cells):
    print(
        "| " + " | ".join(f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


def timed(call, repeats=3):
    """The result and the shortest time."""
    shortest = np.inf
    for _ in range(repeats):
        start = time.perf_counter()
        result = call()
        shortest = min(shortest, time.perf_counter() - start)
    return result, shortest


def blur(image, sigma):
    return ndimage.gaussian_filter(np.asarray(image, float), sigma, truncate=3)


def noisy(image, level, seed=0):
    return np.random.default_rng(seed).normal(image, level)


def links(shape):
    """The two ends of each link of the 8-neighbourhood, as flat indices, and its weight."""
    index = np.pad(np.arange(shape[0] * shape[1]).reshape(shape[:2]), 1, constant_values=-1)
    ends = [np.stack([index, np.roll(index, (-dy, -dx), (0, 1))], -1).reshape(-1, 2) for dy, dx in WEIGHTS]
    ends = [pairs[pairs.min(axis=1) >= 0] for pairs in ends]
    return np.concatenate(ends), np.repeat(list(WEIGHTS.values()), list(map(len, ends)))


def energy(image, data, gamma, forward=lambda x: x):
    ends, weights = links(image.shape)
    values = image.reshape(image.shape[0] * image.shape[1], -1)
    return float(
        ((forward(image) - data) ** 2).sum() + gamma * weights[(values[ends[:, 0]] != values[ends[:, 1]]).any(1)].sum()
    )


def flattened(data, guide, tolerance=1e-3):
    """The data's mean on each region where a peer's result is flat, which can only lower the peer's energy."""
    ends, size = links(data.shape)[0], data.shape[0] * data.shape[1]
    flat = guide.reshape(size, -1).astype(float)
    a, b = ends[np.abs(flat[ends[:, 0]] - flat[ends[:, 1]]).max(axis=1) < tolerance].T
    labels = sparse.csgraph.connected_components(
        sparse.coo_array((np.ones(len(a)), (a, b)), (size, size)), directed=False
    )[1]
    means = [np.bincount(labels, channel) / np.bincount(labels) for channel in data.reshape(size, -1).T]
    return np.transpose(means)[labels].reshape(data.shape)


def richardson_lucy(data, sigma, steps):
    radius = int(3 * sigma + 0.5)
    margin = 2 * radius + 2
    padded = np.pad(np.maximum(data, 1e-6), margin, "reflect")
    return restoration.richardson_lucy(padded, blur(np.pad([[1.0]], radius), sigma), steps, clip=False)[
        margin:-margin, margin:-margin
    ]


def f1(truth, found, level):
    """The share of objects, on both sides, that have a partner with an intersection over union above `level`."""
    truth, found = truth.ravel().astype(int), found.ravel().astype(int)
    overlap = sparse.coo_array((np.ones(truth.size), (truth, found))).tocsr().tocoo()
    sizes = np.bincount(truth), np.bincount(found)
    iou = overlap.data / (sizes[0][overlap.row] + sizes[1][overlap.col] - overlap.data)
    matches = np.count_nonzero((iou > level) & (overlap.row > 0) & (overlap.col > 0))
    return 2 * matches / sum(np.count_nonzero(each[1:]) for each in sizes)
