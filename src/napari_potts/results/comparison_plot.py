"""Plotting the comparison of conditions: each image is a point over its objects, as in a SuperPlot.

See Lord, Velle, Mullins and Fritz-Laylin 2020, doi:10.1083/jcb.202001064.
"""

from math import ceil
from pathlib import Path
from statistics import fmean, stdev

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from napari_potts.io.csv_table import without_apostrophe
from napari_potts.results.comparison import Comparison, value_of
from napari_potts.results.summary import CHANNEL_NAME, CLASS_NAME, COUNT, FRACTION, RATIO, SIZE, SPOTS

DOTS_PER_INCH = 150
# Sizes in inches. A panel widens with the number of conditions, and a row holds as many panels as fit.
PANEL_HEIGHT, AXIS_WIDTH, CONDITION_WIDTH = 3.2, 1.7, 0.4
NARROWEST_FIGURE, ROW_WIDTH, WIDEST_PANEL = 5, 10, 40
LEVEL_CHARACTERS = 20  # if the conditions' names have more together, they are slanted
SPREAD_WIDTH = 0.7  # of the distance between two conditions; the images of one stand side by side within it
SHOWN_PERCENTILES = 0.5, 99.5  # of the objects, so that a few outliers do not flatten the plot
MARGIN = 0.05  # of the range of values, above and below it
CAPTION = "Large points: images. Small points: their objects.\nBars: mean and standard deviation over the images."


def draw_comparison(path: Path, comparison: Comparison) -> None:
    """Write a PNG with a panel for each measure."""
    measures = comparison.measures
    width = min(AXIS_WIDTH + CONDITION_WIDTH * len(comparison.groups), WIDEST_PANEL)
    rows = max(ceil(len(measures) / max(ROW_WIDTH // width, 1)), 1)
    columns = ceil(len(measures) / rows)
    figure = Figure((max(columns * width, NARROWEST_FIGURE), rows * PANEL_HEIGHT), layout="constrained")
    for number, measure in enumerate(measures, 1):
        _draw_measure(figure.add_subplot(rows, columns, number), comparison, measure)
    figure.supxlabel(CAPTION if measures else "No image has a condition.", fontsize="small")
    figure.savefig(path, format="png", dpi=DOTS_PER_INCH)


def _draw_measure(axes: Axes, comparison: Comparison, measure: str) -> None:
    jitter = np.random.default_rng(0).uniform
    in_view, all_objects = [], []
    for place, (condition, images) in enumerate(comparison.groups.items()):
        colour, width = f"C{place}", SPREAD_WIDTH / len(images)
        centres = place + width * (np.arange(len(images)) - (len(images) - 1) / 2)
        objects = [image.objects.get(measure, np.empty(0)) for image in images]
        lanes = np.repeat(centres, list(map(len, objects)))
        all_objects.append(np.concatenate(objects))
        axes.plot(jitter(lanes - width / 2, lanes + width / 2), all_objects[-1], ".", color=colour, ms=3, alpha=0.25)
        points = np.array([value_of(image, measure) for image in images], float)
        axes.plot(centres, points, "o", color=colour, markeredgecolor="black", zorder=3)
        if values := comparison.values(condition, measure):
            mean, spread = fmean(values), stdev(values) if len(values) > 1 else 0
            axes.hlines(mean, place - SPREAD_WIDTH / 2, place + SPREAD_WIDTH / 2, color="black", linewidth=1)
            axes.errorbar(place, mean, spread or None, color="black", linewidth=1, capsize=4)
            in_view += [*values, mean - spread, mean + spread]
    if (pooled := np.concatenate(all_objects)).size:
        in_view += np.percentile(pooled, SHOWN_PERCENTILES).tolist()
    low, high = min(0, *in_view), max(in_view)
    margin = (high - low or 1) * MARGIN
    axes.set(xlim=(-0.6, len(comparison.groups) - 0.4), ylim=(low - margin, high + margin))
    names = list(comparison.groups)
    is_long = len(names) * max(map(len, names)) > LEVEL_CHARACTERS
    axes.set_xticks(
        range(len(names)), names, parse_math=False, rotation=40 * is_long, ha="right" if is_long else "center"
    )
    axes.set_ylabel(_title(comparison, measure), parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)


def _title(comparison: Comparison, measure: str) -> str:
    """Return what a measure is, with the name of its channel or class."""
    number = measure.rpartition("_")[2]

    def name(heading: str, otherwise: str) -> str:
        names = {str(image.row.get(heading + number, "")) for image in comparison.images}
        return without_apostrophe(names.pop() if len(names) == 1 else "") or f"{otherwise} {number}"

    if measure == COUNT:
        return "Objects in an image" if max(image.frames for image in comparison.images) == 1 else "Objects in a frame"
    if measure == SPOTS:
        return "Spots in a cell, median"
    if measure == SIZE:
        unit, _, power = comparison.units[0].replace("um", "µm").partition("^")
        return f"Area, median\n({unit}²)" if power == "2" else f"Volume, median\n({unit}³)"
    if measure.startswith(FRACTION):
        return f"Fraction of {name(CLASS_NAME, 'class')}"
    what = "Nucleus / cytoplasm, median" if measure.startswith(RATIO) else "Intensity, mean"
    return f"{what}\n({name(CHANNEL_NAME, 'channel')})"
