"""The control for the levels of the classes: a histogram of the segments, with a line to drag for each level."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyqtgraph
from magicgui.widgets import CheckBox

from napari_potts.classes.histogram import Histogram
from napari_potts.model.recipe import Recipe
from napari_potts.widgets.controls.fields import Field, row
from napari_potts.widgets.layers.styles import class_colours

HEIGHT = 56  # pixels
LINE_WIDTHS = 3, 5  # pixels, at rest and under the mouse
BAR_OPACITY = 150  # of 255, so that the lines stand out

Rows = tuple[tuple[float, ...], ...] | None


class LevelsField(Field[Rows]):
    """Shows the levels of the result on view. Dragging one, or turning "auto" off, fixes them all.

    `scales` is the field of the setting that goes with the levels, and `lines` has a line for each level.
    """

    def __init__(self, scales: Field[Any], changed: Callable[[str], None]) -> None:
        self._rows: Rows = None
        self._scales = scales
        self._histogram: Histogram | None = None
        self.lines: list[pyqtgraph.InfiniteLine] = []
        self._plot = pyqtgraph.GraphicsView(background=None)
        self._plot.setFixedHeight(HEIGHT)
        self._box = pyqtgraph.ViewBox(enableMouse=False, enableMenu=False)
        self._plot.setCentralItem(self._box)
        self._bars = pyqtgraph.BarGraphItem(x0=[], x1=[], y0=[], y1=[], pen=pyqtgraph.mkPen(None))
        self._box.addItem(self._bars)
        self.auto = CheckBox(text="auto", tooltip="Find the levels in each image. Turn it off to keep these for all.")
        line = row(self.auto)
        line.native.layout().insertWidget(0, self._plot, 1)
        super().__init__(Recipe.setting("class_levels"), line, changed)
        self.auto.changed.connect(self._on_auto)

    @property
    def is_dragged(self) -> bool:
        return any(line.moving for line in self.lines)

    def get(self) -> Rows:
        return self._rows

    def set(self, value: Rows) -> None:
        is_changed = value != self._rows
        self._rows = value
        with self.auto.changed.blocked():
            self.auto.value = value is None
        self.auto.enabled = value is not None or self._histogram is not None
        if is_changed:
            self._notify(value)

    def show(self, histogram: Histogram | None) -> None:
        """Draw a histogram, or nothing. While a line is dragged, the lines and the axis stay as they are."""
        if histogram is self._histogram:
            return
        self._histogram = histogram
        self.set(self._rows)
        self._bars.setVisible(histogram is not None)
        if histogram is not None:
            self._draw_bars(histogram)
        if not self.is_dragged:
            self._draw_lines(histogram)

    def _draw_bars(self, histogram: Histogram) -> None:
        """Stack the classes in each bin. A bin's height is the root of its size, so that small classes show."""
        edges, sizes = histogram.edges, histogram.sizes
        totals = sizes.sum(axis=0)
        heights = sizes / np.sqrt(np.where(totals > 0, totals, 1) * (totals.max() or 1))
        tops = heights.cumsum(axis=0)
        rows, bins = np.nonzero(heights)
        brushes = [pyqtgraph.mkBrush(*colour, BAR_OPACITY) for colour in class_colours(histogram.classes)]
        self._bars.setOpts(
            x0=edges[bins],
            x1=edges[bins + 1],
            y0=(tops - heights)[rows, bins],
            y1=tops[rows, bins],
            brushes=[brushes[each] for each in rows],
        )

    def _draw_lines(self, histogram: Histogram | None) -> None:
        count = 0 if histogram is None else len(histogram.positions)
        while len(self.lines) > count:
            self._box.removeItem(self.lines.pop())
        while len(self.lines) < count:
            self.lines.append(pyqtgraph.InfiniteLine(movable=True))
            self.lines[-1].sigDragged.connect(self._fix_levels)
            self._box.addItem(self.lines[-1])
        if histogram is None:
            return
        ends = histogram.edges[0], histogram.edges[-1]
        self._box.setRange(xRange=ends, yRange=(0, 1), padding=0)
        colours = class_colours(histogram.levels.classes)
        for line, position, colour in zip(self.lines, histogram.positions, colours, strict=True):
            line.setPen(colour, width=LINE_WIDTHS[0])
            line.setHoverPen(colour, width=LINE_WIDTHS[1])
            line.setBounds(ends)
            line.setValue(position)

    def _on_auto(self, is_automatic: bool) -> None:
        if is_automatic:
            self.set(None)
            self._scales.set(None)
        else:
            self._fix_levels()

    def _fix_levels(self, _: object = None) -> None:
        if self._histogram is not None:
            settings = self._histogram.levels_at(np.array([line.value() for line in self.lines])).as_settings()
            self._scales.set(settings["class_scales"])
            self.set(settings["class_levels"])
