"""The stain of whole cells: its background, its noise, and what it looks like around the nuclei."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from napari_potts.kernels.morphology import distance_transform
from napari_potts.model.settings import CellSettings
from napari_potts.objects.filters import interpolated, opened, sampling_grid, smoothed
from napari_potts.objects.finder_image import FinderImage
from napari_potts.objects.foreground import MIN_THRESHOLD, NOISE_THRESHOLD
from napari_potts.objects.typical_object import ball_radius

# For a cytoplasm stain. Lengths are in nuclear radii.
GRID_STEP = 0.3  # distance between the samples of the background
BACKGROUND_RADIUS = 8.0  # radius of the top-hat, which must reach from the middle of a group of cells to a gap
BACKGROUND_SMOOTHING = 3.0  # σ of the Gaussian over which the pixels near the background then correct it
BACKGROUND_STEPS = 6  # of that correction
VIGNETTE_STEPS = 2  # fits of a quadratic to such pixels; the first has only those at the rim of a strong vignette
LEAST_SUPPORT = 0.02  # share of such pixels nearby, below which the correction fades out
NEAR_NUCLEUS = 0.5  # width of the ring around the nuclei, in which the cytoplasm's typical intensity is measured
FOREGROUND_SHARE = 0.1  # share of that typical intensity below which a pixel is background
SENSITIVITY_FACTOR = 3.0  # divides that threshold at a sensitivity of 1, and multiplies it at 0
CONFLUENT_RATIO = (
    0.7  # the darkest pixels are cells if they are at least this common in the rings, relative to elsewhere
)
FEWEST_CONFLUENT = 5  # nuclei; fewer cannot show that
# For a membrane stain.
DARK_PERCENTILE = 1  # this percentile is the dark level, since even crowded membranes leave about 1% uncovered
DARK_BLOCKS = 4  # along y and x; the median over blocks ignores black rows and dark corners
NOISE_FLOOR = 20  # standard deviations of the noise, added before taking logarithms so that noise makes no basins
MIN_MEMBRANE_CONTRAST = 0.05  # mean rise in log intensity from nuclei to membranes; a smaller rise is chance
MIN_MEMBRANE_DISTANCE, MAX_MEMBRANE_DISTANCE = 0.3, 6  # nuclear radii from a nucleus, within which membranes are sought


@dataclass(frozen=True)
class StainStatistics:
    """Holds the statistics of the cells' channel in a full image. Lengths are in units of the smallest pixel spacing.

    Attributes
    ----------
    dark_level, noise, intensity
        The lowest usual value, the image's `noise_level`, and the cytoplasm's intensity above its local background, in
        units of the data's range.
    radius
        The radius of the typical nucleus, or of the typical cell if there are no nuclei.
    membrane_distance
        The distance from the nuclei at which the stain is brightest on average.
    is_confluent
        Whether the darkest pixels are cells too, because they are as common beside the nuclei as elsewhere.
    """

    dark_level: float
    noise: float
    radius: float = 0.0
    intensity: float = 0.0
    membrane_distance: float = 0.0
    is_confluent: bool = False

    @property
    def min_intensity(self) -> float:
        """The lowest intensity above background that can be told from noise."""
        return max(NOISE_THRESHOLD * self.noise, MIN_THRESHOLD)

    @property
    def usual_threshold(self) -> float:
        """The intensity above background from which a pixel is cytoplasm, at the default sensitivity."""
        return max(FOREGROUND_SHARE * self.intensity, self.min_intensity)

    def threshold(self, options: CellSettings) -> float:
        """Return that intensity for the user's sensitivity. Below the default, even a confluent layer has one."""
        exponent = 1 - 2 * options.cell_sensitivity
        return -np.inf if self.is_confluent and exponent <= 0 else self.usual_threshold * SENSITIVITY_FACTOR**exponent

    def log_intensity(self, above_background: np.ndarray) -> np.ndarray:
        """Return the logarithm of intensities, in which dim and bright structures have equal contrast."""
        return np.asarray(np.log(above_background.clip(0) + np.float32(NOISE_FLOOR * self.noise + MIN_THRESHOLD)))

    def warnings(self, options: CellSettings) -> list[str]:
        """Return a list with a warning if a channel does not show the nuclei or the stain that the settings state."""
        if not self.radius and options.cell_stain == "membrane_only":
            return ["The membranes enclose no cells. Check the cells' channel."]
        if not self.radius:
            return ["There are no nuclei, and so no cells. Check the channel that the nuclei are sought in."]
        if options.cell_channel is None:
            return []
        if options.cell_stain == "membrane" and self.membrane_distance < MIN_MEMBRANE_DISTANCE * self.radius:
            problem = "no membranes apart from the nuclei, so each cell is its nucleus with a thin rim"
        elif options.cell_stain == "cytoplasm" and self.intensity < self.min_intensity:
            problem = "no cytoplasm around most nuclei, so those cells are hardly more than their nuclei"
        elif options.cell_stain == "cytoplasm" and self.threshold(options) < 0:
            return [
                "The cells' channel shows no background, so the cells were taken to fill the image. "
                "If they do not, lower the cells' sensitivity or limit their reach."
            ]
        else:
            return []
        return [f"The cells' channel shows {problem}. Check the channel and the stain, or use a ring."]


