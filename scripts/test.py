"""Set everything up, and run the tests, under Xvfb on Linux. Arguments go to pytest."""

import os
import shutil
import subprocess
import sys

from environment import PYTHON, QT_PACKAGES, ROOT, has_display, install, install_system_packages

install("qt,test,lint")
install_system_packages(["xvfb", "xauth", *QT_PACKAGES])
screen = ["xvfb-run", "--auto-servernum", "--server-args=-screen 0 1600x1000x24"] if shutil.which("xvfb-run") else []
if not screen and not has_display():
    sys.exit("The viewer's tests need a display. Install Xvfb with your system's package manager.")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # many tests start Python, which would compile every library anew
sys.exit(subprocess.call([*screen, PYTHON, "-m", "pytest", *sys.argv[1:]], cwd=ROOT))
