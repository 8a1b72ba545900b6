from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from helpers import discs

from napari_potts.batch.checkpoint import ByAxis, Checkpoint
from napari_potts.batch.outputs import WORK_FORMAT, Outputs
from napari_potts.cli import main


@dataclass
class Sample:
    sizes: np.ndarray
    beyond: ByAxis
    window: tuple[int, ...]
    ranges: list[list[float]]
    gamma: float


class Levels(NamedTuple):
    ranges: list[list[float]]
    gamma: float


def test_a_record_comes_back_in_its_declared_types(tmp_path):
    checkpoint = Checkpoint(tmp_path / "a.npz", Sample)
    assert not checkpoint.exists()
    checkpoint.store(Sample(np.arange(3), {1: np.ones(2)}, (3, 5), [[0.0, 2.0]], 0.5))
    sample = checkpoint.recall()
    assert sample.sizes.tolist() == [0, 1, 2]
    assert list(sample.beyond) == [1]
    assert sample.window == (3, 5)
    assert type(sample.gamma) is float
    assert checkpoint.recall_part(Levels) == ([[0.0, 2.0]], 0.5)


def test_a_task_that_found_nothing_is_done(tmp_path):
    checkpoint = Checkpoint(tmp_path / "a.npz", Sample)
    checkpoint.store(None)
    assert checkpoint.exists()
    assert checkpoint.recall_if_any() is None


def test_names_and_keys_are_those_of_this_work_format(tmp_path, monkeypatch):
    def keys(folder, name):
        with np.load(tmp_path / folder / ".a.partial" / f"{name}.npz") as arrays:
            return " ".join(sorted(arrays))

    monkeypatch.setattr(Outputs, "publish", lambda outputs: None)
    np.save(tmp_path / "a.npy", discs()[0])
    command = ["run", str(tmp_path / "a.npy"), "--quiet", "-o"]
    assert main([*command, str(tmp_path / "whole")]) == 0
    assert main([*command, str(tmp_path / "tiled"), "--tile", "64"]) == 0
    assert keys("whole", "frame()") == "count image labels"
    assert WORK_FORMAT == 2
    assert "centroid_x" in keys("whole", "table()")
    expected = {
        "created": "",
        "calibration()()": "doubts gamma noise padding ranges",
        "solved()(0, 1)": "first0 first1 last0 last1 sizes values",
        "segments()()": "firsts table values",
        "painted()(0, 1)": "",
        "scene()()": "diameter height is_dark radius",
        "outlined()(0, 1)": "beyond0 first0 first1 last0 last1 sizes",
        "objects()()": "firsts table",
        "measured()(0, 1)": "border known label pixels places raw restored",
    }
    assert {name: keys("tiled", name) for name in expected} == expected
