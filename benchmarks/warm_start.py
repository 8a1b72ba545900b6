"""Another γ from an earlier result, against the same from nothing. Both use the preset `fast`."""

import warnings
from functools import partial

import numpy as np
from common import blur, heading, labelled_images, noisy, options, row, timed
from skimage import data

import napari_potts as potts

FACTORS = 0.25, 0.5, 0.7, 1.4, 2, 3  # on the first result's γ

given = options(__doc__, needs_data=True)
warnings.simplefilter("ignore")
nuclei = [image / np.percentile(image, 99.8) for image, _ in labelled_images(given.data / "nuclei")[:4]]
sets = {
    "nuclei that we blurred, σ = 3": ([noisy(blur(image, 3), 0.05) for image in nuclei], potts.GaussianBlur(3)),
    "the same nuclei as recorded": (nuclei, None),
    "photographs": ([data.camera(), data.coins(), data.moon()], None),
}
heading("time, and energy", *(f"{factor} γ" for factor in FACTORS))
for name, (images, operator) in sets.items():
    ratios = []
    for image in images:
        first = potts.solve(image, operator=operator)
        for factor in FACTORS:
            solve = partial(potts.solve, image, factor * first.gamma, operator=operator, preset="fast")
            (warm, warm_time), (cold, cold_time) = timed(partial(solve, init=first)), timed(solve)
            ratios.append((warm_time / cold_time, warm.energy / cold.energy))
    means = np.reshape(ratios, (len(images), len(FACTORS), 2)).mean(axis=0)
    row(name, *(f"{time:.2f}, {energy:.3f}" for time, energy in means))
