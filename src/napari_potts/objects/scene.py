"""What holds for a whole image of objects: their polarity, and their typical radius and height."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_potts.model.settings import ObjectSettings
from napari_potts.objects import constants
from napari_potts.objects.foreground import foreground, heights_above_background
from napari_potts.objects.scale import visible_votes, votes, votes_for, winning_radius
from napari_potts.objects.view import View


@dataclass(frozen=True)
class Scene:
    """`radius` is in units of the shortest side of a pixel, and `diameter` is the setting that gives it."""

    is_dark: bool
    radius: float
    diameter: float
    height: float


def survey(views: Sequence[View], options: ObjectSettings) -> Scene | None:
    """From an image, or from some parts of a large one. None if nothing stands out."""
    views = [view.cropped for view in views]
    pixel_side = float(views[0].sides[-1])
    radius = None if options.diameter is None else options.diameter / 2 * pixel_side
    choices = {"bright": [False], "dark": [True], "auto": [False, True]}[options.polarity]
    counted = {
        is_dark: np.sum([votes(view.graph, view.facing(is_dark).levels) for view in views], axis=0)
        for is_dark in choices
    }
    blur = views[0].blur * views[0].sides
    is_dark = max(choices, key=lambda each: votes_for(visible_votes(counted[each], blur), radius))
    diameter = options.diameter
    if diameter is None:
        if not counted[is_dark].any():
            return None
        diameter = float(f"{2 * winning_radius(counted[is_dark], blur) / pixel_side:.3g}")  # as the user would type it
    radius = diameter / 2 * pixel_side
    height = _typical_height([view.facing(is_dark) for view in views], radius)
    return None if height is None else Scene(is_dark, radius, diameter, height)


def _typical_height(views: Sequence[View], radius: float) -> float | None:
    """The median over the foreground, in which bright segments count for more."""
    heights, light = [], []
    for view in views:
        own = heights_above_background(view, radius)
        is_in = foreground(view, own, radius, constants.RIM) & (own > 0)
        heights.append(own[is_in])
        # A few very bright pieces of dirt must not hold half of the weight.
        light.append(view.graph.volumes[is_in] * np.minimum(own[is_in], 1) ** constants.HEIGHT_POWER)
    pooled = np.concatenate(heights)
    if not pooled.size:
        return None
    return float(np.quantile(pooled, 0.5, weights=np.concatenate(light), method="inverted_cdf"))
