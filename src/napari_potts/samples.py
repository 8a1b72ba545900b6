"""Sample images that need no download. Each comes with suggested settings, which the widget applies."""

from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from skimage import data, segmentation, transform

from napari_potts.basics.shapes import Region, Shape
from napari_potts.io.layer_data import IMAGE_METADATA_KEY, LayerData, LayerOptions
from napari_potts.io.metadata import Channel, Metadata

SETTINGS_KEY = "napari_potts_suggested"  # in a layer's metadata
CELL_BLUR = 3.0  # σ in pixels
CELL_PIXEL = 0.5  # µm
# The generated cells. Lengths are in pixels, and brightness is at most 1.
PIXELS_PER_ATTEMPT = 1500  # of the image, for each attempt to place a cell; at this density some touch
SHORTEST_RADII = 11, 8  # along a cell's long axis, and across it
LONGEST_RADII = 18, 12
MOST_OVERLAP = 0.04  # of a new cell's area; it may touch others, but not hide them
BACKGROUND = 0.1
DIMMEST_CELL = 0.35
# A camera's counts are the gain times the brightness, plus an offset that keeps the noise above 0.
CAMERA_GAIN = 1000
CAMERA_OFFSET = 200
# The generated monolayer.
CELL_PITCH = 40  # pixels between cells
NUCLEUS_SHARE = 0.2  # the radius of a nucleus, as a share of the pitch
SPOT_PITCH = 9  # pixels between the places that may have a spot
MONOLAYER_BLUR = 1.2  # σ in pixels
# The generated material.
PHASE_WIDTHS = 5, 8  # σ in pixels of the random fields whose lowest parts are the pores, and the grains
PORE_SHARE, GRAIN_SHARE = 0.35, 0.15  # of the image; the grains cover some of the pores
PHASE_BLUR = 1.5  # σ in pixels
PHASE_SHADING = 0.2  # from left to right; more than half the step from one phase to the next
# The generated widefield stack. Lengths are in voxels, and those of the optics in µm.
NUCLEUS_PITCH = 48  # the distance between nuclei
NUCLEUS_RADII = 4.5, 14, 14
NUCLEUS_TEXTURE = 0.2  # the standard deviation of the brightness's logarithm
WIDEFIELD_OPTICS: dict[str, Any] = {
    "numerical_aperture": 1.2,
    "wavelength": 0.46,
    "refractive_index": 1.33,
    "spacing": (CELL_PIXEL,) * 3,
}


def _layer(
    image: np.ndarray, name: str, pixel: float | None = None, axes: str = "", **settings: object
) -> list[LayerData]:
    """Return one image layer with the settings that suit it. `pixel` is its pixel size in µm."""
    options = LayerOptions(name=name, metadata={SETTINGS_KEY: settings})
    if pixel:
        axes = axes or "zyx"[-image.ndim :]
        options["scale"] = [pixel if letter in "zyx" else 1.0 for letter in axes]
        options["units"] = ["µm" if letter in "zyx" else "pixel" for letter in axes]
        options["axis_labels"] = tuple(axes)
    return [(image, options, "image")]