@dataclass(frozen=True)
class SeededImage:
    """Holds the cells' channel and the labels of the nuclei, and caches what both estimating and growing need."""

    image: FinderImage
    nuclei: np.ndarray

    @cached_property
    def intensity(self) -> np.ndarray:
        return smoothed_intensity(self.image)

    @cached_property
    def distances(self) -> np.ndarray:
        """Each pixel's distance from the nearest nucleus."""
        return distance_transform(self.nuclei == 0, self.image.spacing)

    def above_background(self, radius: float, tolerance: float = 0.0) -> np.ndarray:
        """Return the intensity above a local background, for nuclei of this radius. Their places do not matter.

        A top-hat lies too low under noise and under a vignette's top. Pixels within `tolerance` of it correct that,
        first for the vignette as a whole, and then locally.
        """
        image = self.image
        grid = sampling_grid(GRID_STEP * radius / image.spacing, image.shape, image.origin)
        unit = radius / (image.spacing * [part.step for part in grid])  # a radius, in samples along each axis
        samples = self.intensity[grid]
        is_recorded = np.ones(samples.shape, bool) if image.padding is None else ~image.padding[grid]
        samples = np.where(is_recorded, samples, samples.max())  # padding must not pull the background down
        background = _local_background(samples, unit, tolerance)
        for _ in range(VIGNETTE_STEPS if tolerance else 0):
            vignette = _fitted_quadratic(samples, is_recorded & (samples - background < tolerance))
            background = vignette + _local_background(samples - vignette, unit, tolerance)
        return np.asarray(self.intensity - interpolated(background, grid, image.shape))


def _local_background(samples: np.ndarray, unit: np.ndarray, tolerance: float) -> np.ndarray:
    """Return the opening, corrected by the samples within `tolerance` of it. `unit` is a nuclear radius in samples."""
    background = opened(samples, BACKGROUND_RADIUS * unit)
    for _ in range(BACKGROUND_STEPS if tolerance else 0):
        is_near = samples - background < tolerance
        support = smoothed(is_near, BACKGROUND_SMOOTHING * unit)
        background += smoothed(is_near * (samples - background), BACKGROUND_SMOOTHING * unit) / (
            support + LEAST_SUPPORT
        )
    return background


