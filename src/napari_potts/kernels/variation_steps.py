"""The pixelwise steps of ADMM for total variation; see `solvers.variation`. Images are flat, and float32.

`links` is `Lattice.links`, whose first directions are the axes. `offsets` and `gains` have an entry for each axis: the
flat step to the next pixel, and the inverse of the spacing.
"""

from math import ceil

import numpy as np

from napari_potts.kernels.pool import claimed, inlined, kernel, run

CHUNK = 1 << 12  # pixels in one task; all its arrays stay in the cache
TINY = np.float32(1e-12)  # avoids dividing by a gradient of zero


@inlined
def _differences(image: np.ndarray, links: np.ndarray, axis: int, offset: int, start: int, out: np.ndarray) -> None:
    """Write the forward differences of the pixels from `start` on to `out`, with 0 at the image's border."""
    here, there, has_next = image[start:], image[start + offset :], links[start:]
    count = min(len(out), len(there))
    bit = np.int32(1 << axis)
    for p in range(count):
        difference = there[p] - here[p]
        out[p] = difference if has_next[p] & bit else np.float32(0)
    for p in range(count, len(out)):
        out[p] = 0


@kernel
def _gradient_magnitude(
    queue: np.ndarray,
    tasks: int,
    image: np.ndarray,
    links: np.ndarray,
    offsets: np.ndarray,
    gains: np.ndarray,
    out: np.ndarray,
) -> None:
    """Compute `gradient_magnitude` on flat arrays."""
    buffer = np.empty(CHUNK, np.float32)
    for task in claimed(queue, tasks):
        start = task * CHUNK
        into = out[start : start + CHUNK]
        into[:] = 0
        for axis in range(len(offsets)):
            _differences(image, links, axis, offsets[axis], start, buffer[: len(into)])
            square = gains[axis] * gains[axis]
            for p in range(len(into)):
                into[p] += square * buffer[p] * buffer[p]
        for p in range(len(into)):
            into[p] = np.sqrt(into[p])


