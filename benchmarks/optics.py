"""Widefield stacks beside Richardson-Lucy, and photon-starved or spoiled nuclei beside smoothing and a watershed."""

import numpy as np
from baselines import richardson_lucy_stack, tuned_watershed
from common import blur, f1, heading, labelled_images, options, row, timed
from skimage import filters

import napari_potts as potts
from napari_potts.samples import WIDEFIELD_OPTICS, widefield_nuclei

given = options(__doc__, needs_data=True)


def widefield():
    stack, truth = widefield_nuclei()
    psf = potts.theoretical_psf(**WIDEFIELD_OPTICS, shape=stack.shape)
    wrong_psf = potts.theoretical_psf(**WIDEFIELD_OPTICS | {"numerical_aperture": 1.1}, shape=stack.shape)

    def classical():
        restored = richardson_lucy_stack(stack, psf, 100)
        return restored > filters.threshold_otsu(restored)

    def ours(kernel, border):
        return potts.find_objects(potts.solve(stack, operator=potts.Convolution(kernel, border=border))) > 0

    methods = {
        "100 Richardson-Lucy steps and Otsu": classical,
        "Potts, empty border": lambda: ours(psf, "empty"),
        "Potts, empty border, NA 1.1 for 1.2": lambda: ours(wrong_psf, "empty"),
    }
    heading("widefield stack", "IoU", "volume / true volume", "time / Richardson-Lucy's")
    peer_seconds = None
    for name, method in methods.items():
        found, seconds = timed(method, 1)
        peer_seconds = peer_seconds or seconds
        overlap = (found & (truth > 0)).sum() / (found | (truth > 0)).sum()
        row(name, f"{overlap:.2f}", f"{found.sum() / (truth > 0).sum():.2f}", f"{seconds / peer_seconds:.1f}")


def glow(shape):
    y, x = np.indices(shape) / np.array(shape)[:, None, None]
    return np.exp(-((y - 0.5) ** 2 + (x - 0.3) ** 2) / 0.1)


FAULTS = {
    "3 photons": (lambda f, rng: rng.poisson(3 * f + 0.1), {"noise": "shot"}),
    "10% impulses": (
        lambda f, rng: np.where(rng.random(f.shape) < 0.1, 2 * rng.random(f.shape), f),
        {"noise": "impulse"},
    ),
    "haze of 1.5": (lambda f, rng: f + 1.5 * glow(f.shape), {"background": "smooth"}),
}


def spoiled_nuclei():
    cases = labelled_images(given.data / "nuclei")[1::3]
    heading("fault", "setting", "F1 with it", "with the defaults", 'with `noise="gaussian"`', "tuned watershed")
    for name, (spoil, settings) in FAULTS.items():
        scores = []
        for seed, (image, truth) in enumerate(cases):
            data = spoil(image / np.percentile(image, 99.8), np.random.default_rng(seed))
            found = [potts.find_objects(potts.solve(data, **each)) for each in (settings, {}, {"noise": "gaussian"})]
            scores.append([f1(truth, labels, 0.5) for labels in (*found, tuned_watershed(blur(data, 1.5), truth))])
        ((setting, value),) = settings.items()
        row(name, f'`{setting}="{value}"`', *(f"{score:.2f}" for score in np.mean(scores, axis=0)))


potts.solve(np.eye(32)[None].repeat(4, 0), operator=potts.GaussianBlur(1))  # loads the compiled code
widefield()
spoiled_nuclei()
