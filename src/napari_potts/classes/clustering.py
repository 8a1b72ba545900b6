"""Finding the levels of the classes, and their number, by k-medoids on the jumps at the segments' borders."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy import sparse

from napari_potts.classes.class_levels import Classifier, Levels

BINS = 48  # groups of similar segments; each is a candidate for a level
CORRELATION = 0.8  # between the offsets of two neighbours; at 1, only the jumps would count and not the values
COMPACTNESS = 0.02  # the weight of the k-means cost, which picks among levels that give the same classes
MOST_SWEEPS = 6  # of trying each bin in the place of each level; a search mostly ends after two or three
CENTRING_ROUNDS = 2  # more let the levels drift towards bright rims
MOST_FOUND = 8  # classes, if their number is not given
PATIENCE = 3  # further classes that are tried beyond the best number so far
UNEXPLAINED = 0.006  # of the cost of one class; explaining less than this is no reason for a further class
RIDGE = 1e-9  # keeps the equations solvable when a level has no segment


def find_levels(classifier: Classifier, count: int | None) -> Levels:
    """Return one level for each class, with the darkest first. Without a `count`, choose one."""
    bins = _Bins(classifier, max(BINS, 2 * (count or 0)))
    available = len(bins.values)
    if count is None:
        medoids = _with_best_count(bins)
    elif count <= available:
        medoids, _ = next(islice(bins.medoids_by_count(), count - 1, None))
    else:
        raise ValueError(
            f"The result has too few different segments for {count} classes: only {available}. "
            "Lower the number of classes (--classes), or γ (--gamma)."
        )
    scales = classifier.graph.scales
    levels = Levels(np.arange(1, len(medoids) + 1), bins.values[medoids], scales)
    for _ in range(CENTRING_ROUNDS):
        centred = classifier.centred(levels)
        if len(np.unique(classifier.classes(centred))) == len(medoids):
            levels = centred
    darkest_first = np.argsort((levels.values / scales).sum(axis=1), kind="stable")
    return levels._replace(values=levels.values[darkest_first])


def _with_best_count(bins: "_Bins") -> list[int]:
    """Return the medoids whose cost times their squared number is least.

    Cutting a continuous range into K parts leaves 1/K² of the cost, so only true classes lower that product.

    See Krzanowski and Lai 1988, doi:10.2307/2531893.
    """
    solutions = islice(bins.medoids_by_count(), MOST_FOUND)
    best, whole = next(solutions)
    least = np.inf
    for medoids, cost in solutions:
        score = len(medoids) ** 2 * (cost + UNEXPLAINED * whole)
        if score < least:
            best, least = medoids, score
        if len(medoids) >= len(best) + PATIENCE:
            break
    return best


class _Bins:
    """Groups segments of similar value, so that the cost of a choice of levels takes only small matrices.

    The cost is rᵀQr, where r is each segment's value less the best mean for its class. Q is nearly the graph's
    Laplacian, and so charges for differences of r across borders. `values` has each bin's mean in the data's units.
    """

    def __init__(self, classifier: Classifier, most: int) -> None:
        graph = classifier.graph
        used = np.flatnonzero(graph.sizes > 0)
        weights = classifier.weights[used]
        mean = np.average(graph.values[used], axis=0, weights=weights)
        scaled = (graph.values[used] - mean) / graph.scales
        members = sparse.csr_array((np.ones(len(used)), (_bins_of(scaled, most), np.arange(len(used)))))
        self._weights = members @ weights
        centres = members @ (weights[:, None] * scaled) / self._weights[:, None]
        self.values = mean + centres * graph.scales
        self._distances = ((centres[:, None] - centres) ** 2).sum(axis=-1)
        form = sparse.diags_array(weights) - CORRELATION * classifier.adjacency[used][:, used]
        self._form = (members @ form @ members.T).toarray()
        self._sums = members @ (form @ scaled)
        self._total = float((scaled * (form @ scaled)).sum())

    def medoids_by_count(self) -> Iterator[tuple[list[int], float]]:
        """Yield the best bins for one level, for two and so on, with their cost.

        See Kaufman and Rousseeuw 1990, doi:10.1002/9780470316801.
        """
        medoids: list[int] = []
        while len(medoids) < len(self.values):
            medoids = [*medoids, 0]
            for _ in range(MOST_SWEEPS):
                before = medoids.copy()
                for place in reversed(range(len(medoids))):
                    costs = self._costs_of_swaps(medoids, place)
                    medoids[place] = int(costs.argmin())
                if medoids == before:
                    break
            yield medoids, max(float(costs.min()), 0.0)

    def _costs_of_swaps(self, medoids: list[int], place: int) -> np.ndarray:
        """Return the cost with each bin in the place of one of the medoids."""
        count = len(self.values)
        trials = np.tile(medoids, (count, 1))
        trials[:, place] = np.arange(count)
        distances = self._distances[trials]  # (trials, medoids, bins)
        is_member = (distances.argmin(axis=1)[:, None] == np.arange(len(medoids))[:, None]).astype(float)
        normal_matrices = is_member @ self._form @ is_member.swapaxes(1, 2) + RIDGE * np.eye(len(medoids))
        sums = is_member @ self._sums
        explained = (sums * np.linalg.solve(normal_matrices, sums)).sum(axis=(1, 2))
        costs = self._total - explained + COMPACTNESS * distances.min(axis=1) @ self._weights
        costs[medoids[:place] + medoids[place + 1 :]] = np.inf
        return np.asarray(costs)


def _bins_of(values: np.ndarray, most: int) -> np.ndarray:
    """Return a bin for each row of values, by farthest-point clustering. No bin is empty.

    See Gonzalez 1985, doi:10.1016/0304-3975(85)90224-5.
    """
    bins = np.zeros(len(values), int)
    distances = ((values - values[values.sum(axis=1).argmin()]) ** 2).sum(axis=1)
    for number in range(1, most):
        if not distances.any():
            break
        to_new = ((values - values[distances.argmax()]) ** 2).sum(axis=1)
        bins[to_new < distances] = number
        distances = np.minimum(distances, to_new)
    return bins
