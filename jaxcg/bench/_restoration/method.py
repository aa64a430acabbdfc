"""The two-phase method of Chan, Ho and Nikolova, in Cai, Chan and Di Fiore's smooth form.

An image is an array of height × width × channels, with levels from 0 to `WHITE`.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.lib.stride_tricks import sliding_window_view

WHITE = 255.0
ALPHA = 100.0  # steps well over √α levels are taken for edges, and smaller ones are smoothed
WIDEST_WINDOW = 39  # wide enough to hold clean pixels at 90% noise
_GATHERED = 2**22  # levels sorted at a time


def with_noise(image: np.ndarray, share: float, seed: int) -> np.ndarray:
    """Each level of each channel turns black with chance `share / 2`, and white with as much."""
    draw = np.random.default_rng(seed).random(image.shape)
    return np.where(draw < share / 2, 0, np.where(draw >= 1 - share / 2, WHITE, image))


def adaptive_median(noisy: np.ndarray, widest: int = WIDEST_WINDOW) -> np.ndarray:
    """Phase one: black and white pixels replaced by a median. Those that change count as noise.

    A pixel's window grows until its median lies strictly between its least and greatest level.
    """
    return np.dstack([_filter_channel(channel, widest) for channel in np.moveaxis(noisy, -1, 0)])


def functional(u: Array, is_noise: Array, filtered: Array) -> Array:
    """Phase two: the sum of `√(α + t²)` over the steps `t` between a noisy pixel and a neighbour.

    `u` is a whole image, so that one compile serves any noise. Its clean pixels have no effect.
    """
    image = jnp.where(is_noise, u, filtered)

    def down_columns(image: Array, is_noise: Array) -> Array:
        steps = image[1:] - image[:-1]
        return jnp.sum(jnp.where(is_noise[1:] | is_noise[:-1], jnp.sqrt(ALPHA + steps**2), 0))

    along_rows = down_columns(image.swapaxes(0, 1), is_noise.swapaxes(0, 1))
    return down_columns(image, is_noise) + along_rows


def psnr(image: np.ndarray, original: np.ndarray) -> float:
    """The peak signal-to-noise ratio in decibels, over all pixels and channels."""
    error = float(np.mean(np.square(image - original), dtype=float))
    return 10 * math.log10(WHITE**2 / error) if error else math.inf


def _filter_channel(noisy: np.ndarray, widest: int) -> np.ndarray:
    filtered, margin = noisy.copy(), widest // 2
    padded = np.pad(noisy, margin, mode="symmetric")
    sums = {level: np.pad(padded == level, (1, 0)).cumsum(0).cumsum(1) for level in (0, WHITE)}
    i, j = np.nonzero((noisy == 0) | (noisy == WHITE))
    for width in range(3, widest + 1, 2):
        top, left = i + margin - width // 2, j + margin - width // 2
        # Where most of a window is black or white, that is its median. Counting finds those without
        # sorting, which in a white sky would go on to the widest window at every pixel.
        black, white = (2 * _count(s, top, left, width) > width**2 for s in sums.values())
        median, settled = np.where(white, WHITE, 0), np.zeros(len(i), bool)
        mixed = np.flatnonzero(~black & ~white)
        windows = sliding_window_view(padded, (width, width))
        for part in np.array_split(mixed, 1 + len(mixed) * width**2 // _GATHERED):
            levels = np.sort(windows[top[part], left[part]].reshape(-1, width**2))
            median[part] = middle = levels[:, width**2 // 2]
            settled[part] = (levels[:, 0] < middle) & (middle < levels[:, -1])
        filtered[i, j] = median
        i, j = i[~settled], j[~settled]
    return filtered


def _count(sums: np.ndarray, top: np.ndarray, left: np.ndarray, width: int) -> np.ndarray:
    """The total in each window, from a summed-area table."""
    bottom, right = top + width, left + width
    return sums[bottom, right] - sums[top, right] - sums[bottom, left] + sums[top, left]
