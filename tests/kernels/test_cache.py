"""Compiled code on disk, in processes of their own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from helpers import blur, discs, noisy

import napari_potts as potts
from napari_potts.kernels.ahead import usual_kernels

SCRIPT = """
import numpy as np
from napari_potts.kernels import nesting
parents = np.full(2, -1, np.int32)
order, neighbours = np.arange(2, dtype=np.int32), np.array([1, 0], np.int32)
nesting.nest(order, np.arange(3), neighbours, np.ones((2, 1)), parents)
print(parents[0], sum(nesting.nest.stats.cache_hits.values()))
"""


def test_a_changed_subroutine_in_another_file_is_noticed(tmp_path):
    def answer_and_hits():
        variables = {
            "PYTHONPATH": str(tmp_path),
            "NUMBA_CACHE_DIR": str(tmp_path / "cache"),
            "NAPARI_POTTS_THREADS": "1",
        }
        return subprocess.check_output([sys.executable, "-c", SCRIPT], env=os.environ | variables, text=True).split()

    package = shutil.copytree(Path(potts.__file__).parent, tmp_path / "napari_potts", ignore=lambda *_: ["__pycache__"])
    assert [answer_and_hits(), answer_and_hits()] == [["1", "0"], ["1", "1"]]
    (stored,) = (tmp_path / "cache").rglob("*.nbc")
    source = package / "kernels" / "components.py"
    source.write_text(source.read_text("utf-8").replace("    return node\n", "    return np.int32(1)\n"), "utf-8")
    assert answer_and_hits() == ["-1", "0"]
    assert list((tmp_path / "cache").rglob("*.nbc")) == [stored]


def test_the_helper_compiles_what_a_run_calls():
    potts.find_objects(potts.solve(noisy(blur(discs()[0], 2)), operator=potts.GaussianBlur(2)))
    assert [kernel.__name__ for kernel, signature in usual_kernels() if signature not in kernel.signatures] == []
