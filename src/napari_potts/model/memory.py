"""Whether a run will fit in memory."""

from collections.abc import Sequence
from math import log, prod

from napari_potts.model.lattice import Lattice
from napari_potts.model.limits import available_bytes
from napari_potts.model.settings import SolverSettings
from napari_potts.operators.base import Operator, widest_margin
from napari_potts.shapes import Shape

# Both are fitted to `benchmarks/scaling.py`.
PIXEL_BYTES = 48  # labels, links and borders, whatever the number of channels
WORKING_IMAGES = 10  # besides two for each direction
# Under a low γ nearly every pixel is a segment, with a border in each direction, in refinement and in the finder.
BORDER_BYTES = 150
CALM_GAMMA, CROWDED_GAMMA = 1 / 2, 1 / 128  # of the automatic γ: where noise begins to make segments, and all are made


def crowding(gamma: float, automatic: float) -> float:
    """The most segments that there may be for each pixel."""
    share = min(max(gamma / automatic if automatic else 1, CROWDED_GAMMA), CALM_GAMMA)
    return log(share / CALM_GAMMA) / log(CROWDED_GAMMA / CALM_GAMMA)


def border_bytes(shape: Shape, settings: SolverSettings, segments_per_pixel: float) -> int:
    """What so many segments take on top of `needed_bytes`."""
    return int(prod(shape) * segments_per_pixel * _directions(shape, settings) * BORDER_BYTES)


def _directions(shape: Shape, settings: SolverSettings) -> int:
    return len(Lattice(tuple(min(length, 3) for length in shape), settings.neighbourhood).steps)


def needed_bytes(shape: Shape, channels: int, settings: SolverSettings, operators: Sequence[Operator]) -> int:
    """An upper estimate of a run's peak, if its segments are few."""
    margin = widest_margin(operators, shape)
    shape = tuple(length + 2 * more for length, more in zip(shape, margin, strict=True))
    images = 2 * _directions(shape, settings) + WORKING_IMAGES
    value_bytes = 8 if settings.preset == "paper" else 4
    operator_bytes = max((operator.working_bytes(shape) for operator in operators), default=0)
    return prod(shape) * (PIXEL_BYTES + images * channels * value_bytes) + operator_bytes


def require_memory(needed: int, remedy: str, available: int | None = None) -> None:
    """Raise a MemoryError that names the `remedy` if these bytes are not available."""
    available = available_bytes() if available is None else available
    if needed > available:
        raise MemoryError(
            f"This needs about {needed / 1e9:,.2f} GB of memory, and {available / 1e9:,.2f} GB is available. {remedy}"
        )
