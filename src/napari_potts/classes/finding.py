"""The public function `find_classes`."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from napari_potts.classes.class_levels import Classifier, Levels
from napari_potts.classes.clustering import find_levels
from napari_potts.classes.examples import learn_levels
from napari_potts.classes.segment_graph import SegmentGraph
from napari_potts.measuring.table import checked_labels
from napari_potts.model.settings import ClassSettings
from napari_potts.problem.result import Result, solution_of


def find_classes(
    result: Result, classes: int | ArrayLike | Mapping[int, ArrayLike] | None = None, *, scales: ArrayLike | None = None
) -> np.ndarray:
    """Group the segments of a result into classes, such as the phases of a material.

    A segment goes to the class with the nearest level, after allowing for the shading that its neighbours show.

    Parameters
    ----------
    result : Result
        The result of `solve`, best with ``classes`` given there too.
    classes : int, array_like of int or dict, optional
        The number of classes; by default it is chosen. Or an image of examples: a few strokes with the number of
        their class, and 0 elsewhere. Or the level of each class by its number, in the data's units, so that classes
        mean the same in many images. A level has a value for each channel, and a class may have a list of levels.
    scales : array_like, optional
        With given levels, the range of each channel in which distances from them are measured. By default all are 1.

    Returns
    -------
    numpy.ndarray
        The class of each pixel, and 0 where the data is masked. Classes that were found count from 1, darkest first.

    Raises
    ------
    ValueError
        If there are fewer than two classes or too few segments, or if the examples have another shape than the image.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_potts as potts
    >>> bands = np.repeat([[10.0, 50, 30, 50]], 8, axis=1).repeat(32, axis=0)
    >>> result = potts.solve(bands, classes=3)
    >>> potts.find_classes(result, classes=3)[0, ::8].tolist()
    [1, 3, 2, 3]
    >>> potts.find_classes(result, classes={1: [10, 50], 2: 30})[0, ::8].tolist()
    [1, 1, 2, 1]
    """
    graph = SegmentGraph.of(result)
    classifier = Classifier(graph)
    if isinstance(classes, Mapping):
        levels = _given_levels(classes, scales, len(graph.scales))
    elif scales is not None:
        raise ValueError("scales go with given levels. Leave them out, or give classes={number: level}.")
    elif classes is None or np.ndim(classes) == 0:
        levels = find_levels(classifier, ClassSettings.checked({"classes": classes}).classes)
    else:
        levels = learn_levels(graph, result.labels, checked_labels(classes, result.labels.shape, "The examples"))
    return painted(result, classifier.classes(levels))


def painted(result: Result, classes: np.ndarray) -> np.ndarray:
    """Return the image in which each segment has its entry of `classes`, and masked pixels have 0."""
    solution = solution_of(result)
    partition = solution.segmentation.partition
    labels = classes.astype(np.int32)[partition.labels].reshape(partition.lattice.shape)
    if solution.observation.weights is not None:
        labels[solution.observation.is_ignored] = 0
    return labels


def _given_levels(classes: Mapping[int, ArrayLike], scales: ArrayLike | None, channels: int) -> Levels:
    rows = []
    for number, values in classes.items():
        if not np.size(values) or np.size(values) % channels:
            raise ValueError(
                f"The level of class {number} is {values!r}. Give {channels} values, one for each channel."
            )
        rows += [(number, *level) for level in np.reshape(values, (-1, channels)).tolist()]
    ranges = None if scales is None else np.ravel(scales).tolist()
    levels = Levels.of(ClassSettings.checked({"class_levels": rows, "class_scales": ranges}))
    assert levels is not None
    return levels
