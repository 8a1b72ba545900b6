"""Energy and disagreement over the steps of a run."""

import numpy as np
import pyqtgraph
from napari.utils.theme import get_theme

from napari_potts.problem.result import Record

HEIGHT = 210  # pixels, for both plots
AXIS_WIDTH = 58  # pixels; the same for both plots, so that their steps line up
MOST_POINTS = 500  # more than the plot is wide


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
        disagreement.setLogMode(y=True)
        self.use_theme(theme)

    def _add_plot(self, row: int) -> pyqtgraph.PlotItem:
        """One that is only looked at: it has no menu, and cannot be dragged."""
        plot = self.addPlot(row=row, col=0)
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
        self.curves["energy"].setData(steps, energies)
        self.curves["disagreement"].setData(steps[has_logarithm], disagreements[has_logarithm])
