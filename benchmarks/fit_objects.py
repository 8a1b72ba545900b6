"""Fit the weights of the object finder's two logistic models, and write them into the package."""

import json
import pickle
from collections import Counter
from dataclasses import replace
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
from napari_potts.objects.finder_input import finder_image_of
from napari_potts.objects.given_labels import median_size
from napari_potts.problem.result import solution_of

FIRST_WEIGHTS = PairFeatures(-1, -1, 0, 0, 0, -2, -2)  # the starting point, set by hand: merge where there is no neck
ITERATIONS = 3  # each merges with the latest weights, and refits on the pairs that this merging produces
PURITY = 0.4  # a region with a smaller share of its pixels in one true object counts as background
OVERLAPS = 0.3, 0.6  # between these intersections over union, a region's target rises from 0 (no object) to 1
FULL_SET = 4  # images; a smaller set has less weight
FEW_OBJECTS = 10  # added to each image's number of objects, so that no single object has much weight
NOT_FITTED = "bacteria", "spots"  # the first has the masks of another program, and spots have a detector of their own
RIDGE = 2e-4
NEWTON_STEPS = 12


def solved_cases(data, folder):
    """Return each case with its `FinderImage` and its segments. Solving takes minutes, so they are cached."""
    path = folder / "solved_cases.pickle"
    if not path.exists():
        solved = []
        for case in all_cases(data):
            result = potts.solve(case.image, **case.facts)
            image = finder_image_of(solution_of(result), None)
            truth = np.unique(np.append(case.truth, 0), return_inverse=True)[1][:-1].astype(np.int32)
            case = case._replace(image=None, truth=truth.reshape(image.shape), facts=None)
            solved.append((case, image, result.labels.reshape(image.shape)))
        path.write_bytes(pickle.dumps(solved))
    return pickle.loads(path.read_bytes())


class Example(NamedTuple):
    """Holds an image's fragments at the true object size, and the pixels that each shares with each true object."""

    source: str
    weight: float
    candidates: Candidates
    overlaps: sparse.csr_array
    true_sizes: np.ndarray

    def rounds(self, weights):
        candidates = self.candidates
        return merging_rounds(candidates.graph, candidates.image, candidates.size, weights, 0)

    def matches(self, graph):
        """Return for each region the true object that it overlaps most, and the number of shared pixels."""
        count = len(graph.fragment_regions)
        membership = sparse.csr_array((np.ones(count), (graph.fragment_regions, np.arange(count))), (count, count))
        shared = membership @ self.overlaps
        return shared.argmax(axis=1), shared.max(axis=1).toarray().ravel()


def make_examples(solved):
    """Return the training examples. Each set gets the same weight, however many images and objects it has."""
    images = Counter(case.name for case, *_ in solved)
    examples = []
    for case, image, _ in solved:
        truth = case.truth
        if not truth.any() or case.name in NOT_FITTED:  # a blank image has no size to search at
            continue
        weight = 1 / max(images[case.name], FULL_SET) / (truth.max() + FEW_OBJECTS)
        bright = image.with_bright_objects(case.is_dark)
        contrast = np.median(bright.picture[truth > 0]) - np.median(bright.picture[truth == 0])
        candidates = Candidates(replace(bright, contrast=abs(contrast)), median_size(truth, image))
        is_shared = (candidates.labels > 0) & (truth > 0)
        places = candidates.labels[is_shared], truth[is_shared]
        shape = len(candidates.graph.fragment_regions), truth.max() + 1
        overlaps = sparse.csr_array((np.ones(is_shared.sum()), places), shape)
        candidates.labels = candidates.threshold_ratio = None  # to save memory
        examples.append(Example(case.source, weight, candidates, overlaps, np.bincount(truth.ravel())))
    return examples


def pair_samples(example, weights):
    """Yield features, targets and sample weights of the pairs that `weights` merge, and of those left at the end."""
    typical = np.median(example.true_sizes[1:])
    for graph, pairs, features, is_merged in example.rounds(weights):
        sizes = graph.regions.sizes
        partners, shared = example.matches(graph)
        partners[shared < PURITY * sizes] = 0
        first, second = partners[pairs.first], partners[pairs.second]
        is_sample = (first + second > 0) & (is_merged | ~is_merged.any())
        # Pairs with a tiny fragment matter little.
        importance = (2 * np.minimum(sizes[pairs.first], sizes[pairs.second]) / typical).clip(max=1)
        yield np.transpose(features)[is_sample], (first == second)[is_sample], example.weight * importance[is_sample]


def object_samples(example, weights):
    """Return features, targets and sample weights of the regions that are left after merging."""
    candidates = example.candidates
    *_, last = example.rounds(weights)
    regions = last.graph.regions
    partners, shared = example.matches(last.graph)
    overlaps = shared / (regions.sizes + example.true_sizes[partners] - shared).clip(1)
    targets = np.interp(overlaps, OVERLAPS, (0, 1))
    intensity = weighted_median(regions.intensities, targets * regions.intensities) if targets.any() else None
    features = object_features(last.graph, candidates.image, candidates.size, candidates.noise, intensity)
    is_sample = is_candidate(last.graph, candidates.image, candidates.size)
    return np.transpose(features)[is_sample], targets[is_sample], np.full(is_sample.sum(), example.weight)


def weighted_median(values, weights):
    return np.quantile(values, 0.5, weights=weights, method="inverted_cdf")


def logistic_fit(samples, is_used):
    """Fit a logistic regression by Newton's method, with a small ridge penalty. Unused features get the weight 0."""
    features, targets, weights = map(np.concatenate, zip(*samples, strict=True))
    features, weights = features[:, is_used], weights / weights.sum()
    penalty = RIDGE * weights @ (features - weights @ features) ** 2
    fitted = np.zeros(features.shape[1])
    for _ in range(NEWTON_STEPS):
        probabilities = expit(features @ fitted)
        gradient = features.T @ (weights * (targets - probabilities)) - penalty * fitted
        hessian = (features.T * weights * probabilities * (1 - probabilities)) @ features + np.diag(penalty)
        fitted += np.linalg.solve(hessian, gradient)
    result = np.zeros(len(is_used))
    result[is_used] = fitted
    return result


def fit(examples, without=None):
    """Return the weights of both models. `without` names a feature to leave out, such as "pairs.neck_depth"."""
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
