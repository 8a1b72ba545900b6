"""Sample images that need no download. Each carries settings that the widget adopts."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage
from skimage import data, transform

SETTINGS_KEY = "napari_potts_suggested"
CELL_BLUR, CELL_PIXEL = 3.0, 0.5
LayerData = list[tuple[np.ndarray, dict[str, Any], str]]


def _layer(image: np.ndarray, name: str, pixel: float | None = None, **settings: Any) -> LayerData:
    calibration = {"scale": (pixel, pixel), "units": ("µm", "µm")} if pixel else {}
    return [(image, {"name": name, "metadata": {SETTINGS_KEY: settings}, **calibration}, "image")]


def sharp_cells(side: int = 512, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Elliptical cells of different brightness, some touching, and their labels."""
    rng, labels, levels = np.random.default_rng(seed), np.zeros((side, side), np.int32), [0.1]
    for _ in range(side * side // 1500):
        centre, (long, short), turn = rng.integers(0, side, 2), rng.uniform((11, 8), (18, 12)), rng.uniform(0, np.pi)
        window = tuple(slice(max(c - 18, 0), min(c + 19, side)) for c in centre)
        y, x = (index - c for index, c in zip(np.ogrid[window], centre, strict=True))
        inside = ((y * np.cos(turn) + x * np.sin(turn)) / long) ** 2 + (
            (x * np.cos(turn) - y * np.sin(turn)) / short
        ) ** 2 < 1
        if np.count_nonzero(labels[window][inside]) < 0.04 * inside.sum():
            labels[window][inside] = len(levels)
            levels.append(rng.uniform(0.35, 1))
    return np.array(levels)[labels], labels


def _camera(image: np.ndarray, noise: float) -> np.ndarray:
    counts = 1000 * np.random.default_rng(1).normal(image, noise) + 200
    return np.asarray(counts.round().clip(0), np.uint16)


def blurred_cells() -> LayerData:
    image = _camera(ndimage.gaussian_filter(sharp_cells()[0], CELL_BLUR, truncate=3), 0.05)
    return _layer(image, "blurred cells", CELL_PIXEL, operator="gaussian", sigma=CELL_BLUR)


def moving_cells() -> LayerData:
    from napari_potts.operators.motion import MotionBlur

    image = _camera(MotionBlur(25, 30).forward(sharp_cells(384)[0]), 0.03)
    return _layer(image, "moving cells", CELL_PIXEL, operator="motion", motion_length=25, motion_angle=30)


def real_cell() -> LayerData:
    """A quantitative phase image of a cell in saline (Müller et al. 2018, CC0), from scikit-image."""
    return _layer(data.cell(), "cell", 0.107, operator="gaussian", sigma=3.0)


def stained_tissue() -> LayerData:
    """Colon glands with an immunohistochemical stain (CMMI, no known copyright restrictions), from scikit-image."""
    return _layer(data.immunohistochemistry(), "stained tissue", gamma=0.25, output="segments")


def sinogram() -> LayerData:
    phantom = transform.resize(data.shepp_logan_phantom(), (256, 256), order=0, anti_aliasing=False)
    views = transform.radon(phantom, np.linspace(0, 180, 25, endpoint=False)).T
    noisy = np.random.default_rng(0).normal(views, 0.7).astype(np.float32)
    return _layer(noisy, "sinogram", operator="radon", gamma=3.0, normalize=False, output="segments")


def write_demo_image(folder: Path) -> tuple[Path, float]:
    """Save the blurred cells, unless they are there already. Returns the file and its σ."""
    from napari_potts.io.atomic import atomically
    from napari_potts.io.tiff import write_ome_tiff

    path, image = folder / "blurred_cells.ome.tif", blurred_cells()[0][0]
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        with atomically(path) as temporary:
            write_ome_tiff(temporary, iter([image]), "YX", image.shape, image.dtype, dict.fromkeys("YX", CELL_PIXEL))
    return path, CELL_BLUR
