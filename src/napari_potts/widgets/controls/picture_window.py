"""A window that shows a plot or a figure that has just been saved."""

from pathlib import Path

from qtpy.QtCore import Qt
from qtpy.QtGui import QPixmap
from qtpy.QtWidgets import QDialog, QLabel, QVBoxLayout, QWidget

SCREEN_SHARE = 0.7  # of the screen's width and height, which the picture may take


def show_picture(parent: QWidget, path: Path) -> None:
    """Show a file without blocking, in place of any picture that is still on view."""
    for earlier in parent.findChildren(QDialog, __name__):
        earlier.close()
    window = QDialog(parent)
    window.setObjectName(__name__)
    window.setWindowTitle(str(path))
    window.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
    room = parent.screen().availableSize() * SCREEN_SHARE * window.devicePixelRatioF()
    picture = QPixmap(str(path))
    size = picture.size().boundedTo(room)
    picture = picture.scaled(size, Qt.AspectRatioMode.KeepAspectRatio, Qt.TransformationMode.SmoothTransformation)
    picture.setDevicePixelRatio(window.devicePixelRatioF())
    label = QLabel()
    label.setPixmap(picture)
    QVBoxLayout(window).addWidget(label)
    window.show()
