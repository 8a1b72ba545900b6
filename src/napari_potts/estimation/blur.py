"""Estimating the width of a Gaussian blur from the image itself, and checking a given blur against it."""

import warnings
from typing import Literal, NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from napari_potts.estimation.edges import edge_width, scale_ladder
from napari_potts.estimation.patches import spread_patches
from napari_potts.estimation.spectrum import spectral_sigma
from napari_potts.model.channels import channels_first, split_shape
from napari_potts.model.intensity import robust_range, tame_hot_pixels
from napari_potts.operators.base import Operator
from napari_potts.operators.psf import HALO

SMALLEST_SIDE = 16
FEWEST_PLANES = 8  # for an estimate along z
CAUTION = 0.35  # the say of the sharpest edges; too wide a σ breaks objects, too narrow a one only wraps them
SOFTEST = 3  # pixels; objects' own softness explains no more than that
MOST_SCATTER = 2.5  # of the soft edges' width over the sharp ones'; one blur leaves them more alike than that
# A large image is looked at through the liveliest of some windows.
WINDOWS = 9
SAMPLE_STRIDE = 4
ESTIMATE_PIXELS = 1 << 20
CHECK_PIXELS = 40_000  # every run makes this check, so it must be quick
CHECK_PLANES = 4
CHECK_WIDTH = 3  # pixels; under a wider blur the check takes every second pixel, or third, and so on

# A blur does not fit if the image's edges are this much narrower or wider, give or take a slack in pixels.
TOO_WIDE, WIDE_SLACK = 1.55, 0.3
TOO_NARROW, NARROW_SLACK = 2.0, 1.0
CORE_VARIANCE = 0.84  # what is left of a Gaussian's without its halo
LEAST_EDGE = 0.6  # pixels; thin lines measure less than their blur, and nothing this fine can be told apart
FIRST_CHECK_SCALE = 0.35  # in widths of the blur
FINE_STEP, COARSE_STEP = 2**0.25, 2**0.5  # from one scale to the next, for an estimate and for the check


class BlurEstimate(NamedTuple):
    """σ in pixels for each axis that was asked for, and a sentence for each reason to doubt it."""

    sigmas: tuple[float, ...]
    doubts: list[str]


@overload
def estimate_blur(data: ArrayLike, *, channel_axis: int | None = None, per_axis: Literal[False] = False) -> float: ...


@overload
def estimate_blur(
    data: ArrayLike, *, channel_axis: int | None = None, per_axis: Literal[True]
) -> tuple[float, ...]: ...


def estimate_blur(
    data: ArrayLike, *, channel_axis: int | None = None, per_axis: bool = False
) -> float | tuple[float, ...]:
    """The σ, in pixels, of the Gaussian that blurs the last two axes, from the image's sharpest edges and its spectrum.

    Objects with soft edges add to the estimate, and a crowd of objects no larger than the blur lowers it. If the image
    does not tell, there is a UserWarning; where it shows no edge at all, σ is 0.

    Parameters
    ----------
    per_axis
        Return one σ for each spatial axis of an image or a volume, as `GaussianBlur` takes them. That along z comes
        from the tops and bottoms of the objects.
    """
    sigmas, doubts = measure_blur(data, channel_axis, per_axis)
    for doubt in doubts:
        warnings.warn(doubt, UserWarning, stacklevel=2)
    return sigmas if per_axis else sigmas[-1]


def measure_blur(data: ArrayLike, channel_axis: int | None, per_axis: bool) -> BlurEstimate:
    """`estimate_blur`, for callers that pass the doubts on in their own way."""
    _, shape = split_shape(np.shape(data), channel_axis)
    if len(shape) < 2 or min(shape[-2:]) < SMALLEST_SIDE:
        raise ValueError(
            f"Estimating blur takes an image of at least {SMALLEST_SIDE} × {SMALLEST_SIDE} pixels, not {shape}."
        )
    if per_axis and len(shape) > 3:
        raise ValueError(f"The data has {len(shape)} spatial axes. For a σ along each, pass one image or volume.")
    channels = channels_first(data, channel_axis, "data")
    volumes = channels.reshape(len(channels), -1, *shape[-2:])
    window = _prepared(_liveliest(volumes, ESTIMATE_PIXELS))
    if not window.any():
        raise ValueError("The image is blank, so it shows no blur. Choose an image with objects in it.")
    doubts: list[str] = []
    lateral = _sigma(window.reshape(-1, *window.shape[-2:]), (1, 2), "", doubts)
    if not per_axis or len(shape) == 2:
        return BlurEstimate((lateral, lateral), doubts)
    if shape[0] < FEWEST_PLANES:
        if shape[0] > 1:
            doubts.append(f"{shape[0]} planes are too few to show the blur along z. It is given as 0; enter your own.")
        return BlurEstimate((0.0, lateral, lateral), doubts)
    return BlurEstimate((_sigma(window.mean(axis=0), (0,), " along z", doubts), lateral, lateral), doubts)


