"""A page of controls that scrolls up and down, and in which the wheel does nothing else."""

from qtpy.QtCore import QEvent, QObject, Qt, QTimer
from qtpy.QtWidgets import QAbstractSpinBox, QApplication, QComboBox, QFrame, QScrollArea, QSlider, QVBoxLayout, QWidget

LAYOUT_MS = 50
LEAST_LIST_CHARACTERS = 6  # lists are sized by this, or a long layer name would widen the dock


def narrow_lists(parent: QWidget) -> None:
    for box in parent.findChildren(QComboBox):
        box.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        box.setMinimumContentsLength(LEAST_LIST_CHARACTERS)


class ScrollingPage(QScrollArea):
    """The blocks lie below each other."""

    def __init__(self, *blocks: QWidget) -> None:
        super().__init__()
        page = QWidget()
        column = QVBoxLayout(page)
        column.setContentsMargins(0, 0, 2, 0)
        column.setSpacing(2)
        for block in blocks:
            column.addWidget(block)
        column.addStretch()
        self.setWidget(page)
        self.setWidgetResizable(True)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        narrow_lists(page)
        self._wheel = _WheelToPage(self)
        for kind in (QComboBox, QSlider, QAbstractSpinBox):
            for control in page.findChildren(kind):
                control.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
                control.installEventFilter(self._wheel)

    def scroll_to(self, widget: QWidget) -> None:
        """Once the page has been laid out, since a section may just have opened."""
        timer = QTimer(self)
        timer.setSingleShot(True)
        timer.timeout.connect(lambda: self.ensureWidgetVisible(widget))
        timer.timeout.connect(timer.deleteLater)
        timer.start(LAYOUT_MS)


class _WheelToPage(QObject):
    def eventFilter(self, _: QObject, event: QEvent) -> bool:
        if event.type() != QEvent.Type.Wheel:
            return False
        QApplication.sendEvent(self.parent().verticalScrollBar(), event)
        return True
