"""Choosing γ from the data."""

from dataclasses import dataclass

import numpy as np

from napari_potts.model.lattice import Lattice

NOISE_FACTOR = 3.0  # noise alone gains about its variance for each pixel of border that it is given
SPECK_FACTOR = 4.0  # without blur, single noisy pixels must not pay for their borders either
GRAIN_FACTOR = 0.8  # where specks are forbidden, only larger patches of noise have to be kept away
STRIPE_FACTOR = 8.0  # a column that is four standard deviations off must not pay for its two borders
TEXTURE = 0.02  # of the squared range: what the unevenness of real objects gains for a pixel of border
TEXTURED_DIAMETER = 20  # pixels; that is meant for objects at least so wide
HAZY = 3.5  # a peak gain above that of any Gaussian
BINNED_WIDTH = 3  # pixels of σ; chosen on nuclei under generated defocus
MISSING_CONE = 2  # bumps on a body's top imitate its texture, and no PSF is known well enough to explain all haze


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """What γ is chosen from, in the solvers' units.

    Attributes
    ----------
    variances
        Of each channel's noise, at weight 1.
    stripe_variance
        Of the noise that whole rows or columns share, in the channel that has most.
    extent
        The widest range of values in a channel.
    lively_channels
        The number of channels that are not constant.
    squared_norm, sharpness, peak_gain, is_hazy
        Of the operator; see `Problem` and `Operator`.
    blur_width
        Its σ in pixels, along the sharper axis of the plane.
    has_grain
        Whether specks are forbidden, so that γ need not keep them away.
    diameter
        Of the objects in pixels, if the user has given it.
    """

    lattice: Lattice
    variances: np.ndarray
    stripe_variance: float
    extent: float
    lively_channels: int
    typical_weight: float
    squared_norm: float
    sharpness: float
    blur_width: float
    peak_gain: float
    is_hazy: bool
    has_grain: bool
    diameter: float | None


def choose_gamma(evidence: Evidence) -> float:
    """Enough to suppress the noise, plus a part for texture, which keeps γ from vanishing on clean images."""
    sides = evidence.lattice.sides
    # In long voxels a face of a voxel costs several γ.
    face = float(np.prod(sides)) ** (1 - 1 / len(sides))
    against_stripes = STRIPE_FACTOR * evidence.stripe_variance * evidence.typical_weight
    return (_against_noise(evidence) + against_stripes + _against_texture(evidence)) / face


def _against_noise(evidence: Evidence) -> float:
    # Channels share their borders, so several equally noisy ones gain less than their sum.
    variance = float(np.sqrt(evidence.variances.max() * evidence.variances.sum()))
    if evidence.has_grain:
        return GRAIN_FACTOR * variance
    gamma = (NOISE_FACTOR + SPECK_FACTOR * evidence.sharpness**2) * variance
    if len(evidence.lattice.axes) == 1:  # a jump in a signal is a point, and must pay for being placed anywhere
        gamma *= max(np.log(evidence.lattice.size), 1)
    return gamma


def _against_texture(evidence: Evidence) -> float:
    gamma = TEXTURE * evidence.squared_norm * evidence.sharpness * evidence.extent**2
    gamma *= max(evidence.lively_channels, 1)
    if evidence.diameter is not None:  # what an object gains for a pixel of its border goes with its width
        gamma *= min(evidence.diameter / TEXTURED_DIAMETER, 1)
    if HAZY < evidence.peak_gain < np.inf:  # much haze: objects are far brighter than their images
        gamma *= (evidence.peak_gain / HAZY) ** 2
    if evidence.is_hazy:
        gamma *= MISSING_CONE
    else:  # a wide blur gets the γ of a binned image, or the model's own errors would pay for shells
        gamma *= max(evidence.blur_width / BINNED_WIDTH, 1) ** 2
    return gamma * evidence.typical_weight
