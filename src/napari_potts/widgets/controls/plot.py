"""Energy and disagreement over the steps of a run."""

from typing import Any

import numpy as np
import pyqtgraph
from napari.utils.theme import get_theme

from napari_potts.problem.result import Record

HEIGHT = 210
MOST_POINTS = 500


class ProgressPlot(pyqtgraph.GraphicsLayoutWidget):
    def __init__(self, theme: str) -> None:
        super().__init__()
        self.setFixedHeight(HEIGHT)
        self.setToolTip("The energy rises while the directions are made to agree, and falls again in refinement.")
        self.ci.setContentsMargins(2, 8, 4, 0)
        self._plots = {name: self.addPlot(row=row, col=0) for row, name in enumerate(("energy", "disagreement"))}
        self.curves = {name: plot.plot() for name, plot in self._plots.items()}
        for plot in self._plots.values():
            plot.setMenuEnabled(False)
            plot.setMouseEnabled(False, False)
            plot.hideButtons()
            plot.getAxis("left").setWidth(58)
            plot.getAxis("left").enableAutoSIPrefix(False)
        self._plots["energy"].hideAxis("bottom")
        self._plots["disagreement"].setXLink(self._plots["energy"])
        self._plots["disagreement"].setLogMode(y=True)
        self.use_theme(theme)

    def use_theme(self, name: str) -> None:
        theme: Any = get_theme(name)
        text = theme.text.as_hex()
        self.setBackground(theme.background.as_hex())
        for (label, plot), colour in zip(self._plots.items(), (theme.current, theme.warning), strict=True):
            plot.setLabel("left", label, color=text)
            self.curves[label].setPen(colour.as_hex(), width=2)
            for side in ("left", "bottom"):
                plot.getAxis(side).setPen(theme.secondary.as_hex())
                plot.getAxis(side).setTextPen(text)

    def show_history(self, history: list[Record]) -> None:
        steps = np.unique(np.linspace(0, len(history) - 1, MOST_POINTS).astype(int)) if history else np.empty(0, int)
        energies, disagreements = (
            np.array([getattr(history[step], name) for step in steps], float) for name in self.curves
        )
        self.curves["energy"].setData(steps, energies)
        self.curves["disagreement"].setData(steps[disagreements > 0], disagreements[disagreements > 0])
