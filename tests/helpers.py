"""Test images, and reference computations that share no code with the package."""

import os
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

AXIS, DIAGONAL = 2**0.5 - 1, 1 - 0.5**0.5
WEIGHTS = {(0, 1): AXIS, (1, 0): AXIS, (1, 1): DIAGONAL, (1, -1): DIAGONAL}
ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("NAPARI_POTTS_DATA", ROOT.parent / "shared" / "data")).resolve()
needs_data = pytest.mark.skipif(
    "NAPARI_POTTS_DATA" not in os.environ and not DATA.is_dir(),
    reason="the public images are absent; set NAPARI_POTTS_DATA",
)


def blur(image, sigma):
    return ndimage.gaussian_filter(np.asarray(image, float), sigma, truncate=3)


def noisy(image, level=0.03, seed=0):
    return image + np.random.default_rng(seed).normal(0, level, np.shape(image))


def ball(shape, centre, radius, spacing=1.0):
    offsets = (np.moveaxis(np.indices(shape), 0, -1) - centre) * spacing
    return (offsets**2).sum(axis=-1) <= radius**2


def discs(side=96, pitch=32, radius=9):
    """A grid of discs of different brightness on a dim background, and their labels."""
    labels = np.zeros((side, side), int)
    for number, centre in enumerate(np.ndindex(side // pitch, side // pitch), 1):
        labels[ball(labels.shape, (np.array(centre) + 0.5) * pitch, radius)] = number
    return np.where(labels > 0, 0.5 + 0.05 * (labels * 7 % 10), 0.1), labels


def pairs(image, step):
    first = tuple(slice(max(-a, 0), n - max(a, 0)) for a, n in zip(step, image.shape, strict=False))
    second = tuple(slice(max(a, 0), n - max(-a, 0)) for a, n in zip(step, image.shape, strict=False))
    return image[first], image[second]


def jumps(image, weights=WEIGHTS):
    """Σ ω·‖∇u‖₀; a further axis holds channels."""
    ndim = len(next(iter(weights)))
    image = image if image.ndim > ndim else image[..., None]
    return sum(weight * np.not_equal(*pairs(image, step)).any(axis=-1).sum() for step, weight in weights.items())


def energy(image, data, gamma, forward=lambda x: x, weights=1):
    return (weights * (forward(image) - data) ** 2).sum() + gamma * jumps(image)


def optimal_line(line, gamma):
    """The plain quadratic dynamic program on (samples, channels): the least energy and a minimiser."""
    best, images = [-gamma], [np.empty((0, line.shape[1]))]
    for stop in range(1, len(line) + 1):
        costs = [best[k] + gamma + ((line[k:stop] - line[k:stop].mean(axis=0)) ** 2).sum() for k in range(stop)]
        start = int(np.argmin(costs))
        best.append(costs[start])
        images.append(np.vstack([images[start], np.tile(line[start:stop].mean(axis=0), (stop - start, 1))]))
    return best[-1], images[-1]


def lines(shape, step):
    """Index tuples of all lines of the lattice in one direction."""
    for start in np.ndindex(shape):
        points = np.array(start) + np.arange(-1, max(shape))[:, None] * step
        inside = ((points >= 0) & (points < shape)).all(axis=1)
        if not inside[0]:
            yield tuple(points[inside].T)


def dense(function, shape):
    return np.stack([np.ravel(function(unit.reshape(shape))) for unit in np.eye(int(np.prod(shape)))], axis=1)


def f1(truth, found, level=0.5):
    overlap = np.zeros((truth.max() + 1, found.max() + 1))
    np.add.at(overlap, (truth, found), 1)
    iou = (overlap / (overlap.sum(0) + overlap.sum(1)[:, None] - overlap).clip(1))[1:, 1:]
    return 2 * (iou > level).sum() / sum(iou.shape)


def assert_same_analysis(found, expected):
    """Its settings, labels, table, segments, restored image and corrections."""
    assert (found.job.recipe, found.frames) == (expected.job.recipe, expected.frames)
    np.testing.assert_array_equal(found.labels, expected.labels)
    assert list(found.table) == list(expected.table)
    for name, column in expected.table.items():
        if name.startswith("restored"):  # it is saved as float32
            np.testing.assert_allclose(found.table[name], column, rtol=1e-5, atol=1e-6)
        else:
            np.testing.assert_array_equal(found.table[name], column, name)
    for frame in expected.frames:
        own, other = (each.results[frame].solved for each in (found, expected))
        np.testing.assert_allclose(own.restored, other.restored, rtol=1e-5, atol=1e-6)
        pairs = np.unique([own.segments.ravel(), other.segments.ravel()], axis=1)
        assert pairs.shape[1] == len(np.unique(own.segments)) == len(np.unique(other.segments))
        np.testing.assert_equal(found.corrections(frame), expected.corrections(frame))


def spotted_cells():
    """Four cells with nine spots each: the image, the cells' labels and the spots'."""
    cells = discs(160, 80, 32)[1]
    spots = np.zeros_like(cells)
    for number, place in enumerate(np.ndindex(2, 2, 3, 3), 1):
        spots[ball(cells.shape, 80 * np.array(place[:2]) + 24 + 16 * np.array(place[2:]), 3.5)] = number
    return noisy(0.5 * (cells > 0) + 0.5 * (spots > 0), 0.02), cells, spots
