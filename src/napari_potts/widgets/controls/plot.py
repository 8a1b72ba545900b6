"""Energy and disagreement over the steps of a run."""

import numpy as np
import pyqtgraph
from napari.utils.theme import get_theme

from napari_potts.problem.result import Record

HEIGHT = 250  # pixels, for both plots
AXIS_WIDTH = 64  # pixels; the same for both plots, so that their steps line up
MOST_TICKS = 4
MOST_POINTS = 500  # more than the plot is wide


class _SparseAxis(pyqtgraph.AxisItem):
    """A few round values in plain digits. pyqtgraph's own crowd a small logarithmic axis."""

    def tickValues(self, low: float, high: float, size: float) -> list[tuple[float, list[float]]]:
        if self.logMode and high - low >= 1:
            places = np.add.outer(np.arange(np.floor(low), high), np.log10([1, 3] if high - low < 2 else [1])).ravel()
            places = places[(places >= low) & (places <= high)]
            return [(1, places[:: (len(places) - 1) // MOST_TICKS + 1].tolist())]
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
    """Two plots, one above the other. `curves` has the line of each, by its label."""

    def __init__(self, theme: str) -> None:
        super().__init__()
        self.setFixedHeight(HEIGHT)
        self.setToolTip("The energy rises while the directions are made to agree, and falls again in refinement.")
        self.ci.setContentsMargins(2, 8, 4, 0)
        energy = self._add_plot(row=0)
        disagreement = self._add_plot(row=1)
        self._plots = {"energy": energy, "disagreement": disagreement}
        self.curves = {name: plot.plot() for name, plot in self._plots.items()}
        energy.hideAxis("bottom")
        disagreement.setXLink(energy)
        for plot in self._plots.values():
            plot.setLogMode(y=True)
        self.use_theme(theme)

    def _add_plot(self, row: int) -> pyqtgraph.PlotItem:
        """One that is only looked at: it has no menu, and cannot be dragged."""
        plot = self.addPlot(row=row, col=0, axisItems={"left": _SparseAxis("left"), "bottom": _SparseAxis("bottom")})
        plot.setMenuEnabled(False)
        plot.setMouseEnabled(False, False)
        plot.hideButtons()
        plot.getAxis("left").setWidth(AXIS_WIDTH)
        plot.getAxis("left").enableAutoSIPrefix(False)
        return plot

    def use_theme(self, name: str) -> None:
        """Take the colours of one of napari's themes."""
        theme = get_theme(name)
        text = theme.text.as_hex()
        self._plots["disagreement"].setLabel("bottom", "step", color=text)
        self.setBackground(theme.background.as_hex())
        self.curves["energy"].setPen(theme.current.as_hex(), width=2)
        self.curves["disagreement"].setPen(theme.warning.as_hex(), width=2)
        for label, plot in self._plots.items():
            plot.setLabel("left", label, color=text)
            for side in ("left", "bottom"):
                plot.getAxis(side).setPen(theme.secondary.as_hex())
                plot.getAxis(side).setTextPen(text)

    def show_history(self, history: list[Record]) -> None:
        """Plot evenly spread steps, among them the first and the last."""
        steps = np.empty(0, int)
        if history:
            steps = np.unique(np.linspace(0, len(history) - 1, MOST_POINTS).astype(int))
        energies = np.array([history[step].energy for step in steps], float)
        disagreements = np.array([history[step].disagreement for step in steps], float)
        has_logarithm = disagreements > 0
        self.curves["energy"].setData(steps[energies > 0] + 1, energies[energies > 0])
        self.curves["disagreement"].setData(steps[has_logarithm] + 1, disagreements[has_logarithm])
