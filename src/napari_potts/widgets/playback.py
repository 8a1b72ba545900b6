"""Plotting the solver's progress, replaying the iterates of the last run, and comparing its result with another."""

from collections.abc import Sequence

import numpy as np
from napari.layers import Image

from napari_potts.analysis.analysis import Analysis
from napari_potts.analysis.frame_results import FrameState
from napari_potts.analysis.iterates import describe_step, differing_settings, energies, matching_labels, outlines
from napari_potts.analysis.stable_colours import ColourMemory
from napari_potts.problem.result import Record
from napari_potts.widgets.controls.messages import Notice, shortened
from napari_potts.widgets.controls.panel import Panel
from napari_potts.widgets.layers.layer_list import insert_above
from napari_potts.widgets.layers.result_arrays import ResultArrays
from napari_potts.widgets.layers.result_layers import ResultLayers
from napari_potts.widgets.layers.sources import AUXILIARY_KEY
from napari_potts.widgets.layers.styles import ImageStyle, new_image
from napari_potts.widgets.runs import Runs
from napari_potts.widgets.view import AnalysisView
from napari_potts.widgets.workspace import Workspace

SAME_ENERGY = 1e-6  # the relative difference that six digits do not show
PLAY_MS = 60  # between two iterates, beside the time that each takes to draw
_ITERATE, _PLAY, _COMPARISON = "iterate", "play", "comparison"  # the scheduler's keys


def _solved(view: AnalysisView | None) -> FrameState | None:
    """Return the state of the frame that the view shows as an iterate, or else of its first frame."""
    results = list(view.analysis.results.values()) if view and view.analysis else []
    iterates = [each for each in results if each.is_iterate]
    return (iterates or results)[0].solved if results else None


def _history(view: AnalysisView | None) -> Sequence[Record]:
    solved = _solved(view)
    return solved.result.history if solved else ()


