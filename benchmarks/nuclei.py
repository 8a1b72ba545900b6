"""Object F1 on real nuclei under added blur and noise, beside Richardson-Lucy, Otsu and a watershed.

It also draws the six worst images into nuclei.png: the data set's outlines in yellow, ours in blue.
"""

import matplotlib.pyplot as plt
import numpy as np
import tifffile
from baselines import classical_pipeline
from common import blur, f1, heading, noisy, options, richardson_lucy, row
from skimage import segmentation

import napari_potts as potts

given = options(__doc__, needs_data=True)
paths = sorted((given.data / "nuclei" / "images").glob("*.tif"))


def draw(cases):
    figure, axes = plt.subplots(2, 3, figsize=(15, 10), layout="constrained")
    for panel, (score, name, image, truth, found) in zip(
        axes.flat, sorted(cases, key=lambda case: case[0]), strict=False
    ):
        panel.imshow(image, cmap="gray")
        for labels, colours in ((truth, "autumn_r"), (found, "winter")):
            panel.imshow(np.ma.masked_equal(segmentation.find_boundaries(labels, mode="inner"), False), cmap=colours)
        panel.set_title(f"{name}: F1 {score:.2f}")
    figure.savefig(given.out / "nuclei.png", dpi=90)


shares = []
heading("σ", "F1 at IoU 0.5", "baseline", "F1 at IoU 0.75", "baseline")
for sigma in (0, 1.5, 3, 5):
    scores, cases = [], []
    for seed, path in enumerate(paths):
        image, truth = tifffile.imread(path), tifffile.imread(path.parents[1] / "masks" / path.name)
        observed = noisy(blur(image / np.percentile(image, 99.8), sigma), 0.05, seed)
        result = potts.solve(observed, operator=potts.GaussianBlur(sigma) if sigma else None)
        found, baseline = potts.find_objects(result), classical_pipeline(observed, sigma)
        scores.append([f1(truth, labels, level) for level in (0.5, 0.75) for labels in (found, baseline)])
        if sigma == 3:
            sharpened = richardson_lucy(observed, sigma, 10)
            in_two_steps = potts.find_objects(potts.solve(sharpened))
            shares.append(
                [[f1(truth, labels, level) for level in (0.5, 0.75)] for labels in (baseline, in_two_steps, found)]
            )
        cases.append((scores[-1][0], path.stem, result.image, truth, found))
    row(sigma, *(f"{score:.3f}" for score in np.mean(scores, axis=0)))
    if sigma == 3:
        draw(cases)

heading("σ = 3", "F1 at IoU 0.5", "F1 at IoU 0.75")
methods = (
    "Richardson-Lucy, Otsu and a watershed",
    "Richardson-Lucy, then our finder without blur",
    "Potts with the blur, and our finder",
)
for method, means in zip(methods, np.mean(shares, axis=0), strict=True):
    row(method, *(f"{score:.3f}" for score in means))
