"""Estimating the width of a Gaussian blur from the image's edges, its power spectrum and its Potts energy."""

from __future__ import annotations

import warnings
from typing import Literal, NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from napari_potts.basics.shapes import contrast_of, highest_contrast_window
from napari_potts.estimation.blur.edges import FINEST_SCALE, EdgeWidth, edge_width, growing_scales
from napari_potts.estimation.blur.energy import EnergyCurve
from napari_potts.estimation.blur.spectrum import ANY, SOLID, fit_spectrum
from napari_potts.model.channels import channels_first, split_shape
from napari_potts.model.intensity import clip_hot_pixels, robust_range

SMALLEST_SIDE = 16  # pixels
FEWEST_PLANES = 8  # for an estimate along z
SHARP_EDGE_WEIGHT = 0.35  # against the spectrum; too wide a σ breaks objects, while too narrow a one only adds shells
MOST_SCATTER = 2.5  # the soft edges' width over the sharp ones'; a single blur leaves edges more alike than that
# Below the first of these values an image shows filaments, and above the second it does not.
FILAMENT_EXPONENT = 1.6, 2.0  # of the spectrum
FILAMENT_ROUNDNESS = 0.5, 0.6  # of the edges; small nuclei have the same spectrum
FILAMENT_SCATTER = 1.3, 1.6  # of the edges' widths: that of solid objects, whose edges are alike, and that of filaments
STEEPEST_FLANK = 2  # σ over the width of a filament's flank is √2; a fit far above that has failed
MOST_DISAGREEMENT = 1.4  # between the σ for filaments and that for solid objects, before a warning
ESTIMATE_PIXELS = 1 << 20  # of a larger image, only a window of this size is used
ENERGY_PIXELS = 1 << 14  # in the window of the energy curve, after binning
SCALE_STEP = 2**0.25  # the factor between the scales at which edges are measured


class BlurEstimate(NamedTuple):
    """Holds σ in pixels for each axis that was asked for, and the warnings about the estimate."""

    sigmas: tuple[float, ...]
    warnings: list[str]


@overload
def estimate_blur(data: ArrayLike, *, channel_axis: int | None = None, per_axis: Literal[False] = False) -> float: ...


@overload
def estimate_blur(
    data: ArrayLike, *, channel_axis: int | None = None, per_axis: Literal[True]
) -> tuple[float, ...]: ...


def estimate_blur(
    data: ArrayLike, *, channel_axis: int | None = None, per_axis: bool = False
) -> float | tuple[float, ...]:
    """Estimate the σ, in pixels, of the Gaussian that blurs the last two axes.

    The estimate is the widest blur under which the Potts model still explains the image. If noise hides that, it comes
    from the image's sharpest edges and its spectrum. Objects with soft edges raise the estimate. For filaments the
    spectrum alone counts.

    Parameters
    ----------
    data : array_like
        An image or a volume, with planes of at least 16 × 16 pixels. NaN marks a missing value.
    channel_axis : int, optional
        The axis that holds channels. By default all axes are spatial.
    per_axis : bool, default False
        Whether to return one σ for each spatial axis, as `GaussianBlur` takes them. The σ along z comes from the tops
        and bottoms of the objects.

    Returns
    -------
    float or tuple of float
        σ in pixels; 0 if no edge stands out from the noise.

    Warns
    -----
    UserWarning
        If the estimate is unreliable, or there is none.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_potts as potts
    >>> y, x = np.indices((128, 128))
    >>> discs = np.hypot(y % 64 - 32, x % 64 - 32) < 16
    >>> noise = np.random.default_rng(0).normal(0, 0.01, discs.shape)
    >>> round(potts.estimate_blur(potts.GaussianBlur(3).forward(discs) + noise))
    3
    """
    sigmas, messages = measure_blur(data, channel_axis, per_axis)
    for message in messages:
        warnings.warn(message, UserWarning, stacklevel=2)
    return sigmas if per_axis else sigmas[-1]


