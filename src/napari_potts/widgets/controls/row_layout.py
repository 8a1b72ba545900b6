"""A layout of labelled rows that can be hidden, also under Qt 5."""

from qtpy.QtWidgets import QFormLayout, QWidget


class RowLayout(QFormLayout):
    """Lays out labels on the left and fields on the right. A hidden row takes no space."""

    def __init__(self, parent: QWidget) -> None:
        super().__init__(parent)
        self._taken_out: dict[QWidget, list[tuple[int, QFormLayout.ItemRole, QWidget]]] = {}  # by the row's field

    def show_row(self, field: QWidget, is_shown: bool) -> None:
        """Show or hide the row of a field, with its label.

        Before 6.4, Qt cannot hide a row, and keeps the spacing of hidden widgets. So there they leave the layout.
        """
        if hasattr(self, "setRowVisible"):
            self.setRowVisible(field, is_shown)
        elif is_shown:
            for row, role, widget in self._taken_out.pop(field, ()):
                self.setWidget(row, role, widget)
                widget.show()
        elif field not in self._taken_out:
            widgets = [each for each in (self.labelForField(field), field) if each is not None]
            self._taken_out[field] = [(*self.getWidgetPosition(each), each) for each in widgets]
            for widget in widgets:
                widget.hide()
                self.removeWidget(widget)
