"""What start.py and test.py share: a virtual environment in the checkout, and Qt's system libraries."""

import hashlib
import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
_XCB = "cursor0", "icccm4", "image0", "keysyms1", "randr0", "render-util0", "shape0", "sync1", "xfixes0", "xkb1"
QT_PACKAGES = [
    "libgl1", "libegl1", "libopengl0", "libglx-mesa0", "libgl1-mesa-dri", "libglib2.0-0", "libdbus-1-3",
    "libfontconfig1",
    "fonts-dejavu-core", "libx11-xcb1", "libxkbcommon-x11-0", *(f"libxcb-{name}" for name in _XCB),
]  # fmt: skip


def has_display() -> bool:
    return sys.platform != "linux" or bool(os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))


def install(extras: str) -> None:
    """Install the project with these extras, unless that was done for this pyproject.toml."""
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("napari-potts needs Python 3.11 or newer. Run this script with one.")
    stamp = ENVIRONMENT / hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + extras.encode()).hexdigest()[:12]
    if stamp.exists():
        return
    print("Installing into .venv. This takes a few minutes, once.", flush=True)
    if not PYTHON.exists():
        try:
            venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
        except (subprocess.CalledProcessError, SystemExit):
            shutil.rmtree(ENVIRONMENT, ignore_errors=True)
            sys.exit("Python cannot make a virtual environment. On Debian or Ubuntu, install python3-venv.")
    pip = [PYTHON, "-m", "pip", "--quiet", "--disable-pip-version-check"]
    if subprocess.call([*pip, "install", "--no-compile", "--editable", f"{ROOT}[{extras}]"]):
        sys.exit("The installation failed; pip's reason is above.")
    stamp.touch()


def install_system_packages(packages: list[str]) -> None:
    """On Debian and Ubuntu, install those that are missing. Other systems are taken to have them."""
    if not shutil.which("apt-get"):
        return
    listing = subprocess.run(
        ["dpkg-query", "-W", "-f", "${db:Status-Abbrev}${Package}\n"], capture_output=True, text=True
    ).stdout
    present = {line[3:].removesuffix("t64") for line in listing.splitlines() if line.startswith("ii")}
    missing = [package for package in packages if package not in present]
    if not missing:
        return
    print(f"Installing system packages: {' '.join(missing)}", flush=True)
    apt = [
        *(["sudo"] if os.geteuid() and shutil.which("sudo") else []),
        "env",
        "DEBIAN_FRONTEND=noninteractive",
        "apt-get",
        "-qq",
    ]
    steps = ["update"], ["install", "-y", *missing]
    if any(subprocess.call([*apt, *step], stdout=subprocess.DEVNULL) for step in steps):  # errors still show
        print(f"That failed. If napari does not start, have an administrator run: apt-get install {' '.join(missing)}")
