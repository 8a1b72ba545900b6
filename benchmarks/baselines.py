"""The methods that the paper compares itself with, and those that microscopists use."""

import numpy as np
from common import blur, links, richardson_lucy
from scipy import fft, ndimage
from scipy.cluster.vq import kmeans2
from scipy.sparse.linalg import LinearOperator, cg
from skimage import filters, measure, morphology, segmentation


def gradient(image):
    return np.stack([np.diff(image, axis=axis, append=image.take([-1], axis)) for axis in (0, 1)])


def gradient_adjoint(field):
    down, across = field[0].copy(), field[1].copy()
    down[-1], across[:, -1] = 0, 0
    return -np.diff(down, axis=0, prepend=0) - np.diff(across, axis=1, prepend=0)


def _solve(apply, right, start, steps):
    matrix = LinearOperator((right.size,) * 2, lambda x: apply(x.reshape(right.shape)).ravel(), dtype=float)
    return cg(matrix, right.ravel(), start.ravel(), maxiter=steps, rtol=1e-7)[0].reshape(right.shape)


def ambrosio_tortorelli(data, operator, gamma, alpha, epsilon=0.5, rounds=15):
    """Alternates between the Euler-Lagrange equations of the image u and of the edge map v."""
    u, v, target = data.copy(), np.ones(data.shape), operator.adjoint(data)
    for turn in range(rounds):
        # Starting at full strength would flatten the image before any edge has formed.
        strength = alpha * min(1, 3.0 ** (turn - rounds // 3))
        stiffness = 2 * strength * v**2
        u = _solve(
            lambda x, k=stiffness: operator.adjoint(operator.forward(x)) + gradient_adjoint(k * gradient(x)),
            target,
            u,
            40,
        )
        drive = 2 * strength * (gradient(u) ** 2).sum(axis=0) + gamma / (2 * epsilon)
        v = _solve(
            lambda x, d=drive: d * x + 2 * epsilon * gamma * gradient_adjoint(gradient(x)),
            np.full(v.shape, gamma / (2 * epsilon)),
            v,
            40,
        )
    return u


def total_variation(data, operator, weight, start, steps=500):
    """min ‖Au − f‖² + weight·‖∇u‖₁ by Chambolle and Pock's method."""
    scale = np.sqrt(8 / operator.squared_norm(start.shape))  # gives A the norm of ∇
    u, ahead, dual, field = start.copy(), start.copy(), np.zeros(data.shape), np.zeros((2, *start.shape))
    primal_step, dual_step = 0.25 / weight * 0.1, 0.25 * weight * 10
    for _ in range(steps):
        dual = (dual + dual_step * scale * (operator.forward(ahead) - data)) / (1 + dual_step * scale**2 / 2)
        field += dual_step * gradient(ahead)
        field /= np.maximum(1, np.hypot(*field) / weight)
        new = u - primal_step * (scale * operator.adjoint(dual) + gradient_adjoint(field))
        u, ahead = new, 2 * new - u
    return u


def l0_smoothing(data, weight, growth=1.1):
    """Xu, Lu, Xu and Jia 2011, for (rows, columns, channels), with mirrored borders."""
    laplacian = np.add.outer(*(2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in data.shape[:2]))[..., None]
    u, beta = data, 2 * weight
    while beta < 1e5:
        field = gradient(u)
        field *= (field**2).sum(axis=(0, 3), keepdims=True) >= weight / beta
        u = fft.idctn(
            fft.dctn(data + beta * gradient_adjoint(field), axes=(0, 1)) / (1 + beta * laplacian), axes=(0, 1)
        )
        beta *= growth
    return u


def alpha_expansion(data, gamma, labels=16):
    """Graph cuts with k-means colours, by gco-wrapper."""
    import gco

    pixels = data.reshape(data.shape[0] * data.shape[1], -1)
    colours = kmeans2(pixels[::7], labels, minit="++", seed=0)[0]
    ends, weights = links(data.shape)
    costs = np.stack([((pixels - colour) ** 2).sum(axis=1) for colour in colours], axis=1)
    return gco.cut_general_graph(
        ends.astype(np.int32), gamma * weights, costs, 1 - np.eye(labels), down_weight_factor=1.0
    )


def richardson_lucy_stack(stack, psf, steps):
    """With nothing beyond the stack, by real FFTs in float32 on all cores."""
    size = [fft.next_fast_len(n + side // 2, True) for n, side in zip(stack.shape, psf.shape, strict=True)]
    kernel = np.zeros(size, np.float32)
    kernel[np.ix_(*(np.arange(side) - side // 2 for side in psf.shape))] = psf
    gains = fft.rfftn(kernel)

    def blurred(image):
        return fft.irfftn(gains * fft.rfftn(image, size, workers=-1), size, workers=-1)[tuple(map(slice, stack.shape))]

    light = np.maximum(stack.astype(np.float32) - np.percentile(stack, 1), 1e-3, dtype=np.float32)
    estimate = np.ones_like(light)
    coverage = blurred(estimate)
    for _ in range(steps):
        estimate *= blurred(light / np.maximum(blurred(estimate), 1e-6)) / coverage
    return estimate


def classical_pipeline(image, sigma):
    """Ten Richardson-Lucy steps, or without blur a little smoothing; then Otsu and a distance watershed."""
    restored = richardson_lucy(image, sigma, 10) if sigma else blur(image, 1)
    inside = ndimage.binary_fill_holes(restored > filters.threshold_otsu(restored))
    distance = ndimage.gaussian_filter(ndimage.distance_transform_edt(inside), 1)
    basins = segmentation.watershed(-distance, measure.label(morphology.h_maxima(distance, 0.5)), mask=inside)
    return basins * (np.bincount(basins.ravel()) >= 15)[basins]


def tuned_watershed(image, truth, spacing=None):
    """Smoothing, Otsu's threshold and a watershed on the distance, each scaled to the true objects' median radius."""
    sides = np.ones(image.ndim) if spacing is None else np.divide(spacing, min(spacing))
    sizes = np.bincount(truth.ravel())[1:]
    unit_ball = np.pi if image.ndim == 2 else 4 / 3 * np.pi
    radius = (np.median(sizes[sizes > 0]) * sides.prod() / unit_ball) ** (1 / image.ndim)
    calm = ndimage.gaussian_filter(image.astype(np.float32), max(radius / 8, 1) / sides)
    inside = ndimage.binary_fill_holes(calm > filters.threshold_otsu(calm))
    distance = ndimage.gaussian_filter(ndimage.distance_transform_edt(inside, sides), max(radius / 10, 1) / sides)
    peaks = measure.label(morphology.h_maxima(distance, max(radius / 20, 0.5)))
    basins = segmentation.watershed(-distance, peaks, mask=inside)
    is_large = np.bincount(basins.ravel()) * sides.prod() >= 0.3 * radius**image.ndim
    return basins * is_large[basins]
