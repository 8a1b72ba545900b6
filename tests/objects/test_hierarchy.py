import numpy as np
import pytest
from scipy import ndimage

from napari_potts.model.lattice import Lattice
from napari_potts.model.partition import Partition
from napari_potts.objects.hierarchy import Candidates, SegmentGraph

SHAPE = 3, 4


def pixels_as_segments(seed):
    """The candidates of a random image, and each one's pixels by thresholding at its segment's level."""
    levels = np.random.default_rng(seed).random(12)
    graph = SegmentGraph(Partition(Lattice(SHAPE, "axes"), np.arange(12, dtype=np.int32), 12))
    pieces = [ndimage.label(levels.reshape(SHAPE) >= level)[0].ravel() for level in levels]
    return levels, Candidates(graph, levels), np.array([each == each[k] for k, each in enumerate(pieces)])


@pytest.mark.parametrize("seed", range(5))
def test_candidates_are_the_pieces_of_all_thresholds(seed):
    levels, nodes, masks = pixels_as_segments(seed)
    np.testing.assert_allclose(nodes.volumes, masks.sum(axis=1))
    np.testing.assert_allclose(nodes.levels, masks @ levels / masks.sum(axis=1))
    borders = sum(np.diff(masks.reshape(-1, *SHAPE), axis=axis).sum(axis=(1, 2)) for axis in (1, 2))
    np.testing.assert_allclose(nodes.surfaces, borders, atol=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_the_choice_is_the_best_of_all_disjoint_sets(seed):
    _, nodes, masks = pixels_as_segments(seed)
    scores = np.random.default_rng(seed + 9).normal(size=12) * masks.sum(axis=1)
    subsets = np.array(list(np.ndindex((2,) * 12)))
    best = (subsets @ scores)[(subsets @ masks).max(axis=1) <= 1].max()
    owners = nodes.best(scores)
    assert scores[np.unique(owners[owners >= 0])].sum() == pytest.approx(best)