class Playback:
    """Drives the plot, the replay slider and the comparison.

    The slider's last position shows the result. At any other, an iterate covers the result in layers of its own.
    """

    def __init__(self, workspace: Workspace, panel: Panel, runs: Runs, notice: Notice) -> None:
        self._workspace = workspace
        self._panel = panel
        self._runs = runs
        self._notice = notice
        self._colours = ColourMemory()
        self._view: AnalysisView | None = None
        self._states: list[FrameState] = []
        self._on_view: FrameState | None = None
        self._is_playing = False
        self._offered: list[tuple[str, AnalysisView | None]] = []
        self._compared: tuple[object, ...] = ()
        self._outlines: Image | None = None
        panel.iterate.changed.connect(self._on_slide)
        panel.compared.changed.connect(workspace.notify)
        panel.tabs.currentChanged.connect(workspace.notify)  # the plot is drawn only while it is seen

    @property
    def status(self) -> str:
        """The status line for the iterate on view. It is empty while the result is shown."""
        return "An earlier step of the run is on view." if self._on_view else ""

    def refresh(self, view: AnalysisView | None) -> None:
        """Update the slider, the comparison and the plot for `view`, which is the chosen image's result."""
        panel, iterates, task = self._panel, self._runs.iterates, self._runs.task
        states: list[FrameState] = []
        if task is None and iterates and view and view.analysis and iterates.is_of(view.analysis):
            states = iterates.states
        was_closed = self._on_view is not None and self._workspace.replay is None
        self._view = view
        if states != self._states or was_closed or not self._offered:
            self._states = states
            self._show_result()
            with panel.iterate.changed.blocked():
                panel.iterate.max = max(len(states), 1)
                panel.iterate.value = panel.iterate.max
        panel.iterate.enabled = panel.buttons["play"].enabled = bool(states)
        panel.buttons["play"].text = "Hold" if self._is_playing else "Play"
        other = self._refresh_comparison(view)
        marked = self._on_view or _solved(view)
        history = task.progress.history if task and task.progress and task.progress.history else _history(view)
        if self._on_view and len(history) <= len(self._on_view.result.history):  # the iterates are of another frame
            history = states[-1].result.history
        panel.caption.setText(describe_step(self._on_view.result.history if self._on_view else history))
        if panel.plot.isVisibleTo(panel):
            is_marked = marked is not None and (task is None or bool(view and view.is_running))
            panel.plot.show_runs(history, _history(other), len(marked.result.history) if marked and is_marked else None)

    def play(self) -> None:
        """Start playing from the iterate on view, or from the first one, or stop playing."""
        self._is_playing = not self._is_playing
        if self._is_playing:
            self._panel.iterate.value = (self._panel.iterate.value + 1) % (len(self._states) + 1)

    def _on_slide(self, _: object = None) -> None:
        """Draw the iterate at the slider in the background. If one is being drawn, `_show_iterate` catches up later."""
        position, iterates = self._panel.iterate.value, self._runs.iterates
        if position >= len(self._states) or iterates is None:
            self._show_result()
            self._workspace.notify()
        elif not self._workspace.scheduler.task(_ITERATE):
            state, colours = self._states[position], self._colours
            self._workspace.scheduler.start(
                _ITERATE,
                lambda _: iterates.analysis_at(state, colours),
                lambda analysis: self._show_iterate(position, analysis),
                self._notice.fail,
            )

    def _show_iterate(self, position: int, analysis: Analysis) -> None:
        workspace, view = self._workspace, self._view
        if view is None or view.layers is None:
            return
        replay = workspace.replay = workspace.replay or ResultLayers(workspace.viewer, view.layers.origin, "iterate ")
        replay.show(analysis, list(view.layers.layers.values()))
        if replay.labels is not None:
            replay.labels.editable = False
        self._on_view = self._states[position]
        if self._panel.iterate.value != position:
            self._on_slide()
        elif self._is_playing:
            workspace.scheduler.later(_PLAY, PLAY_MS, self._advance)

    def _advance(self) -> None:
        if self._is_playing:
            self._panel.iterate.value += 1

    def _show_result(self) -> None:
        self._workspace.scheduler.cancel(_ITERATE, _PLAY)
        self._on_view, self._is_playing = None, False
        self._workspace.close_replay()

    def compare_with(self, view: AnalysisView | None) -> None:
        """Choose a result for comparing, which takes effect once there is another."""
        self._list_kept_results(self._view)
        self._panel.compared.value = view

    def _list_kept_results(self, view: AnalysisView | None) -> None:
        kept = [each for each in self._workspace.views_of(view.image if view else None) if each.is_kept]
        offered = [("nothing", None), *((shortened(each.labels.name), each) for each in kept if each.labels)]
        if sorted(offered, key=repr) != sorted(self._offered, key=repr):
            self._offered = offered
            chooser, chosen = self._panel.compared, self._panel.compared.value
            with chooser.changed.blocked():
                chooser.choices = lambda _: offered
                chooser.value = chosen if chosen in chooser.choices else None

    def _refresh_comparison(self, view: AnalysisView | None) -> AnalysisView | None:
        """Return the result that the view is compared with, and compare their labels anew if a table has changed."""
        self._list_kept_results(view)
        other = self._panel.compared.value
        other = None if other is view else other
        first, second = (each.analysis if each and each.table is not None else None for each in (view, other))
        tables = (first.table, second.table) if first and second else ()
        if list(map(id, tables)) != list(map(id, self._compared)) or not self._panel.comparison.text():
            self._compared = tables
            self._end_comparison()
            if first and second and other:
                self._panel.show_comparison("Comparing…")
                self._workspace.scheduler.start(
                    _COMPARISON,
                    lambda _: (outlines(second), _comparison(first, second)),
                    lambda answer: self._show_comparison(other, *answer),
                    self._notice.fail,
                )
        return other

    def _show_comparison(self, other: AnalysisView, borders: np.ndarray, text: str) -> None:
        if other.analysis is None or other.layers is None or other.labels is None or self._view is None:
            return
        content = ResultArrays(other.analysis, other.layers.origin.placement).like_labels(borders)
        style = ImageStyle(contrast_limits=(0, 1), blending="additive")
        self._outlines = new_image(content, f"outlines of {other.labels.name}", style)
        self._outlines.metadata[AUXILIARY_KEY] = True
        viewer = self._workspace.viewer
        insert_above(viewer, self._outlines, [self._view.labels or other.labels], viewer.layers.selection.active)
        self._panel.show_comparison(text)

    def _end_comparison(self) -> None:
        self._workspace.scheduler.cancel(_COMPARISON)
        self._panel.show_comparison("")
        layer, self._outlines = self._outlines, None
        if layer is not None and layer in self._workspace.viewer.layers:
            self._workspace.viewer.layers.remove(layer)

    def close(self) -> None:
        self._show_result()
        self._end_comparison()
        self._panel.compared.changed.disconnect()
        self._view, self._states, self._offered, self._compared = None, [], [], ()


def _comparison(first: Analysis, second: Analysis) -> str:
    """Return sentences on how the first result differs from the second, whose curves are dashed in the plot."""
    assert first.table is not None
    assert second.table is not None
    settings = [
        f"{title} {_shown(own)} against {_shown(other)}"
        for title, (own, other) in differing_settings(first, second).items()
    ]
    own_count, other_count = len(first.table["label"]), len(second.table["label"])
    matching = matching_labels(first, second)
    counts = f"{own_count} labels against {other_count}" + ("" if matching is None else f", of which {matching} match")
    return f"{'; '.join(settings) or 'The same settings'}. {counts}.{_about_energies(energies(first, second))}"


def _about_energies(both: tuple[float, float] | None) -> str:
    if both is None:
        return ""
    own, other = both
    if np.isclose(own, other, rtol=SAME_ENERGY, atol=0):
        return f" Both have the energy {own:.6g}."
    lower = "This" if own < other else "The kept"
    return (
        f" {lower} result has the lower energy: {min(both):.6g} against {max(both):.6g}, both by this run's settings."
    )


def _shown(value: object) -> str:
    return "the default" if value is None else f"{value:g}" if isinstance(value, float) else str(value)
