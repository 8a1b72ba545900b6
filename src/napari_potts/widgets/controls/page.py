"""A scrolling page of labelled rows."""

from collections.abc import Sequence
from typing import TypeAlias

from magicgui.widgets import CheckBox, PushButton, Widget
from qtpy.QtCore import QEvent, QObject, Qt, QTimer
from qtpy.QtWidgets import (
    QAbstractSpinBox,
    QApplication,
    QComboBox,
    QFormLayout,
    QFrame,
    QLabel,
    QScrollArea,
    QSlider,
    QVBoxLayout,
    QWidget,
)

from napari_potts.widgets.controls.row_layout import RowLayout

LAYOUT_MS = 50  # milliseconds; long enough for Qt to lay out a page that has just come to the front
LEAST_LIST_CHARACTERS = 6  # sets the width of lists, so that a long layer name does not widen the dock
ROW_SPACING = 3  # pixels

#: What fills one row: a magicgui widget, with its label if it has one, or a bare Qt widget.
Control: TypeAlias = Widget | QWidget


class Rows(QWidget):
    """Lays out labels on the left and controls on the right. Buttons and check boxes span both.

    With `is_wide`, each label stands above its control instead.
    """

    def __init__(self, controls: Sequence[Control], is_wide: bool = False) -> None:
        super().__init__()
        self.controls = list(controls)  # also keeps magicgui's widgets alive, which Qt does not
        self.form = RowLayout(self)
        self.form.setContentsMargins(0, 0, 0, 0)
        self.form.setVerticalSpacing(0 if is_wide else ROW_SPACING)
        self.form.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
        if is_wide:
            self.form.setRowWrapPolicy(QFormLayout.RowWrapPolicy.WrapAllRows)
        for control in controls:
            if isinstance(control, QWidget):
                self.form.addRow(control)
            elif isinstance(control, PushButton | CheckBox) or not control.label:
                self.form.addRow(control.native)
            else:
                label = QLabel(control.label)
                label.setToolTip(control.tooltip or "")
                self.form.addRow(label, control.native)


def narrow_lists(parent: QWidget) -> None:
    for box in parent.findChildren(QComboBox):
        box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        box.setMinimumContentsLength(LEAST_LIST_CHARACTERS)


class Page(QScrollArea):
    """Stacks blocks of rows in a column that scrolls vertically."""

    def __init__(self, *blocks: Rows) -> None:
        super().__init__()
        self.blocks = blocks
        page = QWidget()
        column = QVBoxLayout(page)
        column.setContentsMargins(2, 4, 2, 0)
        column.setSpacing(ROW_SPACING)
        for block in blocks:
            column.addWidget(block)
        column.addStretch(1)
        self.setWidget(page)
        self.setWidgetResizable(True)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        narrow_lists(page)
        self._wheel = _WheelFilter(self)
        for kind in (QComboBox, QSlider, QAbstractSpinBox):
            for control in page.findChildren(kind):
                control.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
                control.installEventFilter(self._wheel)

    def scroll_to(self, widget: QWidget) -> None:
        """Scroll to the widget after a delay, since the page may just have come to the front."""
        timer = QTimer(self)
        timer.setSingleShot(True)
        timer.timeout.connect(lambda: self.ensureWidgetVisible(widget))
        timer.timeout.connect(timer.deleteLater)
        timer.start(LAYOUT_MS)


class _WheelFilter(QObject):
    """Makes the mouse wheel scroll the page instead of changing the control under the pointer."""

    def eventFilter(self, _: QObject, event: QEvent) -> bool:
        if event.type() != QEvent.Type.Wheel:
            return False
        QApplication.sendEvent(self.parent().verticalScrollBar(), event)
        return True