def gradient_magnitude(image: np.ndarray, links: np.ndarray, offsets: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Return the gradient magnitude |∇image|."""
    out = np.empty_like(image)
    run(_gradient_magnitude, ceil(image.size / CHUNK), image.reshape(-1), links, offsets, gains, out.reshape(-1))
    return out


@kernel
def _shrink(
    queue: np.ndarray,
    tasks: int,
    image: np.ndarray,
    links: np.ndarray,
    offsets: np.ndarray,
    gains: np.ndarray,
    field: np.ndarray,
    kept: np.ndarray,
    scales: np.ndarray,
    constants: np.ndarray,
) -> None:
    """Compute `shrink` on flat arrays."""
    relaxation, threshold, delta = constants[0], constants[1], constants[2]
    buffer, squares = np.empty(CHUNK, np.float32), np.empty(CHUNK, np.float32)
    for task in claimed(queue, tasks):
        start = task * CHUNK
        share, scale = kept[start : start + CHUNK], scales[start:]
        squares[:] = 0
        for axis in range(len(offsets)):
            _differences(image, links, axis, offsets[axis], start, buffer[: len(share)])
            part, gain = field[axis][start:], gains[axis]
            for p in range(len(share)):
                value = part[p] + relaxation * (gain * buffer[p] - share[p] * part[p])
                part[p] = value
                squares[p] += value * value
        for p in range(len(share)):
            shrinkage, local_delta = threshold / scale[p], delta * scale[p]
            linear_part = np.float32(1) - shrinkage / (np.sqrt(squares[p]) + TINY)
            share[p] = max(linear_part, local_delta / (local_delta + shrinkage))


def shrink(
    image: np.ndarray,
    links: np.ndarray,
    offsets: np.ndarray,
    gains: np.ndarray,
    field: np.ndarray,
    kept: np.ndarray,
    scales: np.ndarray,
    constants: tuple[float, float, float],
) -> None:
    """Move the `field` (axes, pixels) towards ∇image, and set `kept` to the factor of Huber's proximal map on it.

    `constants` are the over-relaxation and, where the scale is 1, the shrinkage threshold and Huber's δ.
    """
    arrays = field, kept, scales.reshape(-1), np.array(constants, np.float32)
    run(_shrink, ceil(image.size / CHUNK), image.reshape(-1), links, offsets, gains, *arrays)


@kernel
def _add_pull(
    queue: np.ndarray,
    tasks: int,
    out: np.ndarray,
    offsets: np.ndarray,
    gains: np.ndarray,
    field: np.ndarray,
    kept: np.ndarray,
) -> None:
    """Compute `add_adjoint_gradient` on flat arrays. The field is 0 at a line's end, so no links are needed."""
    one, two = np.float32(1), np.float32(2)
    for task in claimed(queue, tasks):
        start = task * CHUNK
        stop = min(start + CHUNK, len(out))
        for axis in range(len(offsets)):
            gain = gains[axis]
            into, part, share = out[start:stop], field[axis][start:], kept[start:]
            for p in range(len(into)):
                into[p] -= gain * (two * share[p] - one) * part[p]
            first = max(start, offsets[axis])
            into, part, share = out[first:stop], field[axis][first - offsets[axis] :], kept[first - offsets[axis] :]
            for p in range(len(into)):
                into[p] += gain * (two * share[p] - one) * part[p]


def add_adjoint_gradient(
    out: np.ndarray, offsets: np.ndarray, gains: np.ndarray, field: np.ndarray, kept: np.ndarray
) -> None:
    """Add ∇ᵀ((2·kept − 1)·field) to `out`, the right-hand side of the linear step."""
    run(_add_pull, ceil(out.size / CHUNK), out.reshape(-1), offsets, gains, field, kept)


@kernel
def _apply_floor(
    queue: np.ndarray,
    tasks: int,
    image: np.ndarray,
    state: np.ndarray,
    target: np.ndarray,
    constants: np.ndarray,
    out: np.ndarray,
) -> None:
    """Compute `apply_floor` on flat arrays."""
    relaxation, floor, penalty = constants[0], constants[1], constants[2]
    for task in claimed(queue, tasks):
        start = task * CHUNK
        into, values, own, data = out[start : start + CHUNK], image[start:], state[start:], target[start:]
        for p in range(len(into)):
            value = own[p] + relaxation * (values[p] - max(own[p], floor))
            own[p] = value
            into[p] = data[p] + penalty * (np.float32(2) * max(value, floor) - value)


def apply_floor(
    image: np.ndarray, state: np.ndarray, target: np.ndarray, constants: tuple[float, float, float], out: np.ndarray
) -> None:
    """Move the `state` towards the image, and set out = target + penalty·(the state reflected at the floor).

    `constants` are the over-relaxation, the floor and the penalty.
    """
    arrays = image.reshape(-1), state.reshape(-1), target.reshape(-1), np.array(constants, np.float32), out.reshape(-1)
    run(_apply_floor, ceil(image.size / CHUNK), *arrays)


@kernel
def _add_laplacian(
    queue: np.ndarray,
    tasks: int,
    image: np.ndarray,
    links: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """Compute `add_laplacian` on flat arrays."""
    buffer = np.empty(CHUNK, np.float32)
    for task in claimed(queue, tasks):
        start = task * CHUNK
        stop = min(start + CHUNK, len(out))
        for axis in range(len(offsets)):
            offset = offsets[axis]
            for first, back, weight in ((start, 0, -weights[axis]), (max(start, offset), offset, weights[axis])):
                into = out[first:stop]
                _differences(image, links, axis, offset, first - back, buffer[: len(into)])
                for p in range(len(into)):
                    into[p] += weight * buffer[p]


def add_laplacian(
    image: np.ndarray, links: np.ndarray, offsets: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """Add Σ weight·∇ᵀ∇image, summed over the axes, to `out`."""
    run(_add_laplacian, ceil(image.size / CHUNK), image.reshape(-1), links, offsets, weights, out.reshape(-1))
