"""What the scripts share: a virtual environment in the checkout, the machine's Pythons, and Qt's system libraries."""

import hashlib
import os
import re
import shutil
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
OLDEST_PYTHON = 3, 11
ALL_EXTRAS = "qt,test,lint,docs"  # the checks share one installation


def _environment() -> Path:
    """Return .venv, unless another version of Python has made that. Then this version gets a folder of its own."""
    version = "{}.{}".format(*sys.version_info)
    usual = ROOT / ".venv"
    settings = usual / "pyvenv.cfg"
    is_another = settings.exists() and not re.search(rf"^version\w* = {version}\b", settings.read_text("utf-8"), re.M)
    return ROOT / f".venv-{version}" if is_another else usual


ENVIRONMENT = _environment()
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
_XCB = "cursor0", "icccm4", "image0", "keysyms1", "randr0", "render-util0", "shape0", "sync1", "xfixes0", "xkb1"
QT_PACKAGES = [
    "libgl1", "libegl1", "libopengl0", "libglx-mesa0", "libgl1-mesa-dri", "libglib2.0-0", "libdbus-1-3",
    "libfontconfig1",
    "fonts-dejavu-core", "libx11-xcb1", "libxkbcommon-x11-0", *(f"libxcb-{name}" for name in _XCB),
]  # fmt: skip


def has_display() -> bool:
    return sys.platform != "linux" or bool(os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))


def pythons() -> list[str]:
    """Return one interpreter for each supported version that is on the PATH or in pyenv, the oldest first."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    candidates = [sys.executable, *sorted(pyenv.glob("versions/3.*/bin/python3"), reverse=True)]
    candidates += [path for folder in os.get_exec_path() for path in Path(folder).glob("python3.[0-9][0-9]")]
    found: dict[tuple[int, ...], str] = {}
    for candidate in candidates:
        # Prereleases have no numba yet, and Debian's Python can lack ensurepip.
        question = (
            "import ensurepip, sys; assert sys.version_info.releaselevel == 'final'; print(*sys.version_info[:2])"
        )
        answer = subprocess.run([candidate, "-c", question], capture_output=True, text=True).stdout
        version = tuple(map(int, answer.split()))
        if version >= OLDEST_PYTHON:
            found.setdefault(version, str(candidate))
    if not found:
        sys.exit("napari-potts needs Python 3.11 or newer, with its venv module. None was found.")
    return [found[version] for version in sorted(found)]


def install(extras: str) -> None:
    """Install the project with these extras, unless that was done for this pyproject.toml."""
    if sys.version_info < OLDEST_PYTHON:
        sys.exit("napari-potts needs Python 3.11 or newer. Run this script with one.")
    stamp = ENVIRONMENT / hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + extras.encode()).hexdigest()[:12]
    if stamp.exists():
        return
    print(f"Installing into {ENVIRONMENT.name}. This takes a few minutes, once.", flush=True)
    if not PYTHON.exists():
        try:
            venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
        except (subprocess.CalledProcessError, SystemExit):
            shutil.rmtree(ENVIRONMENT, ignore_errors=True)
            sys.exit("Python cannot make a virtual environment. On Debian or Ubuntu, install python3-venv.")
    pip = [PYTHON, "-m", "pip", "--quiet", "--disable-pip-version-check"]
    project = ["--editable", f"{ROOT}[{extras}]"]
    # uv is many times faster. It does not read pip's configuration, so pip takes over if uv fails.
    uv = [PYTHON, "-m", "uv", "pip", "install", "--quiet", "--python", PYTHON]
    has_failed = subprocess.call([*pip, "install", "uv"]) or subprocess.call([*uv, *project])
    if has_failed and subprocess.call([*pip, "install", "--no-compile", *project]):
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
