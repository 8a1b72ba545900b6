"""Set everything up, and run the tests on all cores, under Xvfb on Linux. Arguments go to pytest."""

import os
import platform
import shutil
import subprocess
import sys

from environment import ALL_EXTRAS, PYTHON, QT_PACKAGES, ROOT, has_display, install, install_system_packages

MOST_PROCESSES = 8  # each takes about a gigabyte
SMALL_JOB = (
    "import numpy, napari_potts as potts;"
    "result = potts.solve(numpy.pad(numpy.ones((9, 9)), 9), operator=potts.GaussianBlur(1));"
    "potts.find_objects(result); potts.deblur(result)"
)

install(ALL_EXTRAS)
install_system_packages(["xvfb", "xauth", *QT_PACKAGES])
screen = ["xvfb-run", "--auto-servernum", "--server-args=-screen 0 1600x1000x24"] if shutil.which("xvfb-run") else []
if not screen and not has_display():
    sys.exit("The viewer's tests need a display. Install Xvfb with your system's package manager.")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # many tests start Python, which would compile every library anew
print(f"Testing on Python {platform.python_version()}.", flush=True)
subprocess.call([PYTHON, "-W", "ignore", "-c", SMALL_JOB])  # or each process would compile the same kernels
# The viewer's tests spend much of their time waiting, so there are more processes than cores.
processes = min(2 * (os.cpu_count() or 1), MOST_PROCESSES)
os.environ.setdefault("NAPARI_POTTS_THREADS", "1")  # the processes fill the cores; tests of threads ask for more
pytest = [PYTHON, "-m", "pytest", "--numprocesses", str(processes), "--dist", "worksteal"]
sys.exit(subprocess.call([*screen, *pytest, *sys.argv[1:]], cwd=ROOT))
