"""Set everything up, and build the manual as a site in build/manual. Any warning, such as of a dead link, fails it."""

import subprocess
import sys

from environment import ALL_EXTRAS, PYTHON, ROOT, install

SITE = ROOT / "build" / "manual"

install(ALL_EXTRAS)
strictly = ["--fail-on-warning", "--fresh-env", "--quiet", "--doctree-dir", ROOT / "build" / "doctrees"]
if subprocess.call([PYTHON, "-m", "sphinx", *strictly, ROOT / "docs", SITE]):
    sys.exit("The manual has the faults named above.")
print(f"Open {SITE / 'index.html'} in a browser.")
