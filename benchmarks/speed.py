"""Energy and time beside pottslab, α-expansion and Richardson-Lucy, and the line kernel: tables and speed.png."""

import matplotlib.pyplot as plt
import numba
import numpy as np
import pottslab
from baselines import alpha_expansion
from common import blur, energy, flattened, heading, noisy, options, richardson_lucy, row, timed
from skimage import data

import napari_potts as potts
from napari_potts.model.lattice import Lattice
from napari_potts.samples import sharp_cells

PRESETS = "fast", "balanced", "best"
out = options(__doc__).out
figure, axes = plt.subplots(1, 4, figsize=(14, 3.6), layout="constrained")


def plot(panel, title, points):
    for name, (seconds, level) in points.items():
        panel.plot(seconds, level, "o" if name in PRESETS else "s", color="C0" if name in PRESETS else "C1")
        panel.annotate(name, (seconds, level), xytext=(0, 6), textcoords="offset points", ha="center")
    panel.set(title=title, xscale="log", xlabel="seconds", ylabel="energy")
    panel.margins(0.25)


heading("image", "preset", "energy / pottslab's", "energy / α-expansion's", "times as fast as pottslab")
for panel, (name, gamma) in zip(
    axes, (("astronaut", 0.25), ("immunohistochemistry", 0.25), ("coins", 0.1)), strict=False
):
    f, points = getattr(data, name)() / 255, {}
    peers = {
        "pottslab": lambda f=f, g=gamma: pottslab.min_l2_potts_2d(f, g, quantize=False),
        "α-expansion": lambda f=f, g=gamma: alpha_expansion(f, g),
    }
    for peer, call in peers.items():
        guide, seconds = timed(call, 1)
        points[peer] = seconds, energy(flattened(f, guide), f, gamma)
    for preset in PRESETS:
        settings = {"preset": preset, "normalize": False, "channel_axis": -1 if f.ndim == 3 else None}
        result, seconds = timed(lambda f=f, g=gamma, s=settings: potts.solve(f, g, **s), 1 if preset == "best" else 3)
        points[preset] = seconds, energy(result.image, f, gamma)
        row(
            name,
            preset,
            *(points[preset][1] / points[peer][1] for peer in peers),
            f"{points['pottslab'][0] / seconds:.1f}",
        )
    plot(panel, name, points)

heading("deblurring 512², σ = 3", "energy / true image's", "time / 30 Richardson-Lucy steps")
truth = sharp_cells()[0]
f = noisy(blur(truth, 3), 0.05)
reference, level, points = timed(lambda: richardson_lucy(f, 3, 30))[1], energy(truth, f, 0.02, lambda x: blur(x, 3)), {}
for preset in PRESETS:
    result, seconds = timed(
        lambda p=preset: potts.solve(f, 0.02, operator=potts.GaussianBlur(3), preset=p, normalize=False)
    )
    points[preset] = seconds, energy(result.image, f, 0.02, lambda x: blur(x, 3))
    row(preset, points[preset][1] / level, f"{seconds / reference:.2f}")
plot(axes[3], "deblurring", points)
axes[3].axhline(level, color="C1", linestyle=":", label="true image")
axes[3].axvline(reference, color="C1", linestyle="--", label="30 Richardson-Lucy steps")
axes[3].legend()
figure.savefig(out / "speed.png", dpi=80)


@numba.njit(parallel=True)
def unpruned(image, gamma):
    """The plain dynamic program on each row."""
    least = np.empty(len(image))
    for line in numba.prange(len(image)):
        sums, best = np.append(0.0, image[line].cumsum()), np.zeros(image.shape[1] + 1)
        for stop in range(1, len(sums)):
            lowest = np.inf
            for start in range(stop):
                lowest = min(lowest, best[start] - (sums[stop] - sums[start]) ** 2 / (stop - start))
            best[stop] = lowest + gamma
        least[line] = best[-1]
    return least


heading("exact line kernel, 1024²", "ns for a pixel and direction", "time / unpruned")
lattice, unbounded = Lattice((1024, 1024)), np.array([[-np.inf, np.inf]])
for name, level, gamma in (
    ("flat", 0, 0.1),
    ("noise 0.05, γ 0.1", 0.05, 0.1),
    ("noise 0.05, γ 0.02", 0.05, 0.02),
    ("noise 0.05, γ 0.002", 0.05, 0.002),
):
    image = noisy(np.ones((1, 1024, 1024)), level).astype(np.float32)
    fields = np.zeros((4, *image.shape), np.float32)
    seconds = timed(lambda u=fields, x=image, g=gamma: lattice.solve_lines(u, 0, x, np.full(4, g), unbounded), 5)[1] / 4
    row(
        name,
        f"{seconds / image.size * 1e9:.1f}",
        f"{seconds / timed(lambda x=image, g=gamma: unpruned(x[0].astype(float), g), 2)[1]:.3f}",
    )
