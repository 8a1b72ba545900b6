"""Classes beside thresholds and a watershed, on real images and on generated ones, with their time and memory."""

import time
import tracemalloc
import warnings

import numpy as np
from common import blur, heading, labelled_images, noisy, options, row
from scipy import ndimage
from skimage import filters, restoration, segmentation

import napari_potts as potts
from napari_potts.samples import three_phases

TV_WEIGHTS = 0.04, 0.12, 0.35  # of the image's range
SURE_PERCENTILES = 20, 35, 50  # of the gradient; flatter pixels are the watershed's markers


def mean_iou(truth, found):
    found = np.where(truth > 0, found, 0)
    classes = range(1, truth.max() + 1)
    return np.mean([np.sum((truth == k) & (found == k)) / np.sum((truth == k) | (found == k)) for k in classes])


def peers(image, truth):
    """The scores of Otsu's thresholds after total variation, and of a watershed from those, for each setting."""
    image = np.where(truth > 0, image, np.median(image)).astype(float)
    of_thresholds, of_watersheds = [], []
    for weight in TV_WEIGHTS:
        smooth = restoration.denoise_tv_chambolle(image, weight * np.ptp(np.percentile(image, (1, 99))))
        classes = np.digitize(smooth, filters.threshold_multiotsu(smooth, truth.max(), nbins=128)) + 1
        gradient = ndimage.gaussian_gradient_magnitude(smooth, 1)
        of_thresholds.append(mean_iou(truth, classes))
        for percentile in SURE_PERCENTILES:
            markers = np.where(gradient < np.percentile(gradient, percentile), classes, 0)
            of_watersheds.append(mean_iou(truth, segmentation.watershed(gradient, markers)))
    return of_thresholds, of_watersheds


def ours(image, truth):
    """The score, the number of classes that is found unasked, and the time of finding them over that of solving."""
    count = int(truth.max())
    facts = {"classes": count, "weights": None if truth.all() else truth > 0}
    operator = potts.solve(image, preset="fast", **facts).settings["operator"]
    start = time.perf_counter()
    result = potts.solve(image, operator=operator, **facts)
    solved = time.perf_counter()
    found = potts.find_classes(result, count)
    share = (time.perf_counter() - solved) / (solved - start)
    return mean_iou(truth, found), potts.find_classes(result).max(), share


def with_shading_and_rims(image, truth, seed):
    """A random shading of about the contrast between the two phases, and rims of twice that on the brighter."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=image.shape), 80)
    rims = blur((truth == 2) * np.exp(-ndimage.distance_transform_edt(truth == 2) / 3), 1)
    return image + 7 * field / field.std() + 40 * rims, truth


def generated(sigma, noise, shape=(256, 256)):
    truths = [three_phases(shape, seed) for seed in (101, 102, 103)]
    return [(noisy(blur(truth, sigma), noise, seed), truth) for seed, truth in enumerate(truths)]


def peak_bytes(call):
    tracemalloc.start()
    result = call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return result, peak


def main():
    folder = options(__doc__, needs_data=True).data
    warnings.simplefilter("ignore")
    sets = {name: labelled_images(folder / name) for name in ("superalloy", "sandstone", "brain")}
    sets["superalloy, with shading and rims added"] = [
        with_shading_and_rims(*case, seed) for seed, case in enumerate(sets["superalloy"])
    ]
    sets["generated, σ = 1.5"] = generated(1.5, 0.12)
    sets["generated, σ = 3"] = generated(3, 0.12)
    sets["generated, much noise"] = generated(1.5, 0.5)
    sets["generated volume"] = generated(1.5, 0.25, (48, 64, 64))
    ours(*sets["superalloy"][0])  # to compile
    heading("set", "ours", "thresholds", "watershed", "classes", "found unasked", "time / the solve's")
    for name, cases in sets.items():
        scores, counts, shares = zip(*(ours(*case) for case in cases), strict=True)
        tuned = [np.mean(each, axis=0).max() for each in zip(*(peers(*case) for case in cases), strict=True)]
        figures = (f"{each:.2f}" for each in (np.mean(scores), *tuned))
        row(name, *figures, cases[0][1].max(), ", ".join(map(str, counts)), f"{np.mean(shares):.2f}")
    image = np.tile(sets["sandstone"][0][0], (3, 3))
    result, of_solve = peak_bytes(lambda: potts.solve(image, classes=4))
    _, of_classes = peak_bytes(lambda: potts.find_classes(result, 4))
    print(f"\nOn 1200² of sandstone, finding classes takes {of_classes / of_solve:.2f} of the solve's memory.")


if __name__ == "__main__":
    main()
