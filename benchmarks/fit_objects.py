"""Fit the weights of the object finder's two logistic models, and write them into the package."""

import json
import pickle
from collections import Counter
from typing import NamedTuple

import numpy as np
from common import options
from object_sets import all_cases
from scipy import sparse
from scipy.special import expit

import napari_potts as potts
from napari_potts.objects.agglomeration import PairFeatures, merging_rounds
from napari_potts.objects.candidates import (
    WEIGHTS_FILE,
    Candidates,
    ObjectFeatures,
    Weights,
    is_candidate,
    object_features,
)
from napari_potts.objects.finder import view_of
from napari_potts.objects.learning import median_size
from napari_potts.problem.result import solution_of

FIRST_WEIGHTS = PairFeatures(-1, -1, 0, 0, 0, -2, -2)  # merge where there is no neck; nothing here is fitted
ITERATIONS = 3  # each merges with the last weights, and learns from the pairs that come up
PURITY = 0.4  # of a region must lie in one true object, or it counts as background
OVERLAPS = 0.3, 0.6  # between these intersections over union, a region goes from being no object to being one
FULL_SET = 4  # images; a smaller set has less weight
FEW_OBJECTS = 10  # added to each image's number of objects, so that no single object has much weight
RIDGE = 2e-4
NEWTON_STEPS = 12


def solved_cases(data, folder):
    """Pairs of a case and the finder's view of it. Solving takes minutes, so they are kept in `folder`."""
    path = folder / "object_views.pickle"
    if not path.exists():
        pairs = []
        for case in all_cases(data):
            view = view_of(solution_of(potts.solve(case.image, **case.facts)), None)
            truth = np.unique(np.append(case.truth, 0), return_inverse=True)[1][:-1].astype(np.int32)
            pairs.append((case._replace(image=None, truth=truth.reshape(view.shape), facts=None), view))
        path.write_bytes(pickle.dumps(pairs))
    return pickle.loads(path.read_bytes())


class Example(NamedTuple):
    """The fragments of an image at its true size, and the pixels that each shares with each true object."""

    source: str
    weight: float
    candidates: Candidates
    overlaps: sparse.csr_array
    true_sizes: np.ndarray

    def rounds(self, weights):
        candidates = self.candidates
        return merging_rounds(candidates.graph, candidates.view, candidates.size, weights, 0)

    def matches(self, graph):
        """For each region, the true object that it overlaps most, and their shared pixels."""
        count = len(graph.owners)
        shared = sparse.csr_array((np.ones(count), (graph.owners, np.arange(count))), (count, count)) @ self.overlaps
        return shared.argmax(axis=1), shared.max(axis=1).toarray().ravel()


def make_examples(pairs):
    """Each set gets the same weight, however many images and objects it has."""
    images = Counter(case.name for case, _ in pairs)
    examples = []
    for case, view in pairs:
        truth = case.truth
        if not truth.any():  # a blank image has no size to search at
            continue
        weight = 1 / max(images[case.name], FULL_SET) / (truth.max() + FEW_OBJECTS)
        candidates = Candidates(view.facing(case.is_dark), median_size(truth, view))
        is_shared = (candidates.labels > 0) & (truth > 0)
        places = candidates.labels[is_shared], truth[is_shared]
        shape = len(candidates.graph.owners), truth.max() + 1
        overlaps = sparse.csr_array((np.ones(is_shared.sum()), places), shape)
        candidates.labels = candidates.excess = None  # to save memory
        examples.append(Example(case.source, weight, candidates, overlaps, np.bincount(truth.ravel())))
    return examples


def pair_samples(example, weights):
    """Features, answers and weights of the pairs that these weights merge, and of those that they leave at the end."""
    typical = np.median(example.true_sizes[1:])
    for graph, pairs, features, is_merged in example.rounds(weights):
        sizes = graph.regions.sizes
        partners, shared = example.matches(graph)
        partners[shared < PURITY * sizes] = 0
        first, second = partners[pairs.first], partners[pairs.second]
        counts = (first + second > 0) & (is_merged | ~is_merged.any())
        # Where a crumb goes matters little.
        importance = (2 * np.minimum(sizes[pairs.first], sizes[pairs.second]) / typical).clip(max=1)
        yield np.transpose(features)[counts], (first == second)[counts], example.weight * importance[counts]


def object_samples(example, weights):
    """Features, answers and weights of the regions that are left after merging."""
    candidates = example.candidates
    *_, last = example.rounds(weights)
    regions = last.graph.regions
    partners, shared = example.matches(last.graph)
    overlaps = shared / (regions.sizes + example.true_sizes[partners] - shared).clip(1)
    answers = np.interp(overlaps, OVERLAPS, (0, 1))
    intensity = weighted_median(regions.intensities, answers * regions.intensities) if answers.any() else None
    features = object_features(last.graph, candidates.view, candidates.size, candidates.noise, intensity)
    counts = is_candidate(last.graph, candidates.view, candidates.size)
    return np.transpose(features)[counts], answers[counts], np.full(counts.sum(), example.weight)


def weighted_median(values, weights):
    return np.quantile(values, 0.5, weights=weights, method="inverted_cdf")


def logistic_fit(samples, is_used):
    """By Newton's method, with a small ridge penalty. Features that are not used get the weight 0."""
    features, answers, weights = map(np.concatenate, zip(*samples, strict=True))
    features, weights = features[:, is_used], weights / weights.sum()
    penalty = RIDGE * weights @ (features - weights @ features) ** 2
    fitted = np.zeros(features.shape[1])
    for _ in range(NEWTON_STEPS):
        probabilities = expit(features @ fitted)
        gradient = features.T @ (weights * (answers - probabilities)) - penalty * fitted
        hessian = (features.T * weights * probabilities * (1 - probabilities)) @ features + np.diag(penalty)
        fitted += np.linalg.solve(hessian, gradient)
    result = np.zeros(len(is_used))
    result[is_used] = fitted
    return result


def fit(examples, without=None):
    """The weights of both models. `without` names a feature to do without, such as "pairs.notch"."""
    uses_pairs = [f"pairs.{name}" != without for name in PairFeatures._fields]
    uses_objects = [f"objects.{name}" != without for name in ObjectFeatures._fields]
    weights = np.array(FIRST_WEIGHTS, float)
    for _ in range(ITERATIONS):
        weights = logistic_fit([rows for each in examples for rows in pair_samples(each, weights)], uses_pairs)
    return Weights(weights, logistic_fit([object_samples(each, weights) for each in examples], uses_objects))


def write(weights):
    named = {"pairs": PairFeatures(*weights.pairs.round(2)), "objects": ObjectFeatures(*weights.objects.round(2))}
    text = json.dumps({model: values._asdict() for model, values in named.items()}, indent=2)
    WEIGHTS_FILE.write_text(text + "\n")
    print(text)


if __name__ == "__main__":
    given = options(__doc__, needs_data=True)
    write(fit(make_examples(solved_cases(given.data, given.out))))
