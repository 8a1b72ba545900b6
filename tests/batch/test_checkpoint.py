from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_potts.batch.checkpoint import ByAxis, Checkpoint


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
    sample = checkpoint.load()
    assert sample.sizes.tolist() == [0, 1, 2]
    assert list(sample.beyond) == [1]
    assert sample.window == (3, 5)
    assert type(sample.gamma) is float
    assert sample.ranges == [[0.0, 2.0]]
    levels = Checkpoint(tmp_path / "b.npz", Levels)
    levels.store(Levels([[0.0, 2.0]], 0.5))
    assert levels.load() == ([[0.0, 2.0]], 0.5)


def test_a_task_that_found_nothing_is_done(tmp_path):
    checkpoint = Checkpoint(tmp_path / "a.npz", Sample)
    checkpoint.store(None)
    assert checkpoint.exists()
    assert checkpoint.load_if_any() is None
