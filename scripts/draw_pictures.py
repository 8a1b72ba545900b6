"""Draw the README's first picture from real images, and those of the tuning page from generated ones."""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image
from scipy import ndimage
from skimage import data
from skimage.segmentation import find_boundaries

import napari_potts as potts
from napari_potts.samples import BACKGROUND, sharp_cells

FOLDER = Path(__file__).resolve().parents[1] / "docs" / "images"
SIDE = 128  # pixels of a generated image
ZOOM = 2  # pixels of the picture for each of the image
TITLE_HEIGHT = 30  # pixels of the picture
GAP = 6  # pixels between two panels
DPI = 100
OUTLINE_COLOUR = 1.0, 0.75, 0.0
CLASS_COLOURS = np.array([(0.45, 0.25, 0.05), (0.4, 0.6, 0.85), (0.95, 0.95, 0.95)])
rng = np.random.default_rng(0)
warnings.simplefilter("ignore", UserWarning)  # the wrong settings are meant


def panel(image, labels=None, limits=(0, 1.1)):
    """Return an enlarged colour picture of the image, with the outlines of any labels."""
    low, high = limits
    grey = ((image - low) / (high - low)).clip(0, 1).repeat(ZOOM, 0).repeat(ZOOM, 1)
    picture = np.stack([grey] * 3, axis=-1)
    if labels is not None:
        picture[find_boundaries(labels.repeat(ZOOM, 0).repeat(ZOOM, 1), mode="thick")] = OUTLINE_COLOUR
    return picture


def segments(result, **limits):
    return panel(result.image, result.labels, **limits)


def save(name, panels):
    """Write the panels side by side, each under its title."""
    height, width, _ = next(iter(panels.values())).shape
    total_width = len(panels) * (width + GAP) - GAP
    figure = plt.figure(figsize=(total_width / DPI, (height + TITLE_HEIGHT) / DPI), dpi=DPI)
    for number, (title, picture) in enumerate(panels.items()):
        left = number * (width + GAP)
        figure.figimage(picture, left, 0)
        figure.text((left + width / 2) / total_width, 1 - 7 / (height + TITLE_HEIGHT), title, ha="center", va="top")
    figure.canvas.draw()
    pixels = np.asarray(figure.canvas.buffer_rgba())[..., :3]
    Image.fromarray(pixels).quantize(128, dither=Image.Dither.NONE).save(FOLDER / f"{name}.png", optimize=True)
    plt.close(figure)


def observed(image, sigma=2.0, noise=0.04):
    return rng.normal(ndimage.gaussian_filter(image, sigma), noise)


def textured(image, strength=0.2):
    """Return the image with grains like those of chromatin in its objects."""
    grains = ndimage.gaussian_filter(rng.normal(size=image.shape), 2.0)
    return BACKGROUND + (image - BACKGROUND) * np.exp(strength * grains / grains.std())


def discs(*each, side=SIDE):
    """Return an image of discs, each given by its row, column, radius and brightness."""
    rows, columns = np.indices((side, side))
    image = np.full((side, side), BACKGROUND)
    for row, column, radius, brightness in each:
        image[np.hypot(rows - row, columns - column) < radius] = brightness
    return image


def draw_overview():
    """Draw objects, classes and a picture, each under the real image that it was found in."""
    coins, tissue, clock = data.coins(), data.immunohistochemistry(), data.clock()
    objects = potts.find_objects(potts.solve(coins), diameter=60)
    classes = potts.find_classes(potts.solve(tissue, channel_axis=-1, classes=3), classes=3)
    picture = potts.deblur(potts.solve(clock, operator=potts.MotionBlur(37, 0)))
    middle, limits = np.s_[75:225, 130:280], (clock.min(), clock.max())
    columns = {
        "objects": (panel(coins, limits=(0, 255)), panel(coins, objects, limits=(0, 255))),
        "classes": (tissue, CLASS_COLOURS[classes - 1]),
        "a picture": (panel(clock[middle], limits=limits), panel(picture[middle], limits=limits)),
    }
    widths = [raw.shape[1] / raw.shape[0] for raw, _ in columns.values()]
    figure, grid = plt.subplots(2, 3, width_ratios=widths, figsize=(9, 5.7), layout="compressed")
    for (title, pictures), column in zip(columns.items(), grid.T, strict=True):
        column[0].set_title(title)
        for axes, each in zip(column, pictures, strict=True):
            axes.imshow(each)
            axes.set_axis_off()
    figure.savefig(FOLDER / "overview.jpg", dpi=DPI, pil_kwargs={"quality": 90})
    plt.close(figure)


