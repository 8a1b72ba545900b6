"""The directions in which jumps are counted, and weights that make their sum measure length or area."""

from functools import lru_cache
from itertools import product

import numpy as np
from scipy.optimize import linprog

_DIAGONAL_STEPS = [(0, 1), (1, 0), (1, 1), (1, -1)]
_KNIGHT_STEPS = [*_DIAGONAL_STEPS, (1, 2), (2, 1), (1, -2), (2, -1)]
MAX_DIMENSIONS = 13  # each axis is a direction, and no other neighbourhood has more than 13 directions

# The fit of the weights in a volume.
SPHERE_HEIGHTS = 48  # normals are sampled on so many rings ...
SPHERE_TURNS = 96  # ... with so many on each
THINNING = 11  # the error is bounded at one normal in so many; coprime to SPHERE_TURNS, so the picks do not line up
LEAST_WEIGHT = 0.005  # so that a jump has a penalty in every direction
STEP_DECIMALS = 6  # steps that agree to this many decimals count as mirror images
WEIGHT_DECIMALS = 9  # drops the rounding noise of the linear program


def neighbourhood(name: str, spacing: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return the steps (S, n), those along the axes first, and the weights ω (S,).

    Lengths are in units of the smallest spacing.
    """
    relative = np.array(spacing, float) / min(spacing)
    ndim = len(relative)
    if ndim > MAX_DIMENSIONS:
        raise ValueError(f"The data has {ndim} spatial axes; at most {MAX_DIMENSIONS} can be solved together.")
    if name == "axes" or ndim == 1:
        steps = np.eye(ndim, dtype=np.int64)
        faces = relative.prod() / relative
        return steps[::-1].copy(), faces[::-1].copy()
    if ndim == 2:
        steps = np.array(_DIAGONAL_STEPS if name == "diagonal" else _KNIGHT_STEPS)
        return steps, _plane_weights(steps, relative)
    if ndim == 3 and name == "diagonal":
        forward = [step for step in product((0, 1, -1), repeat=3) if step > (0, 0, 0)]
        forward.sort(key=np.count_nonzero)
        return np.array(forward), _volume_weights(tuple(forward), tuple(relative)).copy()
    choices = "'diagonal' or 'axes'" if ndim == 3 else "'axes', or solve time points one by one"
    raise ValueError(
        f"The {name!r} neighbourhood is not defined for {ndim} spatial axes. Use {choices}; "
        "if an axis holds channels, name it with channel_axis."
    )


def _cuts(steps: np.ndarray, spacing: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Return the number of links of each direction that a flat border of unit size cuts, for each normal."""
    return np.abs(normals @ (steps * spacing).T) / spacing.prod()


def _plane_weights(steps: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Return weights that give a border along any direction its true length. Square pixels give the paper's weights."""
    normals = (steps * spacing)[:, ::-1] * (1, -1)
    lengths = np.linalg.norm(normals, axis=1)
    return np.linalg.solve(_cuts(steps, spacing, normals), lengths)


@lru_cache(maxsize=16)
def _volume_weights(steps: tuple[tuple[int, ...], ...], spacing: tuple[float, ...]) -> np.ndarray:
    """Return the weights with the least worst error in a plane's area, among those that give a sphere its true area.

    Matching 13 planes exactly would give negative weights in long voxels.
    """
    step_array, spacing_array = np.array(steps), np.array(spacing)
    all_planes = _cuts(step_array, spacing_array, _sphere_normals())
    axis_planes = _cuts(step_array, spacing_array, np.eye(3))
    sphere = all_planes.mean(axis=0)
    planes = np.vstack([all_planes[::THINNING], axis_planes])
    kinds = _mirror_kinds(step_array * spacing_array)
    kind_weights = _minimax_fit(planes @ kinds, sphere @ kinds)
    return np.asarray(kinds @ kind_weights).round(WEIGHT_DECIMALS)


def _sphere_normals() -> np.ndarray:
    """Return unit vectors (n, 3) that cover the sphere evenly and favour no axis."""
    heights = (np.arange(SPHERE_HEIGHTS) + 0.5) / (SPHERE_HEIGHTS / 2) - 1
    turns = (np.arange(SPHERE_TURNS) + 0.5) * np.pi / (SPHERE_TURNS / 2)
    height, turn = np.meshgrid(heights, turns)
    radius = np.sqrt(1 - height**2)
    normals = np.stack([height, radius * np.cos(turn), radius * np.sin(turn)], -1).reshape(-1, 3)
    return np.concatenate([np.roll(normals, shift, axis=1) for shift in range(3)])


def _mirror_kinds(vectors: np.ndarray) -> np.ndarray:
    """Return a matrix (directions, kinds) with a 1 at each direction's kind. Mirror images are of one kind."""
    extents = np.sort(np.abs(vectors)).round(STEP_DECIMALS)
    distinct, kinds = np.unique(extents, axis=0, return_inverse=True)
    return np.eye(len(distinct))[kinds.ravel()]


def _minimax_fit(rows: np.ndarray, exact: np.ndarray) -> np.ndarray:
    """Return the w ≥ LEAST_WEIGHT with the least max |rows·w − 1| for which exact·w = 1, by linear programming."""
    # The unknowns are w and then the worst error.
    only_error = np.append(np.zeros(len(exact)), 1)
    ones = np.ones((len(rows), 1))
    fit = linprog(
        only_error,
        A_ub=np.block([[rows, -ones], [-rows, -ones]]),
        b_ub=np.vstack([ones, -ones]).ravel(),
        A_eq=[np.append(exact, 0)],
        b_eq=[1],
        bounds=(LEAST_WEIGHT, None),
    )
    return np.asarray(fit.x[:-1])
