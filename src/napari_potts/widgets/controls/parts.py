"""The parts of the dock that buttons, changes of settings and the viewer's events all act on."""

from dataclasses import dataclass

from napari import Viewer

from napari_potts.shapes import Region
from napari_potts.widgets.controls.form import Form
from napari_potts.widgets.controls.memory import Memory
from napari_potts.widgets.controls.notice import Notice
from napari_potts.widgets.controls.panel import Panel
from napari_potts.widgets.layers.region import chosen_region
from napari_potts.widgets.running.pending import Pending
from napari_potts.widgets.running.request import Request
from napari_potts.widgets.running.session import Session


@dataclass(frozen=True)
class DockParts:
    """The dock makes each once, and hands them on together."""

    viewer: Viewer
    form: Form
    panel: Panel
    session: Session
    notice: Notice
    pending: Pending
    memory: Memory

    def request(self) -> Request:
        """The form's, with the residual if the panel asks for it."""
        return self.form.request(self.panel.residual.value)

    def region(self, longest: int | None = None) -> Region:
        """The panel's preview area, cut down to `longest` pixels along each axis."""
        stack = self.form.request().stack
        return chosen_region(self.viewer, self.form.sources[0], stack, self.panel.area.value, longest)
