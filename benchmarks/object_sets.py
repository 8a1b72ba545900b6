"""The images on which the object finder is fitted and scored: public sets with outlines, and generated ones."""

from typing import NamedTuple

import numpy as np
from common import blur, labelled_images, noisy
from scipy import ndimage

import napari_potts as potts

#: What a user would know about each public set.
PUBLIC_SETS = {
    "nuclei": {},
    "laboratories/u2os": {},
    "laboratories/tumour": {},
    "laboratories/large": {},
    "laboratories/embryo": {"spacing": (1.75, 0.8, 0.8)},
    "laboratories/ovule": {"spacing": (0.284, 0.127, 0.127)},
    "laboratories/stained": {"channel_axis": -1},
    "laboratories/defocused": {},
    "laboratories/bacteria": {},
    "tissue/confocal": {},
    "tissue/widefield": {},
    "tissue/polyp": {},
}
SHAPE = 256, 256
GENERATED_IMAGES = 6  # of each kind


class Case(NamedTuple):
    """An image, its true objects, and the keywords of `solve`. Sets from one `source` are left out together."""

    name: str
    source: str
    image: np.ndarray
    truth: np.ndarray
    facts: dict

    @property
    def is_dark(self):
        return self.name in ("stained", "bacteria")


def all_cases(folder):
    """The public sets in `folder`, spoiled copies of the first of them, and the generated sets."""
    for path, facts in PUBLIC_SETS.items():
        name = path.rpartition("/")[2]
        for image, truth in labelled_images(folder / path):
            if name == "defocused":
                facts = {"operator": potts.GaussianBlur(potts.estimate_blur(image))}
            yield Case(name, name, image, truth, facts)
    yield from _spoiled_nuclei(labelled_images(folder / "nuclei"))
    for make in (rods, uneven, spots, blank):
        for seed in range(GENERATED_IMAGES):
            yield Case(make.__name__, make.__name__, *make(np.random.default_rng(seed)))


def _spoiled_nuclei(pairs):
    for seed, (image, truth) in enumerate(pairs):
        image = image / np.percentile(image, 99.8)
        rng = np.random.default_rng(seed)
        yield Case("blurred", "nuclei", noisy(blur(image, 3), 0.05, seed), truth, {"operator": potts.GaussianBlur(3)})
        if seed % 3 == 1:
            yield Case("hazy", "nuclei", image + 1.5 * _glow(image.shape, rng), truth, {})
        if seed % 3 == 2:
            yield Case("three photons", "nuclei", rng.poisson(3 * image + 0.1).astype(np.uint16), truth, {})


def _glow(shape, rng):
    """A wide, soft patch of light with a peak of 1."""
    y, x = np.indices(shape) / np.reshape(shape, (2, 1, 1))
    centre = rng.uniform(0.3, 0.7, 2)
    return np.exp(-((y - centre[0]) ** 2 + (x - centre[1]) ** 2) / rng.uniform(0.04, 0.15))


def _capsules(rng, radius, length, tries, gap):
    """Labels of rods with round ends, which keep a gap of so many pixels. A length of 0 gives discs."""
    labels = np.zeros(SHAPE, np.int32)
    y, x = np.indices(SHAPE)
    trend = rng.uniform(0, np.pi)
    for _ in range(tries):
        row, column = rng.uniform(0, SHAPE)
        angle = rng.normal(trend, 0.5)
        along = (y - row) * np.sin(angle) + (x - column) * np.cos(angle)
        across = (y - row) * np.cos(angle) - (x - column) * np.sin(angle)
        beyond_axis = (abs(along) - length / 2 * rng.uniform(0.7, 1.3)).clip(0)
        outside = np.hypot(beyond_axis, across) - radius * rng.uniform(0.9, 1.1)
        if not labels[outside < gap].any():
            labels[outside < 0] = labels.max() + 1
    return labels


def _texture(rng, strength):
    field = blur(rng.normal(size=SHAPE), 2)
    return np.exp(strength * field / field.std())


def _photographed(rng, labels, heights, sigma=1):
    """Textured objects so many photons above a background of 100."""
    light = np.append(0, heights)[labels] * _texture(rng, 0.12)
    return rng.poisson(100 + blur(light, sigma))


def rods(rng):
    """Bacteria or long nuclei, three to seven times as long as wide, of which many touch."""
    radius = rng.uniform(3, 6)
    labels = _capsules(rng, radius, radius * rng.uniform(4, 12), tries=500, gap=0.5)
    return _photographed(rng, labels, rng.uniform(200, 300, labels.max())), labels, {}


def uneven(rng):
    """Round nuclei of which up to a half are 5 to 20 times as bright as the others."""
    labels = _capsules(rng, rng.uniform(6, 12), 0, tries=80, gap=4)
    is_bright = rng.random(labels.max()) < rng.uniform(0.05, 0.5)
    heights = rng.uniform(150, 250, labels.max()) * np.where(is_bright, rng.uniform(5, 20), 1)
    return _photographed(rng, labels, heights), labels, {}


def spots(rng):
    """Spots hardly wider than the blur, of very different brightness, on cells."""
    cells = _capsules(rng, 22, 10, tries=200, gap=0)
    labels = _capsules(rng, 2, 0, tries=300, gap=4)
    is_on_cell = ndimage.minimum(cells, labels, np.arange(labels.max() + 1)) > 0
    labels = np.unique(labels * is_on_cell[labels], return_inverse=True)[1]
    light = np.append(0, rng.uniform(20, 60, cells.max()))[cells] * _texture(rng, 0.12)
    light += np.append(0, np.exp(rng.uniform(np.log(25), np.log(250), labels.max())))[labels]
    return rng.poisson(5 + blur(light, 1.2)), labels, {"operator": potts.GaussianBlur(1.2)}


def blank(rng):
    """An empty well, with a camera's noise in pixels, rows and columns, and uneven light."""
    rows = rng.normal(0, rng.uniform(0, 1.5), (SHAPE[0], 1))
    columns = rng.normal(0, rng.uniform(1, 4), SHAPE[1])
    light = 100 + rng.choice([0, 30]) * _glow(SHAPE, rng)
    return rng.normal(light + rows + columns, 3), np.zeros(SHAPE, np.int32), {}
