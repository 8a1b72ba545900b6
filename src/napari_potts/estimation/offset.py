"""Estimating the camera's offset: the value of a pixel on which no light falls."""

import numpy as np

BLOCK_PIXELS = 64  # their median has a sixth of the noise, and ignores dead pixels
MOST_BLOCKS = 1 << 16
DARKEST = 1  # percent of the blocks; out-of-focus light reaches nearly all others
FEWEST_BLOCKS = 16  # among fewer blocks, none need show the background
STRAY_PIXELS = 3  # so many of a block's darkest and brightest pixels may be dead or hot
ASYMMETRY = 1.5  # objects are bright if the image extends this many times as far above its median as below
# A spot is a dark object if it lies below the darkest level by more than the sum of these two.
UNEVENNESS = 0.1  # of the distance from the median down to the darkest level
NOISE_REACH = 3  # standard deviations of the noise
PLATEAU = 3  # there are dark objects if the darkest level lies so many times the commonest levels' spread below them


def darkest_level(channel: np.ndarray, is_used: np.ndarray | None) -> float | None:
    """Return the level of the darkest parts of an image. None if it has no block in which all pixels are used."""
    blocks = _recorded_blocks(channel, is_used)
    return float(np.percentile(np.median(blocks, axis=1), DARKEST)) if len(blocks) else None


def floor_level(channel: np.ndarray, is_used: np.ndarray | None) -> float:
    """Return the floor, a lower bound of the sharp image, or −∞ if none is known.

    The floor is the darkest level if all objects are brighter than the background. Otherwise it is 0 for light counts.
    """
    blocks = _recorded_blocks(channel, is_used).astype(float)
    if not len(blocks):
        return -np.inf
    ordered = np.sort(blocks, axis=1)
    levels = ordered[:, ordered.shape[1] // 2]
    dark, middle = np.percentile(levels, [DARKEST, 50]).tolist()
    stray = min(STRAY_PIXELS, ordered.shape[1] // 2)
    above_median = float(np.percentile(ordered[:, -1 - stray], 100 - DARKEST)) - middle
    noise = float(np.median(blocks[levels <= middle].std(axis=1)))
    has_dark_spot = dark - ordered[:, stray].min() > NOISE_REACH * noise + UNEVENNESS * (middle - dark)
    low, high = _commonest_levels(levels)
    has_dark_patches = low - dark > PLATEAU * (high - low) + noise
    has_dark_object = has_dark_spot or has_dark_patches
    if above_median > ASYMMETRY * (middle - dark) and not has_dark_object and len(blocks) >= FEWEST_BLOCKS:
        return dark
    return 0.0 if blocks.min() >= 0 else -np.inf


def _commonest_levels(levels: np.ndarray) -> tuple[float, float]:
    """Return the shortest range that holds a quarter of the levels."""
    rising, count = np.sort(levels), len(levels) // 4
    first = int(np.argmin(rising[count:] - rising[: len(rising) - count]))
    return float(rising[first]), float(rising[first + count])


def _recorded_blocks(channel: np.ndarray, is_used: np.ndarray | None) -> np.ndarray:
    blocks = _blocks(channel)
    if is_used is not None:
        blocks = blocks[_blocks(is_used).all(axis=1)]
    is_noisy = blocks.max(axis=1) > blocks.min(axis=1)
    if len(blocks) and is_noisy.mean() > 0.5:  # then flat blocks are padding, which no camera recorded
        blocks = blocks[(blocks == blocks.min(axis=1, keepdims=True)).mean(axis=1) < 0.5]
    return blocks


def _blocks(channel: np.ndarray) -> np.ndarray:
    """Return small squares in the last two axes, from planes all over the image, as (blocks, pixels)."""
    planes = channel.reshape(-1, *np.atleast_2d(channel).shape[-2:])
    planes = planes[:: max(channel.size // (BLOCK_PIXELS * MOST_BLOCKS), 1)]
    height = min(int(BLOCK_PIXELS**0.5), planes.shape[1])
    width = min(BLOCK_PIXELS // height, planes.shape[2])
    rows, columns = planes.shape[1] // height, planes.shape[2] // width
    tiled = planes[:, : rows * height, : columns * width].reshape(-1, rows, height, columns, width)
    return tiled.swapaxes(2, 3).reshape(-1, height * width)
