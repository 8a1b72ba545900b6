"""Set everything up, and open napari on a sample. With no display, solve the sample on the command line."""

import subprocess
import sys

from environment import PYTHON, QT_PACKAGES, has_display, install, install_system_packages

install("qt")
if has_display():
    install_system_packages(QT_PACKAGES)
sys.exit(subprocess.call([PYTHON, "-m", "napari_potts", "demo", *sys.argv[1:]]))
