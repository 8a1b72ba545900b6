"""Inserting, moving and selecting layers in napari's layer list."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from napari import Viewer
from napari.layers import Layer


def insert_above(viewer: Viewer, layer: Layer, others: Sequence[Layer], selected: Layer | None) -> None:
    """Insert a layer just above the highest of the others, and make `selected` the active layer."""
    listed = viewer.layers
    index = max((listed.index(other) + 1 for other in others if other in listed), default=len(listed))
    with _mouse_off_canvas(viewer):
        listed.insert(index, layer)
        listed.selection.active = selected


def raise_above(viewer: Viewer, layer: Layer, others: Iterable[Layer]) -> None:
    """Move a layer just above the highest of the others, unless it is above them all."""
    listed = viewer.layers
    highest = max((listed.index(other) for other in others if other in listed), default=0)
    if listed.index(layer) < highest:
        with _mouse_off_canvas(viewer):
            listed.move(listed.index(layer), highest + 1)


def select(viewer: Viewer, layer: Layer) -> None:
    with _mouse_off_canvas(viewer):
        viewer.layers.selection.active = layer


@contextmanager
def _mouse_off_canvas(viewer: Viewer) -> Iterator[None]:
    """Work around napari 0.9 failing to select labels with features in 3-D if the mouse has not moved since 2-D."""
    was_over = viewer.mouse_over_canvas
    viewer.mouse_over_canvas = False
    try:
        yield
    finally:
        viewer.mouse_over_canvas = was_over
