"""The paper's experiments on scikit-image's bundled images, with the preset "paper": a table and paper.png."""

import baselines
import matplotlib.pyplot as plt
import numpy as np
from common import energy, flattened, heading, noisy, options, row, timed
from skimage import data, metrics, transform

import napari_potts as potts

out = options(__doc__).out
figure, axes = plt.subplots(5, 5, figsize=(13, 13.6), layout="constrained")
heading("experiment", "method", "Potts energy", "MSSIM", "seconds")


def similarity(truth, image):
    return float(
        metrics.structural_similarity(
            truth, image, data_range=1, gaussian_weights=True, channel_axis=2 if truth.ndim == 3 else None
        )
    )


def report(line, title, truth, observed, methods, measure):
    """A method with several settings is tuned: the one with the highest MSSIM counts."""
    panels = {"data": observed}
    for name, calls in methods.items():
        image, seconds = max((timed(call, 1) for call in calls), key=lambda pair: similarity(truth, pair[0]))
        is_flat = len(np.unique(image)) < image.size / 10
        row(title, name, f"{measure(image):.1f}" if is_flat else "", similarity(truth, image), f"{seconds:.1f}")
        panels[name] = image
    for panel, (name, image) in zip(axes[line], (panels | {"original": truth}).items(), strict=False):
        panel.imshow(
            image.clip(0, 1) if image.shape == truth.shape else image / image.max(),
            cmap="gray",
            vmin=0,
            vmax=1,
            aspect="auto",
        )
        panel.set_title(f"{title}: {name}" if name == "data" else name, fontsize=10)


def ours(observed, gamma, operator=None, preset="paper", **settings):
    channel_axis = -1 if observed.ndim == 3 else None
    return lambda: (
        potts.solve(
            observed, gamma, operator=operator, preset=preset, normalize=False, channel_axis=channel_axis, **settings
        ).image
    )


def deblurring(line, title, truth, operator, noise, gamma, compares_algorithms=False):
    observed = noisy(operator.forward(truth), noise)
    methods = {
        "Algorithm 2": [ours(observed, gamma, operator)],
        "balanced": [ours(observed, gamma, operator, "balanced")],
    }
    if compares_algorithms:
        methods["Algorithm 1"] = [ours(observed, gamma, operator, method="relaxed", epsilon=100)]
    else:
        methods["Ambrosio-Tortorelli"] = [
            lambda g=g, a=a: baselines.ambrosio_tortorelli(observed, operator, g, a)
            for g in (gamma / 10, gamma / 2)
            for a in (0.1, 5)
        ]
    report(line, title, truth, observed, methods, lambda image: energy(image, observed, gamma, operator.forward))


camera = transform.rescale(data.camera() / 255, 0.375, anti_aliasing=True)
potts.solve(camera[:20, :20], operator=potts.GaussianBlur(1), preset="paper")
deblurring(0, "Gaussian σ 3, no noise", camera, potts.GaussianBlur(3), 0, 0.02, compares_algorithms=True)
deblurring(1, "Gaussian σ 3, noise 0.05", camera, potts.GaussianBlur(3), 0.05, 0.02)
horse = transform.resize(
    np.pad(data.horse(), ((36, 36), (0, 0)), constant_values=True), (192, 192), order=0, anti_aliasing=False
)
deblurring(2, "motion 25, noise 0.05", 0.15 + 0.7 * horse, potts.MotionBlur(25), 0.05, 0.03)

phantom = transform.resize(data.shepp_logan_phantom(), (256, 256), order=0, anti_aliasing=False)
angles = np.linspace(0, 180, 25, endpoint=False)
radon = potts.Radon(angles, 256)
sinogram = noisy(radon.forward(phantom), 0.7)
back_projection = transform.iradon(sinogram.T, angles)
methods = {
    "Algorithm 2": [ours(sinogram, 3, radon, coupling="cyclic", max_iterations=6000)],
    "best": [ours(sinogram, 3, radon, "best")],
    "total variation": [
        lambda w=w: baselines.total_variation(sinogram, radon, w, back_projection) for w in (5, 15, 40)
    ],
    "filtered backprojection": [lambda: transform.iradon(sinogram.T, angles)],
}
report(3, "25 angles, noise 0.7", phantom, sinogram, methods, lambda image: energy(image, sinogram, 3, radon.forward))

portrait = transform.rescale(data.astronaut() / 255, 0.375, anti_aliasing=True, channel_axis=2)
grainy = noisy(portrait, 0.1)
methods = {
    "Algorithm 2": [ours(grainy, 0.25)],
    "balanced": [ours(grainy, 0.25, preset="balanced")],
    "α-expansion": [lambda: flattened(grainy, baselines.alpha_expansion(grainy, 0.25))],
    "L0 smoothing": [lambda w=w: flattened(grainy, baselines.l0_smoothing(grainy, w)) for w in (0.05, 0.1)],
}
report(4, "partition, noise 0.1", portrait, grainy, methods, lambda image: energy(image, grainy, 0.25))
for panel in axes.flat:
    panel.axis("off")
figure.savefig(out / "paper.png", dpi=70)
