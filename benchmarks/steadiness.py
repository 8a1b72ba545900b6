"""How little the objects change with what should not matter, how well their confidence ranks them, and real spots."""

import warnings

import numpy as np
import tifffile
from common import blur, f1, heading, labelled_images, noisy, options, row, timed
from scipy import ndimage, stats
from scipy.spatial import KDTree
from skimage import feature

import napari_potts as potts

given = options(__doc__, needs_data=True)
warnings.simplefilter("ignore")
SIDE = 320  # pixels, of the last corner of each image
FEWEST_OBJECTS = 8  # in such a crop
SPOT_DISTANCE = 2.5  # pixels, within which a spot matches a click


def crops(folder, first, step, side=SIDE):
    pairs = labelled_images(given.data / folder)[first::step]
    corners = [(image[-side:, -side:], truth[-side:, -side:]) for image, truth in pairs]
    return [(image, truth) for image, truth in corners if len(np.unique(truth)) > FEWEST_OBJECTS]


def is_right(truth, found):
    """Return for each object whether it matches a true one, by an intersection over union above a half."""
    true_sizes, right = np.bincount(truth.ravel()), []
    for label in range(1, found.max() + 1):
        shared = np.bincount(truth[found == label], minlength=len(true_sizes))
        right.append((shared / (true_sizes + shared.sum() - shared))[1:].max() > 0.5)
    return right


def score(name, cases, **facts):
    kept, confidences, right, costs = [], [], [], []
    for image, truth in cases:
        result = potts.solve(image, **facts)
        found, seconds = timed(lambda result=result: potts.find_objects(result), repeats=1)
        with_blank = np.stack([image, noisy(np.full(image.shape, 100), 5)])
        others = (
            potts.find_objects(potts.solve(image[::-1].T.copy(), **facts)).T[::-1],
            potts.find_objects(potts.solve(image, 1.05 * result.gamma, **facts)),
            potts.find_objects(potts.solve(image, 4 * result.gamma, **facts)),
            potts.find_objects(potts.solve(with_blank, channel_axis=0, **facts), channel=0),
        )
        kept.append([f1(found, other, 0.5) for other in others])
        table, longer = timed(lambda pair=(result, found): potts.measure(*pair, confidence=True), repeats=1)
        confidences.extend(table["confidence"])
        right.extend(is_right(truth, found))
        costs.append(longer / seconds)
    confidences, right = np.array(confidences), np.array(right)
    wins = stats.mannwhitneyu(confidences[right], confidences[~right]).statistic / right.sum() / (~right).sum()
    figures = *np.mean(kept, axis=0), np.min(kept)
    row(name, len(cases), *(f"{each:.3f}" for each in figures), f"{wins:.2f}", f"{np.median(costs):.1f}")


def spot_f1(clicks, found):
    distances, nearest = KDTree(found).query(clicks)
    return 2 * len(set(nearest[distances <= SPOT_DISTANCE])) / (len(clicks) + len(found))


def score_spots(name):
    image, clicks = tifffile.imread(given.data / f"spots/{name}.tif"), np.loadtxt(given.data / f"spots/{name}.txt")
    result = potts.solve(image)

    def ours(sensitivity):
        table = potts.measure(result, potts.find_spots(result, sensitivity=sensitivity))
        return spot_f1(clicks, np.column_stack([table["centroid_y"], table["centroid_x"]]))

    response = -ndimage.gaussian_laplace(image.astype(float), 1.5)
    levels = np.geomspace(0.02, 0.9, 40) * response.max()
    peer = max(spot_f1(clicks, feature.peak_local_max(response, 2, level)) for level in levels)
    row(name, len(clicks), *(f"{each:.2f}" for each in (ours(0.5), max(map(ours, np.linspace(0, 1, 21))), peer)))


heading("set", "images", "mirrored", "γ + 5%", "4 γ", "a blank channel", "the worst", "confidence", "its time")
sharp = crops("nuclei", 2, 3)
blurred = [(noisy(blur(f / np.percentile(f, 99.8), 3), 0.05, seed), truth) for seed, (f, truth) in enumerate(sharp)]
score("nuclei", sharp)
score("the same, blurred by us", blurred, operator=potts.GaussianBlur(3))
score("tumour", crops("laboratories/tumour", 2, 3, side=768))
score("tissue", crops("tissue/polyp", 8, 1) + crops("tissue/widefield", 8, 1))

heading("spots", "clicked", "F1", "at the best sensitivity", "a Laplacian of a Gaussian at its best threshold")
score_spots("smfish")
score_spots("sequencing")