def _fitted_quadratic(samples: np.ndarray, is_used: np.ndarray) -> np.ndarray:
    """Return the quadratic in y and x that fits the used samples best, from its normal equations."""
    plane = np.atleast_2d(samples).shape[-2:]
    y_powers, x_powers = (np.vander(np.linspace(-1, 1, length), 5, increasing=True) for length in plane)

    def moments(values: np.ndarray) -> np.ndarray:
        """Return the sums of values·yⁱ·xʲ."""
        return np.asarray(
            np.einsum("yi,yj->ij", y_powers, np.einsum("zyx,xj->yj", values.reshape(-1, *plane), x_powers))
        )

    i, j = np.array([(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]).T  # the powers of y and x in each term
    matrix = moments(is_used)[i[:, None] + i, j[:, None] + j]
    weights = np.linalg.lstsq(matrix, moments(is_used * samples)[i, j])[0]
    quadratic = np.einsum("yt,xt->yx", weights * y_powers[:, i], x_powers[:, j])
    return np.asarray(quadratic.reshape(samples.shape[-2:]), np.float32)


def without_ignored(image: FinderImage, is_ignored: np.ndarray) -> FinderImage:
    """Return the image with masked or missing areas, other than lone pixels, marked as padding that no cell enters."""
    if not is_ignored.any():
        return image
    in_plane = np.arange(is_ignored.ndim) >= is_ignored.ndim - 2
    is_outside = opened(is_ignored.astype(np.float32), in_plane) > 0
    return replace(image, padding=is_outside if image.padding is None else is_outside | image.padding)


def smoothed_intensity(image: FinderImage) -> np.ndarray:
    """Return the picture, smoothed by a Gaussian with a σ of one pixel."""
    return smoothed(image.picture, 1 / image.spacing)


def dark_level_and_noise(images: Sequence[FinderImage]) -> StainStatistics:
    """Return a `StainStatistics` with only the dark level and the noise, estimated from some parts of an image."""
    levels = []
    for image in images:
        values = np.atleast_2d(smoothed_intensity(image.cropped(image.unpadded_region)))
        for band in np.array_split(values, DARK_BLOCKS, axis=-2):
            blocks = np.array_split(band, DARK_BLOCKS, axis=-1)
            levels += [np.percentile(block, DARK_PERCENTILE) for block in blocks if block.size]
    return StainStatistics(float(np.median(levels)), images[0].noise)


def estimate_stain(parts: Sequence[SeededImage], options: CellSettings) -> StainStatistics:
    """Return the statistics of the stain around the nuclei of an image, or of some patches of a large image."""
    stain = dark_level_and_noise([part.image for part in parts])
    parts = [part for part in parts if part.nuclei.any()]
    if not parts:
        return stain
    sizes = np.concatenate([np.unique(part.nuclei[part.nuclei > 0], return_counts=True)[1] for part in parts])
    stain = replace(stain, radius=float(ball_radius(np.median(sizes), parts[0].image)))
    if options.cell_channel is None:
        return stain
    distances = np.concatenate([part.distances for part in parts], axis=None)
    if options.cell_stain == "membrane":
        values = np.concatenate([part.intensity for part in parts], axis=None)
        return replace(stain, membrane_distance=_membrane_distance(values, distances, stain))
    is_ring = (distances > 0) & (distances <= max(NEAR_NUCLEUS * stain.radius, 1))
    if not is_ring.any():
        return stain

    def above_background(tolerance: float) -> np.ndarray:
        return np.concatenate([part.above_background(stain.radius, tolerance) for part in parts], axis=None)

    stain = replace(stain, intensity=float(np.median(above_background(0)[is_ring])))
    values = above_background(stain.usual_threshold)
    stain = replace(stain, intensity=float(np.median(values[is_ring])))
    is_dark = values <= stain.usual_threshold
    in_rings, in_all = is_dark[is_ring].mean(), is_dark[distances > 0].mean()
    is_confluent = (
        len(sizes) >= FEWEST_CONFLUENT and CONFLUENT_RATIO * in_all < in_rings and max(in_rings, in_all) < 0.5
    )
    return replace(stain, is_confluent=bool(is_confluent))


def _membrane_distance(values: np.ndarray, distances: np.ndarray, stain: StainStatistics) -> float:
    """Return the distance from the nuclei at which the stain is brightest, or 0 if it is no brighter than in them."""
    is_within = distances < MAX_MEMBRANE_DISTANCE * stain.radius
    shells = distances[is_within].round().astype(int)
    counts = np.bincount(shells, minlength=2)
    log_intensity = stain.log_intensity(values[is_within] - stain.dark_level)
    profile = np.bincount(shells, log_intensity, len(counts)) / counts.clip(1)
    is_common = counts > counts[1] / 2  # the outermost shells have too few pixels
    brightest = np.where(is_common, profile, -np.inf).argmax()
    return float(brightest) if profile[brightest] > profile[0] + MIN_MEMBRANE_CONTRAST else 0.0
