"""What follows when the user changes a setting: a new solve, new labels or a new suggestion of γ."""

from qtpy.QtCore import QObject, QTimer

from napari_potts.widgets.controls.parts import DockParts
from napari_potts.widgets.running.errands import foresee
from napari_potts.widgets.running.pending import OBJECT_FIELDS
from napari_potts.widgets.running.runner import Runner, ignore

SETTLE_MS = 15  # a slider that is being dragged starts no run
RETRY_MS = 200  # between looks at whether the solve that new labels wait for has ended
QUICK_SIDE = 640  # pixels; the preview of auto-update is cut down to this


class ChangeFollower:
    """Notes changes in `Pending`, and starts what is due once they have settled. `calibrator` foresees the run."""

    def __init__(self, parent: QObject, parts: DockParts, calibrator: Runner) -> None:
        self._parts = parts
        self._calibrator = calibrator
        self._is_foreseen = False  # the plan on view is that of the settings, whatever γ
        self._is_closed = False
        self._timer = QTimer(parent)
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._on_settled)

    @property
    def is_waiting(self) -> bool:
        """Whether a change has yet to be acted on."""
        return self._timer.isActive()

    def on_change(self, name: str) -> None:
        """Hear of a change to the setting or the choice of this name."""
        parts = self._parts
        parts.notice.clear()
        if name == "image":
            parts.memory.follow_image(parts.form)
            parts.session.workbench.choose(parts.session.outputs.labels or parts.session.workbench.chosen)
        if name == "auto_update" and not parts.panel.auto_update.value:
            parts.session.workbench.drop_hidden_previews()
        if name not in ("gamma", *OBJECT_FIELDS):
            self._is_foreseen = False
            parts.session.forget_calibration()
        parts.pending.note_change(name, auto_update=parts.panel.auto_update.value)
        parts.panel.show_what_applies()
        self._timer.start(SETTLE_MS)

    def close(self) -> None:
        """Start nothing more."""
        self._is_closed = True

    def _on_settled(self) -> None:
        self._parts.notice.attempt(self._catch_up, is_quiet=True)

    def _catch_up(self) -> None:
        """Act on the changes that have come in."""
        parts = self._parts
        form, session, pending = parts.form, parts.session, parts.pending
        if form.image.value is None or session.is_batch or self._is_closed:
            pending.skip()
            return
        due = pending.take(session.is_solving)
        if pending.is_waiting:
            self._timer.start(RETRY_MS)
        if due.solve:
            session.runner.abandon()  # even if the new settings turn out to be wrong
            region = parts.region(QUICK_SIDE)
            session.preview(parts.request(), form.origin(), region, then_all=True)
        recipe = form.recipe()  # this also marks the fields that are wrong
        if due.labels:
            session.relabel(recipe, parts.panel.residual.value)
        if due.gamma and (form.gamma.auto.value or not self._is_foreseen):
            request = form.request()
            self._is_foreseen = True
            # A failure is not reported: the settings may be half entered, and Run will say what is wrong.
            self._calibrator.ask(lambda post: foresee(request), parts.panel.show_foresight, failed=ignore)