def _sigma(image: np.ndarray, axes: tuple[int, ...], direction: str, doubts: list[str]) -> float:
    found = edge_width(image, axes, scale_ladder(0, min(image.shape[axis] for axis in axes), FINE_STEP))
    if found is None:
        doubts.append(
            f"The image does not tell its blur{direction}: no edge stands out from the noise. It is given as 0; "
            "take σ from the optics or from a bead."
        )
        return 0.0
    is_resolved_plane = len(axes) == 2 and found.sharp > 0
    sigma = found.typical
    if is_resolved_plane:
        whole = spectral_sigma(image, found.sharp)
        cautious = found.sharp**CAUTION * whole ** (1 - CAUTION)
        sigma = max(cautious, max(whole**2 - SOFTEST**2, 0) ** 0.5)
    if found.scatter > MOST_SCATTER:
        doubts.append(f"The edges{direction} differ much in width, so σ = {sigma:.2g} is only a rough guess.")
    return round(sigma, 2)


def _liveliest(volumes: np.ndarray, pixels: int) -> np.ndarray:
    """Of (channels, planes, y, x), the window of so many pixels whose values spread most."""
    windows = [volumes[:, *region] for region in spread_patches(volumes.shape[1:], WINDOWS, pixels)]
    return max(windows, key=_liveliness)


def _liveliness(image: np.ndarray) -> float:
    """The spread of a sample of the known values."""
    sample = image[..., ::SAMPLE_STRIDE, ::SAMPLE_STRIDE].astype(float)
    known = sample[~np.isnan(sample)]
    return float(known.std()) if known.size else 0.0


def _prepared(window: np.ndarray) -> np.ndarray:
    """Each channel scaled to about 0 to 1, in float32, with neither gaps nor hot pixels."""
    prepared = np.zeros(window.shape, np.float32)
    for channel, into in zip(window.astype(float), prepared, strict=True):
        is_missing = np.isnan(channel)
        low, high = robust_range(channel, ~is_missing)
        if not low < high:
            continue
        if is_missing.any():  # any constant would make edges of its own
            channel = channel[tuple(ndimage.distance_transform_edt(is_missing, None, False, True))]
        into[...] = (channel - low) / (high - low)
        tame_hot_pixels(into, keep=0)
    return prepared


def blur_misfit(channel: np.ndarray, operator: Operator) -> str | None:
    """A sentence if the edges in the last two axes are clearly not those that this blur would leave."""
    if channel.ndim < 2 or min(channel.shape[-2:]) < SMALLEST_SIDE:
        return None
    narrowest, widest = _lateral_widths(operator, channel.shape)
    if not widest > 0:
        return None
    stride = max(int(narrowest / CHECK_WIDTH), 1)
    planes = channel.reshape(-1, *channel.shape[-2:])[:, ::stride, ::stride]
    planes = planes[np.argsort([-_liveliness(plane) for plane in planes])[:CHECK_PLANES]]
    window = _prepared(_liveliest(planes[None], CHECK_PIXELS))[0]
    scales = scale_ladder(FIRST_CHECK_SCALE * narrowest / stride, min(window.shape[1:]), COARSE_STEP)
    found = edge_width(window, (1, 2), scales)
    if found is None:
        return None
    sigma = max((found.sharp * found.typical) ** 0.5, LEAST_EDGE) * stride
    if narrowest > TOO_WIDE * sigma + WIDE_SLACK:
        return (
            f"The blur is too wide for this image: it has a σ of about {narrowest:.2g} pixels, and the image's edges "
            f"{sigma:.2g}. Objects will break into pieces. Narrow the blur, or check the pixel size."
        )
    if found.sharp * stride > TOO_NARROW * widest + NARROW_SLACK and not operator.is_hazy:
        return (
            f"The blur is too narrow for this image: it has a σ of about {widest:.2g} pixels, and the image's edges "
            f"{sigma:.2g}. Objects will be wrapped in shells. Widen the blur, or check the focus and the pixel size."
        )
    return None


def _lateral_widths(operator: Operator, shape: tuple[int, ...]) -> tuple[float, float]:
    """The blur's σ in its sharpest and its softest direction in a plane. Motion leaves one direction sharp."""
    if operator.is_identity:
        return 0.0, 0.0
    psf = np.atleast_2d(operator.point_spread(shape))
    plane = psf.reshape(-1, *psf.shape[-2:]).max(axis=0)
    places = np.argwhere(plane > plane.max() / HALO)
    if len(places) < 2:
        return 0.0, 0.0
    variances = np.linalg.eigvalsh(np.cov(places.T, aweights=plane[tuple(places.T)], ddof=0)).clip(0)
    narrowest, widest = np.sqrt(variances / CORE_VARIANCE).tolist()
    return narrowest, widest