def draw_gamma_and_blur():
    raw = observed(sharp_cells(SIDE, seed=1)[0], sigma=3)

    def solved(gamma=None, sigma=3):
        return potts.solve(raw, gamma, operator=potts.GaussianBlur(sigma))

    right = solved()
    faults = {
        "gamma_low": ("γ too low", solved(gamma=right.gamma / 30), "automatic γ"),
        "gamma_high": ("γ too high", solved(gamma=right.gamma * 60), "automatic γ"),
        "sigma_low": ("σ = 1, too small", solved(sigma=1), "σ = 3, the true blur"),
        "sigma_high": ("σ = 5, too large", solved(sigma=5), "σ = 3, the true blur"),
    }
    for name, (fault, wrong, remedy) in faults.items():
        save(name, {"raw": panel(raw), fault: segments(wrong), remedy: segments(right)})


def draw_setting(name, raw, choices, **shared):
    """Draw the segments under each choice of the solver's settings."""
    solved = {title: segments(potts.solve(raw, **shared | choice)) for title, choice in choices.items()}
    save(name, {"raw": panel(raw), **solved})


def draw_noise_and_background():
    cells, blur = sharp_cells(SIDE, seed=1)[0], potts.GaussianBlur(2)
    speckled = np.where(rng.random(cells.shape) < 0.05, rng.random(cells.shape) * 1.5, observed(cells, sigma=0))
    choices = {"noise: gaussian": {"noise": "gaussian"}, "noise: impulse": {"noise": "impulse"}}
    draw_setting("impulse", speckled, choices)
    choices = {"background: none": {}, "background: smooth": {"background": "smooth"}}
    draw_setting("background", observed(0.6 * cells + np.linspace(0, 0.6, SIDE)), choices, operator=blur)
    # Two discs lie in the field, and three just outside it.
    wider = discs(
        (80, 76, 18, 0.6), (122, 116, 18, 0.7), (14, 110, 15, 1), (120, 14, 15, 1), (80, 178, 15, 1), side=192
    )
    cropped = observed(wider, sigma=6, noise=0.01)[32:-32, 32:-32]
    choices = {f"beyond: {each}": {"operator": potts.GaussianBlur(6, border=each)} for each in ("mirror", "unknown")}
    draw_setting("border", cropped, choices)


def draw_object_setting(name, sharp, choices):
    """Draw the objects under each choice of the object settings."""
    raw = observed(sharp, sigma=1.5, noise=0.03)
    result = potts.solve(raw, operator=potts.GaussianBlur(1.5))
    found = {title: panel(raw, potts.find_objects(result, **choice)) for title, choice in choices.items()}
    save(name, {"raw": panel(raw), **found})


def draw_objects():
    pairs = discs((30, 28, 15, 0.8), (36, 54, 15, 0.8), (84, 92, 15, 0.7), (60, 102, 14, 0.7), (94, 34, 15, 0.9))
    draw_object_setting("splitting", pairs, {"splitting 0": {"splitting": 0}, "splitting 0.5": {}})
    dim = discs((30, 30, 14, 1), (34, 92, 14, 0.2), (92, 92, 14, 0.9), (94, 34, 13, 0.19), (62, 62, 13, 1))
    choices = {f"sensitivity {each}": {"sensitivity": each} for each in (0.1, 0.8)}
    draw_object_setting("sensitivity", dim, choices)
    nuclei = [(34, 36, 24, 0.3), (88, 90, 25, 0.3), (98, 28, 21, 0.3)]
    spots = [(row + down, column + along, 3, 1.1) for row, column, *_ in nuclei for down, along in ((-9, 4), (7, -8))]
    choices = {f"diameter {each}": {"diameter": each} for each in (6, 46)}
    draw_object_setting("diameter", discs(*nuclei, *spots), choices)


def draw_smoothness():
    raw = observed(textured(sharp_cells(SIDE, seed=1)[0]))
    result = potts.solve(raw, operator=potts.GaussianBlur(2))
    save("smoothness", {f"smoothness {each}": panel(potts.deblur(result, smoothness=each)) for each in (0.05, 1, 10)})


draw_overview()
draw_gamma_and_blur()
draw_noise_and_background()
draw_objects()
draw_smoothness()
