"""Whole cells beside a seeded watershed and a ring, spots in each cell, and lineages beside nearest neighbours."""

import warnings

import numpy as np
import tifffile
from common import f1, heading, labelled_images, options, row, timed
from scipy import ndimage
from scipy.spatial import KDTree
from skimage import filters, segmentation

import napari_potts as potts
from napari_potts.samples import MONOLAYER_BLUR, cell_monolayer
from napari_potts.tracking.lineage import predecessors_in

given = options(__doc__, needs_data=True)
warnings.simplefilter("ignore")
RING = 3  # pixels; the best width on the real tissue
FIRST_JUDGED_FRAME = 7  # the tracker's costs were chosen on the frames up to this one


def seeded_watershed(image, nuclei, stain):
    """On the smoothed data: on its gradient within Li's threshold, or on the membranes themselves."""
    smooth = ndimage.gaussian_filter(image.astype(float), 1.5)
    if stain == "membrane":
        return segmentation.watershed(smooth, nuclei)
    foreground = (smooth > filters.threshold_li(smooth)) | (nuclei > 0)
    return segmentation.watershed(filters.sobel(smooth), segmentation.expand_labels(nuclei, 3), mask=foreground)


def score_cells(name, cases, stains, level, **settings):
    solved = [(image, truth, potts.solve(image, channel_axis=0, **settings)) for image, truth in cases]
    for stain, channel in stains.items():
        scores = []
        for image, truth, result in solved:
            nuclei = potts.find_objects(result, channel=0)
            ours = potts.find_cells(result, nuclei, channel=channel, stain=stain)
            peers = seeded_watershed(image[channel], nuclei, stain), segmentation.expand_labels(nuclei, RING)
            alone = potts.find_cells(result, channel=channel, stain=stain) if stain == "membrane" else None
            scores.append([np.nan if each is None else f1(truth, each, level) for each in (ours, *peers, alone)])
        row(name, stain, level, *(f"{score:.2f}".replace("nan", "") for score in np.mean(scores, axis=0)))


def cells():
    heading("cells", "stain", "IoU", "F1", "seeded watershed", "ring", "ours without nuclei")
    blur = potts.GaussianBlur(MONOLAYER_BLUR)
    for name, shape in (("generated, 2-D", (320, 320)), ("generated, 3-D", (40, 120, 120))):
        cases = [(image, truth["cells"]) for image, truth in (cell_monolayer(shape, seed) for seed in (11, 12))]
        score_cells(name, cases, {"cytoplasm": 1, "membrane": 2}, 0.75, operator=blur)
    score_cells("CODEX", labelled_images(given.data / "tissue/cells"), {"membrane": 2}, 0.5)

    image, truth = cell_monolayer(seed=11)
    result = potts.solve(image, channel_axis=0, operator=blur)
    found = potts.find_cells(result, truth["nuclei"], channel=1), potts.find_spots(result, channel=3)
    ours, true = (
        potts.measure(result, each, children=spots)["child_count"]
        for each, spots in (found, (truth["cells"], truth["spots"]))
    )
    print(f"\nGenerated cells with the right number of spots: {(ours == true).sum()} of {len(true)}")


def nearest_neighbours(table):
    """Each object follows the nearest one in the frame before."""
    points = np.column_stack([table["centroid_y"], table["centroid_x"]])
    before = np.full(len(points), -1)
    for time in range(1, table["time"].max() + 1):
        earlier, later = (np.flatnonzero(table["time"] == each) for each in (time - 1, time))
        before[later] = earlier[KDTree(points[earlier]).query(points[later])[1]]
    return before


def links_and_births(before):
    """Each is a set of pairs of rows."""
    later = np.flatnonzero(before >= 0)
    is_birth = np.bincount(before[later])[before[later]] > 1
    return [set(zip(before[rows], rows, strict=True)) for rows in (later[~is_birth], later[is_birth])]


def lineages():
    labels = tifffile.imread(given.data / "lineage/epidermis.tif")
    tracks = np.loadtxt(given.data / "lineage/epidermis.txt", int)
    parents = np.zeros(labels.max() + 1, int)
    parents[tracks[:, 0]] = tracks[:, 3]
    table = potts.track(labels[FIRST_JUDGED_FRAME:])
    truth = predecessors_in(table | {"track": table["label"], "parent_track": parents[table["label"]]})
    heading("epidermis", "F1 of links", "F1 of divisions")
    for name, before in (("ours", predecessors_in(table)), ("nearest neighbours", nearest_neighbours(table))):
        pairs = zip(links_and_births(before), links_and_births(truth), strict=True)
        row(name, *(f"{2 * len(found & true) / (len(found) + len(true)):.2f}" for found, true in pairs))

    copies = [np.where(labels > 0, labels + number * int(labels.max()), 0) for number in range(7)]
    wide = np.concatenate(copies, axis=2)
    series = np.concatenate([wide, wide[-2::-1], wide[1:]])
    heading("objects in a frame", "frames", "seconds")
    for frames in (20, 40):
        table, seconds = timed(lambda frames=frames: potts.track(series[:frames]), repeats=1)
        row(len(table["time"]) // frames, frames, f"{seconds:.1f}")


cells()
lineages()
