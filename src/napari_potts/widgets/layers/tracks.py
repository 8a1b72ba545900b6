"""Showing tracks: as a Tracks layer, and as a colour that each cell keeps."""

import numpy as np
from napari.layers import Labels, Tracks

from napari_potts.io.table import Table
from napari_potts.widgets.layers.styles import colours_by
from napari_potts.widgets.layers.subject import Subject

TAIL_WIDTH = 3  # pixels of the screen
MOST_AXES = 4  # of a Tracks layer


def colour_by_track(labels: Labels, table: Table) -> None:
    numbers = np.arange(table["label"].max(initial=0) + 1)
    numbers[table["label"]] = table["track"]
    labels.colormap = colours_by(numbers)


def tracks_layer(labels: Labels, subject: Subject, table: Table) -> Tracks | None:
    """None if there is nothing to show, or the labels have axes that such a layer cannot: it begins with time."""
    if not len(table["track"]) or subject.axes[0] != "T" or labels.ndim > MOST_AXES:
        return None
    sides = dict(zip(subject.specimen.stack.spatial_axes, subject.specimen.grid.sides, strict=True))
    columns = {letter: table[f"centroid_{letter.lower()}"] / side for letter, side in sides.items()}
    columns |= {"T": table["time"], "P": table.get("position", 0 * table["time"])}
    rows = np.column_stack([table["track"], *(columns.get(letter, 0 * table["time"]) for letter in subject.axes)])
    has_parent = table["parent_track"] > 0
    pairs = zip(table["track"][has_parent].tolist(), table["parent_track"][has_parent].tolist(), strict=True)
    return Tracks(
        rows,
        graph={child: [parent] for child, parent in pairs},
        name=f"{subject.name} tracks",
        tail_width=TAIL_WIDTH,
        colormap="hsv",
        scale=labels.scale,
        translate=labels.translate,
        rotate=labels.rotate,
        shear=labels.shear,
        affine=labels.affine.affine_matrix,
        units=labels.units,
    )