def measure_blur(data: ArrayLike, channel_axis: int | None, per_axis: bool) -> BlurEstimate:
    """Estimate the blur like `estimate_blur`, but return the warnings instead of issuing them."""
    _, shape = split_shape(np.shape(data), channel_axis)
    if len(shape) < 2 or min(shape[-2:]) < SMALLEST_SIDE:
        raise ValueError(
            f"Estimating blur takes an image of at least {SMALLEST_SIDE} × {SMALLEST_SIDE} pixels, not {shape}."
        )
    if per_axis and len(shape) > 3:
        raise ValueError(f"The data has {len(shape)} spatial axes. For a σ along each, pass one image or volume.")
    channels = channels_first(data, channel_axis, "data")
    volumes = channels.reshape(len(channels), -1, *shape[-2:])
    window = normalised_window(highest_contrast_window(volumes, ESTIMATE_PIXELS))
    if not window.any():
        raise ValueError("The image is blank, so it shows no blur. Choose an image with objects in it.")
    warnings: list[str] = []
    lateral = _sigma(window.reshape(-1, *window.shape[-2:]), (1, 2), "", warnings)
    if not per_axis or len(shape) == 2:
        return BlurEstimate((lateral, lateral), warnings)
    if shape[0] < FEWEST_PLANES:
        if shape[0] > 1:
            warnings.append(
                f"{shape[0]} planes are too few to show the blur along z. It is given as 0; enter your own."
            )
        return BlurEstimate((0.0, lateral, lateral), warnings)
    return BlurEstimate((_sigma(window.mean(axis=0), (0,), " along z", warnings), lateral, lateral), warnings)


def _sigma(image: np.ndarray, axes: tuple[int, ...], direction: str, warnings: list[str]) -> float:
    found = edge_width(image, axes, growing_scales(0, min(image.shape[axis] for axis in axes), SCALE_STEP))
    if found is None:
        warnings.append(
            f"The blur{direction} cannot be estimated: no edge stands out from the noise. It is given as 0; "
            "take σ from the optics or from a bead."
        )
        return 0.0
    sigma = found.typical
    if len(axes) == 2 and found.sharp > 0:
        spectral = fit_spectrum(image, found.sharp, SOLID).sigma
        onset = EnergyCurve(max(image, key=contrast_of), spectral, ENERGY_PIXELS).onset(spectral)
        if onset is not None:
            return round(onset, 2)
        sigma = found.sharp**SHARP_EDGE_WEIGHT * spectral ** (1 - SHARP_EDGE_WEIGHT)
    if len(axes) == 2:
        of_filaments, likeness = _as_filaments(image, found)
        of_solids, sigma = sigma, sigma + likeness * (of_filaments - sigma)
        if likeness == 1:
            return round(sigma, 2)
        if likeness > 0 and of_filaments > MOST_DISAGREEMENT * of_solids:
            warnings.append(
                f"The blur cannot be told from the objects' own width: σ is {of_solids:.2g} if they are solid, and "
                f"{of_filaments:.2g} if they are filaments. Take σ from the optics or from a bead."
            )
            return round(sigma, 2)
    if found.scatter > MOST_SCATTER:
        warnings.append(f"The edges{direction} differ much in width, so σ = {sigma:.2g} is only a rough guess.")
    return round(sigma, 2)


def _as_filaments(planes: np.ndarray, edges: EdgeWidth) -> tuple[float, float]:
    """Return the σ that holds if the image shows filaments, and how much it looks like that, from 0 to 1.

    Their flanks are steeper than any edge under the same blur, so those would give too low a σ.
    """
    fit = fit_spectrum(planes, max(edges.typical, FINEST_SCALE), ANY)
    # Below a pixel, the spectrum ends before the blur can be told from the exponent.
    if not FINEST_SCALE <= fit.sigma <= STEEPEST_FLANK * edges.typical:
        return fit.sigma, 0.0
    falls_slowly = np.interp(fit.exponent, FILAMENT_EXPONENT, (1, 0))
    is_straight = np.interp(edges.roundness, FILAMENT_ROUNDNESS, (1, 0))
    is_varied = np.interp(edges.scatter, FILAMENT_SCATTER, (0, 1))
    return fit.sigma, float(falls_slowly * is_straight * is_varied)


def normalised_window(window: np.ndarray) -> np.ndarray:
    """Return each channel scaled to about 0 to 1, in float32, with gaps filled and hot pixels removed."""
    scaled = np.zeros(window.shape, np.float32)
    for channel, into in zip(window.astype(float), scaled, strict=True):
        is_missing = np.isnan(channel)
        low, high = robust_range(channel, ~is_missing)
        if not low < high:
            continue
        if is_missing.any():
            channel = _mirrored_into_gaps(channel, is_missing)
        into[...] = (channel - low) / (high - low)
        clip_hot_pixels(into, keep=0)
    return scaled


def _mirrored_into_gaps(channel: np.ndarray, is_missing: np.ndarray) -> np.ndarray:
    """Fill each gap with the mirror image of what lies beside it. A constant would make edges, and have no noise."""
    nearest = np.asarray(ndimage.distance_transform_edt(is_missing, None, False, True))
    opposite = 2 * nearest - np.indices(channel.shape)
    mirrored = ndimage.map_coordinates(channel, opposite, order=0, mode="reflect")
    return np.where(np.isnan(mirrored), channel[tuple(nearest)], mirrored)
