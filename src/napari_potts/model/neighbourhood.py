"""The directions in which jumps are counted, and weights that make their sum measure length or area."""

from functools import lru_cache
from itertools import product

import numpy as np
from scipy.optimize import linprog

_PLANE = [(0, 1), (1, 0), (1, 1), (1, -1), (1, 2), (2, 1), (1, -2), (2, -1)]
MAX_DIMENSIONS = 13


def neighbourhood(name: str, spacing: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Steps (S, n) and weights ω (S,). Lengths are in units of the shortest side of a pixel."""
    sides = np.array(spacing, float) / min(spacing)
    ndim = len(sides)
    if ndim > MAX_DIMENSIONS:
        raise ValueError(f"The data has {ndim} spatial axes; at most {MAX_DIMENSIONS} can be solved together.")
    if name == "axes" or ndim == 1:
        return np.eye(ndim, dtype=np.int64)[::-1].copy(), (sides.prod() / sides)[::-1].copy()
    if ndim == 2:
        steps = np.array(_PLANE[: 4 if name == "diagonal" else 8])
        return steps, _plane_weights(steps, sides)
    if ndim == 3 and name == "diagonal":
        forward = [step for step in product((0, 1, -1), repeat=3) if step > (0, 0, 0)]
        forward.sort(key=np.count_nonzero)
        return np.array(forward), _volume_weights(tuple(forward), tuple(sides)).copy()
    choices = "'diagonal' or 'axes'" if ndim == 3 else "'axes', or solve time points one by one"
    raise ValueError(
        f"The {name!r} neighbourhood is not defined for {ndim} spatial axes. Use {choices}; "
        "if an axis holds channels, name it with channel_axis."
    )


def _cuts(steps: np.ndarray, sides: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """The number of links of each direction that a flat border of unit size cuts, for each normal."""
    return np.abs(normals @ (steps * sides).T) / sides.prod()


def _plane_weights(steps: np.ndarray, sides: np.ndarray) -> np.ndarray:
    # A border along any of the directions has its true length. Square pixels give the paper's weights.
    normals = (steps * sides)[:, ::-1] * (1, -1)
    return np.linalg.solve(_cuts(steps, sides, normals), np.linalg.norm(normals, axis=1))


@lru_cache(maxsize=16)
def _volume_weights(steps: tuple[tuple[int, ...], ...], sides: tuple[float, ...]) -> np.ndarray:
    # Matching 13 planes exactly gives negative weights in long voxels, so the worst error over all planes is
    # minimised instead, with a sphere held exact.
    height, turn = np.meshgrid((np.arange(48) + 0.5) / 24 - 1, (np.arange(96) + 0.5) * np.pi / 48)
    ring = np.sqrt(1 - height**2)
    normals = np.stack([height, ring * np.cos(turn), ring * np.sin(turn)], -1).reshape(-1, 3)
    normals = np.concatenate([np.roll(normals, shift, axis=1) for shift in range(3)])
    cuts = _cuts(np.array(steps), np.array(sides), normals)
    sphere, cuts = cuts.mean(axis=0), np.vstack([cuts[::11], _cuts(np.array(steps), np.array(sides), np.eye(3))])
    # Mirror images of a direction share one weight.
    kinds = np.unique(np.sort(np.abs(np.array(steps) * sides)).round(6), axis=0, return_inverse=True)[1].ravel()
    shared = np.eye(kinds.max() + 1)[kinds]
    ones = np.ones((len(cuts), 1))
    limits = np.block([[cuts @ shared, -ones], [-cuts @ shared, -ones]]), np.vstack([ones, -ones]).ravel()
    fit = linprog(np.eye(shared.shape[1] + 1)[-1], *limits, [np.append(sphere @ shared, 0)], [1], bounds=(0.005, None))
    return np.asarray(shared @ fit.x[:-1]).round(9)
