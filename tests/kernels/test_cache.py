"""Compiled code on disk, in processes of their own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import napari_potts as potts

SCRIPT = """
import numpy as np
from napari_potts.kernels.flooding import label_basins
labels = np.zeros(3, np.int32)
label_basins(np.ones(3), np.array([1]), np.array([-1, 1]), np.ones(2), 0.1, labels)
print(labels[1], sum(label_basins.stats.cache_hits.values()))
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
    source.write_text(source.read_text("utf-8").replace("    return node\n", "    return np.int32(7)\n"), "utf-8")
    assert answer_and_hits() == ["7", "0"]
    assert list((tmp_path / "cache").rglob("*.nbc")) == [stored]


USUAL_RUN = """
import gc, numpy as np, napari_potts as potts
from numba.core.dispatcher import Dispatcher
from napari_potts.kernels.cache import KernelCache
from napari_potts.kernels.precompile import usual_kernels
from napari_potts.samples import sharp_cells
lens = potts.GaussianBlur(2)
image = np.random.default_rng(0).normal(lens.forward(sharp_cells(128)[0]), 0.05)
potts.find_objects(potts.solve(image, operator=lens))
compiled = [each for each in gc.get_objects() if issubclass(type(each), Dispatcher)]
kernels = [each for each in compiled if isinstance(each._cache, KernelCache)]
called = {(kernel, signature) for kernel in kernels for signature in kernel.signatures}
print(*(kernel.__name__ for kernel, _ in called ^ set(usual_kernels())))
"""


def test_the_helper_compiles_just_what_a_run_calls():
    assert subprocess.check_output([sys.executable, "-c", USUAL_RUN], text=True).split() == []


@pytest.mark.parametrize(
    "change",
    [
        "caching.FunctionCache.__init__ = lambda self, function, further_argument: None",
        "del caching.Cache._index_key",
        "del caching.Cache.cache_path",
        "caching.Cache.load_overload = lambda self, *_: self._cache_file.renamed()",
        "from napari_potts.kernels import precompile as p; p.usual_kernels = lambda: [(None, ())]; p.start_helpers()",
        "import napari_potts.kernels.flooding, shutil\nshutil.rmtree(f := numba.config.CACHE_DIR)\nopen(f, 'w')",
    ],
)
def test_kernels_run_if_numbas_private_names_change_or_the_folder_goes(tmp_path, change):
    script = f"import numba\nfrom numba.core import caching\n{change}\n{SCRIPT}"
    threads = "2" if "precompile" in change else "1"
    variables = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NAPARI_POTTS_THREADS": threads}
    assert subprocess.check_output([sys.executable, "-c", script], env=os.environ | variables).split() == [b"1", b"0"]