def sharp_cells(side: int = 512, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return an image of elliptical cells of different brightness, some touching, and their labels."""
    rng = np.random.default_rng(seed)
    labels = np.zeros((side, side), np.int32)
    levels = [BACKGROUND]
    for _ in range(side * side // PIXELS_PER_ATTEMPT):
        window, inside = _random_ellipse(rng, side)
        overlap = np.count_nonzero(labels[window][inside])
        if overlap < MOST_OVERLAP * inside.sum():
            labels[window][inside] = len(levels)
            levels.append(rng.uniform(DIMMEST_CELL, 1))
    return np.array(levels)[labels], labels


def _random_ellipse(rng: np.random.Generator, side: int) -> tuple[Region, np.ndarray]:
    """Return a window of a square image, and the mask of a random ellipse within that window."""
    centre = rng.integers(0, side, 2)
    long, short = rng.uniform(SHORTEST_RADII, LONGEST_RADII)
    angle = rng.uniform(0, np.pi)
    reach = max(LONGEST_RADII)
    window = tuple(slice(max(middle - reach, 0), min(middle + reach + 1, side)) for middle in centre)
    rows, columns = np.ogrid[window]
    y = rows - centre[0]
    x = columns - centre[1]
    along = y * np.cos(angle) + x * np.sin(angle)
    across = x * np.cos(angle) - y * np.sin(angle)
    return window, (along / long) ** 2 + (across / short) ** 2 < 1


def _camera(image: np.ndarray, noise: float) -> np.ndarray:
    """Return an image as 16-bit counts with Gaussian noise, whose standard deviation `noise` is in image units."""
    noisy = np.random.default_rng(1).normal(image, noise)
    counts = CAMERA_GAIN * noisy + CAMERA_OFFSET
    return np.asarray(counts.round().clip(0), np.uint16)


def _blurred_cells() -> np.ndarray:
    cells, _ = sharp_cells()
    return _camera(ndimage.gaussian_filter(cells, CELL_BLUR, truncate=3), noise=0.05)


def blurred_cells() -> list[LayerData]:
    """Generate cells under a Gaussian blur."""
    return _layer(_blurred_cells(), "blurred cells", CELL_PIXEL, operator="gaussian", sigma=CELL_BLUR)


def moving_cells() -> list[LayerData]:
    """Generate cells that moved during the exposure."""
    from napari_potts.operators.motion import MotionBlur

    length = 25
    angle = 30
    cells, _ = sharp_cells(side=384)
    image = _camera(MotionBlur(length, angle).forward(cells), noise=0.03)
    return _layer(image, "moving cells", CELL_PIXEL, operator="motion", motion_length=length, motion_angle=angle)


def two_stains() -> list[LayerData]:
    """Generate nuclei, and a second channel with a marker in every third nucleus."""
    nuclei, labels = sharp_cells(side=384)
    marker = np.where((labels > 0) & (labels % 3 == 0), 1, BACKGROUND)
    image = _camera(ndimage.gaussian_filter(np.stack([nuclei, marker]), (0, CELL_BLUR, CELL_BLUR)), noise=0.05)
    layers = _layer(image, "two stains", CELL_PIXEL, "cyx", operator="gaussian", sigma=CELL_BLUR, channels=0)
    layers[0][1]["metadata"][IMAGE_METADATA_KEY] = Metadata("CYX", channels=(Channel("nuclei"), Channel("marker")))
    return layers


def cell_monolayer(shape: Shape = (320, 320), seed: int = 0) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return touching cells in four channels (nuclei, cytoplasm, membranes, spots), and the labels of their parts."""
    rng = np.random.default_rng(seed)
    grid_points = (np.array(list(np.ndindex(*np.maximum(np.floor_divide(shape, CELL_PITCH), 1)))) + 0.5) * CELL_PITCH
    centres = grid_points + rng.uniform(-0.2, 0.2, grid_points.shape) * CELL_PITCH
    places = np.moveaxis(np.indices(shape), 0, -1)
    distances, nearest = KDTree(centres).query(places)
    cells = np.where(distances < CELL_PITCH * rng.uniform(0.45, 0.7, len(centres))[nearest], nearest + 1, 0)
    nuclei = cells * (distances < NUCLEUS_SHARE * CELL_PITCH)
    is_membrane = segmentation.find_boundaries(cells)

    is_site = (places % SPOT_PITCH == SPOT_PITCH // 2).all(axis=-1) & ~ndimage.binary_dilation(is_membrane)
    is_spot = is_site & (cells > 0) & (rng.random(shape) < rng.uniform(-0.1, 0.5, len(centres))[nearest])
    spots, _ = ndimage.label(ndimage.binary_dilation(is_spot))
    levels = np.append(0, rng.uniform(DIMMEST_CELL, 1, len(centres)))
    stains = nuclei > 0, levels[cells] * np.where(nuclei, 0.5, 1), is_membrane, 2 * (spots > 0)
    light = [ndimage.gaussian_filter(stain.astype(float), MONOLAYER_BLUR) for stain in stains]
    return _camera(np.array(light), noise=0.04), {"nuclei": nuclei, "cells": cells, "spots": spots}


def cells_with_spots() -> list[LayerData]:
    """Generate cells with their nuclei, membranes and spots."""
    image, _ = cell_monolayer()
    settings: dict[str, Any] = {
        "operator": "gaussian",
        "sigma": MONOLAYER_BLUR,
        "channel": 0,
        "cell_channel": 1,
        "spot_channel": 3,
    }
    layers = _layer(image, "cells with spots", CELL_PIXEL, "cyx", **settings)
    channels = tuple(map(Channel, ("nuclei", "cytoplasm", "membranes", "spots")))
    layers[0][1]["metadata"][IMAGE_METADATA_KEY] = Metadata("CYX", channels=channels)
    return layers


def dividing_cells() -> list[LayerData]:
    """Generate a time series of cells that circle on a grid. Halfway through, every second cell divides."""
    frames, side, pitch, radius, orbit = 10, 256, 64, 10, 12
    y, x = np.indices((side, side))
    series = np.full((frames, side, side), BACKGROUND)
    for t, (number, grid_point) in product(range(frames), enumerate(np.ndindex(side // pitch, side // pitch))):
        angle = number + t / 3
        heading = np.array([np.sin(angle), np.cos(angle)])
        centre = (np.array(grid_point) + 0.5) * pitch + orbit * heading
        discs = [(centre, float(radius))]
        if number % 2 and t >= frames // 2:  # the cell has divided
            discs = [(centre + sign * radius * heading, radius / 2**0.5) for sign in (-1, 1)]
        for (row, column), size in discs:
            series[t, np.hypot(y - row, x - column) < size] = 1
    image = _camera(ndimage.gaussian_filter(series, (0, 1, 1)), noise=0.05)
    return _layer(image, "dividing cells", CELL_PIXEL, "tyx", operator="gaussian", sigma=1, track=True)


def widefield_nuclei(shape: Shape = (31, 96, 96), seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return a widefield stack of flat, textured nuclei on a grid, and their labels."""
    from napari_potts.operators.convolution import Convolution
    from napari_potts.operators.optics import theoretical_psf

    rng = np.random.default_rng(seed)
    labels = np.zeros(shape, np.int32)
    places = np.moveaxis(np.indices(shape), 0, -1)
    grid = [max(length // NUCLEUS_PITCH, 1) for length in shape[1:]]
    for label, cell in enumerate(np.ndindex(*grid), 1):
        centre = (np.array([0, *cell]) + rng.uniform(0.45, 0.55, 3)) * shape / [1, *grid]
        radii = rng.uniform(0.85, 1.15, 3) * NUCLEUS_RADII
        labels[(((places - centre) / radii) ** 2).sum(axis=-1) < 1] = label
    levels = np.append(0, rng.uniform(0.6, 1, labels.max()))
    texture = ndimage.gaussian_filter(rng.normal(size=shape), 1)
    specimen = levels[labels] * np.exp(NUCLEUS_TEXTURE * texture / texture.std())
    psf = theoretical_psf(**WIDEFIELD_OPTICS, shape=shape)
    light = Convolution(psf, prepare=False, border="empty").forward(specimen).clip(0)
    return (rng.poisson(CAMERA_GAIN * light / light.max()) + CAMERA_OFFSET).astype(np.uint16), labels


def widefield_stack() -> list[LayerData]:
    """Generate a widefield stack of nuclei, with the out-of-focus light of a water objective."""
    settings = {name: WIDEFIELD_OPTICS[name] for name in ("numerical_aperture", "refractive_index")}
    nanometres = 1000 * WIDEFIELD_OPTICS["wavelength"]
    stack, _ = widefield_nuclei()
    return _layer(stack, "widefield stack", CELL_PIXEL, operator="widefield", wavelength=nanometres, **settings)


def real_cell() -> list[LayerData]:
    """Load a quantitative phase image of a cell in saline, from scikit-image.

    It is of Müller et al. 2018, doi:10.1364/OE.26.010729, under CC0.
    """
    return _layer(data.cell(), "cell", pixel=0.107, operator="gaussian", sigma=3.0, gamma=0.02)


def stained_tissue() -> list[LayerData]:
    """Load immunohistochemically stained colon glands (CMMI, no known copyright restrictions), from scikit-image."""
    return _layer(data.immunohistochemistry(), "stained tissue", gamma=0.25, output="segments")


def three_phases(shape: Shape = (384, 384), seed: int = 0) -> np.ndarray:
    """Return the classes of a random material: pores, a few grains of a filler, and the solid."""
    rng = np.random.default_rng(seed)
    pores, grains = (ndimage.gaussian_filter(rng.normal(size=shape), width) for width in PHASE_WIDTHS)
    classes = np.where(pores < np.quantile(pores, PORE_SHARE), 1, 3)
    return np.where(grains < np.quantile(grains, GRAIN_SHARE), 2, classes)


def porous_material() -> list[LayerData]:
    """Generate a material of three phases, under blur and uneven light."""
    classes = three_phases()
    shading = np.linspace(0, PHASE_SHADING, classes.shape[1])
    image = _camera(ndimage.gaussian_filter(classes / 3, PHASE_BLUR) + shading, noise=0.06)
    settings = {"output": "classes", "operator": "estimated", "class_names": ("pore", "filler", "solid")}
    return _layer(image, "porous material", CELL_PIXEL, "yx", **settings)


def sinogram() -> list[LayerData]:
    """Generate 25 noisy projections of the Shepp–Logan phantom, as angles × detector."""
    phantom = transform.resize(data.shepp_logan_phantom(), (256, 256), order=0, anti_aliasing=False)
    angles = np.linspace(0, 180, 25, endpoint=False)
    views = transform.radon(phantom, angles).T
    noisy = np.random.default_rng(0).normal(views, scale=0.7).astype(np.float32)
    return _layer(noisy, "sinogram", operator="radon", gamma=3.0, normalize=False, output="segments")


def write_demo_image(folder: Path) -> tuple[Path, float]:
    """Save the blurred cells in a folder, unless the file exists. Return the file and the blur's σ in pixels."""
    from napari_potts.io.atomic import atomically
    from napari_potts.io.tiff_writer import write_ome_tiff

    path = folder / "blurred_cells.ome.tif"
    if not path.exists():
        image = _blurred_cells()
        folder.mkdir(parents=True, exist_ok=True)
        metadata = Metadata("YX", dict.fromkeys("YX", CELL_PIXEL))
        with atomically(path) as temporary:
            write_ome_tiff(temporary, iter([image]), image.shape, image.dtype, metadata)
    return path, CELL_BLUR
