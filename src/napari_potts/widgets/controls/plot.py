"""Plots the energy, and the disagreement between the directional copies of the image, at each step of a run."""

from collections.abc import Sequence

import numpy as np
import pyqtgraph
from napari.utils.theme import get_theme
from qtpy.QtCore import Qt

from napari_potts.problem.result import Record

HEIGHT = 150  # pixels, for both plots
AXIS_WIDTH = 64  # pixels; the same for both plots, so that their steps line up
MOST_TICKS = 4  # on each axis; more labels would overlap
_SHORT_LABELS = {"energy": "energy", "disagreement": "disagree"}  # to fit the height of a plot
# Of a curve's highest value. A start that fits exactly has only rounding errors, which would flatten all the rest.
LEAST_SHARES = {"energy": 1e-4, "disagreement": 1e-7}
MOST_POINTS = 500  # of a curve; more than the plot's width in pixels


class _SparseAxis(pyqtgraph.AxisItem):
    """Labels an axis with a few round numbers, since pyqtgraph's ticks crowd a small logarithmic axis."""

    def tickValues(self, low: float, high: float, size: float) -> list[tuple[float, list[float]]]:
        if self.logMode and high - low >= 1:
            ticks = np.add.outer(np.arange(np.floor(low), high), np.log10([1, 3] if high - low < 2 else [1])).ravel()
            ticks = ticks[(ticks >= low) & (ticks <= high)]
            return [(1, ticks[:: (len(ticks) - 1) // MOST_TICKS + 1].tolist())]
        first, last = (10.0**low, 10.0**high) if self.logMode else (low, high)
        if not last > first:
            return []
        steps = 10 ** np.floor(np.log10((last - first) / MOST_TICKS)) * np.array([1, 2, 5, 10])
        step = steps[steps * MOST_TICKS >= last - first][0]
        step = step if self.logMode else max(step, 1)
        values = np.arange(np.ceil(first / step), last / step) * step + 0.0  # never -0
        return [(step, (np.log10(values) if self.logMode else values).tolist())]

    def tickStrings(self, values: list[float], scale: float, spacing: float) -> list[str]:
        return [f"{10**value if self.logMode else value:.5g}" for value in values]


class ProgressPlot(pyqtgraph.GraphicsLayoutWidget):
    """Plots the energy above the disagreement.

    `curves` holds the lines of the displayed run and `compared` those of another run, both by the quantity's name.
    `markers` are vertical lines at the displayed step.
    """

    def __init__(self, theme: str) -> None:
        super().__init__()
        self.setFixedHeight(HEIGHT)
        self.setToolTip(
            "For each step of the run: the energy, and how much the solver's copies of the image still differ. While ρ "
            "is low, each copy counts only the borders in its own direction, so the energy starts too low and rises."
        )
        self.ci.setContentsMargins(2, 6, 4, 0)
        self.ci.setSpacing(4)
        self._plots = {"energy": self._add_plot(row=0), "disagreement": self._add_plot(row=1)}
        self.compared = {name: plot.plot() for name, plot in self._plots.items()}
        self.curves = {name: plot.plot() for name, plot in self._plots.items()}
        self.markers = [pyqtgraph.InfiniteLine() for _ in self._plots]
        for plot, marker in zip(self._plots.values(), self.markers, strict=True):
            plot.addItem(marker, ignoreBounds=True)
        self._plots["energy"].hideAxis("bottom")
        self._plots["disagreement"].setXLink(self._plots["energy"])
        self._shown: object = None
        self.show_runs((), (), None)
        self.use_theme(theme)

    def _add_plot(self, row: int) -> pyqtgraph.PlotItem:
        """Add a logarithmic plot that has no menu and cannot be dragged, and return it."""
        plot = self.addPlot(row=row, col=0, axisItems={"left": _SparseAxis("left"), "bottom": _SparseAxis("bottom")})
        plot.setMenuEnabled(False)
        plot.setMouseEnabled(False, False)
        plot.setLogMode(y=True)
        plot.hideButtons()
        plot.getAxis("left").setWidth(AXIS_WIDTH)
        plot.getAxis("left").enableAutoSIPrefix(False)
        return plot

    def use_theme(self, name: str) -> None:
        """Use the colours of the named napari theme."""
        theme = get_theme(name)
        text = theme.text.as_hex()
        self.setBackground(theme.background.as_hex())
        self.curves["energy"].setPen(theme.current.as_hex(), width=2)
        self.curves["disagreement"].setPen(theme.warning.as_hex(), width=2)
        for marker in self.markers:
            marker.setPen(text)
        for label, plot in self._plots.items():
            self.compared[label].setPen(text, style=Qt.PenStyle.DashLine)
            plot.setLabel("left", _SHORT_LABELS[label], color=text)
            for side in ("left", "bottom"):
                plot.getAxis(side).setPen(theme.secondary.as_hex())
                plot.getAxis(side).setTextPen(text)

    def show_runs(self, history: Sequence[Record], compared: Sequence[Record], step: int | None) -> None:
        """Plot two runs if either has changed, and mark a step, counted from 1."""
        if (history[-1:], compared[-1:]) != self._shown:
            self._shown = history[-1:], compared[-1:]
            _plot(self.curves, history)
            _plot(self.compared, compared)
            self._plots["energy"].setXRange(1, max(len(history), len(compared), 2))
        for marker in self.markers:
            marker.setVisible(step is not None)
            marker.setValue(step or 0)


def _plot(curves: dict[str, pyqtgraph.PlotDataItem], history: Sequence[Record]) -> None:
    """Plot up to `MOST_POINTS` evenly spaced steps, including the first and the last."""
    steps = np.unique(np.linspace(0, len(history) - 1, MOST_POINTS if history else 0).astype(int))
    for name, curve in curves.items():
        values = np.array([getattr(history[step], name) for step in steps], float)
        is_shown = values > LEAST_SHARES[name] * values.max(initial=0)
        curve.setData(steps[is_shown] + 1, values[is_shown])
