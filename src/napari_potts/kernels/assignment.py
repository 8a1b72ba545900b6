"""Linear assignment on a sparse matrix, by shortest augmenting paths.

Each search stops at the first free column, and resets only what it has reached. So the time is linear if rows compete
only with their neighbours, where SciPy's solver takes quadratic time.

See Jonker and Volgenant 1987, doi:10.1007/BF02278710.
"""

import heapq

import numpy as np

from napari_potts.kernels.pool import kernel

FREE = -1


@kernel
def cheapest_assignment(starts: np.ndarray, columns: np.ndarray, costs: np.ndarray, column_count: int) -> np.ndarray:
    """Return a different column for each row of a CSR matrix, at the least total cost. There must be such a choice."""
    row_count = len(starts) - 1
    column_of, row_of = np.full(row_count, FREE), np.full(column_count, FREE)
    row_prices, column_prices = np.zeros(row_count), np.zeros(column_count)
    distances, sources = np.zeros(column_count), np.zeros(column_count, np.int64)
    reached_in, settled_in = np.full(column_count, FREE), np.full(column_count, FREE)  # the last search that did so
    settled = np.empty(column_count, np.int64)
    for search in range(row_count):
        # Among equally near columns a free one comes first, since it ends the search.
        heap = [(np.inf, FREE, FREE)]  # numba needs a first entry to know the type
        row, distance, settled_count = search, 0.0, 0
        while row != FREE:
            for entry in range(starts[row], starts[row + 1]):
                column = columns[entry]
                through_row = distance + costs[entry] - row_prices[row] - column_prices[column]
                if settled_in[column] != search and (reached_in[column] != search or through_row < distances[column]):
                    reached_in[column], distances[column], sources[column] = search, through_row, row
                    heapq.heappush(heap, (through_row, row_of[column], column))
            distance, row, column = heapq.heappop(heap)
            while settled_in[column] == search:
                distance, row, column = heapq.heappop(heap)
            settled_in[column], settled[settled_count] = search, column
            settled_count += 1

        row_prices[search] += distance
        for each in settled[: settled_count - 1]:
            row_prices[row_of[each]] += distance - distances[each]
            column_prices[each] -= distance - distances[each]
        while column != FREE:  # along the path, each row takes the column that it has reached
            row = sources[column]
            row_of[column] = row
            column, column_of[row] = column_of[row], column
    return column_of
