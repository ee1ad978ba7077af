"""Find all simple zeros of a noisy periodic function, by refining a grid of samples.

The function is called only on batches of one size, in which it is cheap.
"""

from collections.abc import Callable

import numpy as np

from .._jax.parallel import in_batches

_GRID_OFFSET = 0.3  # In steps of the grid. It keeps the samples off the zeros that symmetry gives.
_ROUNDS, _MIN_POINTS = 6, 16  # Six rounds of 16 new points narrow any interval to `_RESOLUTION`.
_RESOLUTION = 1e-7  # In periods. Linear interpolation then has an error near rounding.
_ORIGIN_RTOL = 1e-13  # In periods. A zero within this and its error of 0 or the period is set to 0.


def periodic_zeros(
    function: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    period: float,
    noise: float,
    grid: int,
) -> tuple[np.ndarray, np.ndarray, float]:
    """The zeros in [0, period), the slopes there, and the largest magnitude of the function.

    Args:
        function: Takes an array of `grid` times, and returns the values and the slopes there.
        noise: The error of the values. A value of smaller magnitude has no sign.
        grid: The number of samples in the first grid, and in each call of `function`.
    """

    def sample(t: np.ndarray) -> np.ndarray:
        both = in_batches(lambda batch: np.column_stack(function(batch)), t, grid)
        return np.vstack([t, both.T])

    samples = sample((np.arange(grid) + _GRID_OFFSET) * period / grid)
    top = np.argmax(np.abs(samples[1]))
    size = float(np.abs(samples[1, top]))
    if not size > noise:
        return np.zeros(0), np.zeros(0), size
    # Take one period that starts at the largest value, so that no zero lies at an end.
    samples = np.hstack([samples[:, top:], samples[:, : top + 1] + [[period], [0], [0]]])

    for _ in range(_ROUNDS):
        t, gaps = samples[0], np.flatnonzero(_may_hold_zeros(samples, period, noise))
        if not len(gaps):
            break
        points = np.linspace(t[gaps], t[gaps + 1], max(grid // len(gaps), _MIN_POINTS) + 2)[1:-1]
        samples = np.hstack([samples, sample(points.ravel())])
        samples = samples[:, np.argsort(samples[0])]

    t, value, _ = samples[:, np.abs(samples[1]) > noise]
    left = np.flatnonzero(value[:-1] * value[1:] < 0)
    if not len(left):
        return np.zeros(0), np.zeros(0), size
    secant = np.diff(value)[left] / np.diff(t)[left]
    zeros = (t[left] - value[left] / secant) % period
    is_origin = np.minimum(zeros, period - zeros) <= noise / np.abs(secant) + _ORIGIN_RTOL * period
    zeros, _, slopes = sample(np.where(is_origin, 0.0, zeros))
    simple = np.flatnonzero(slopes / secant > 0.5)  # A multiple zero is flatter than its secant.
    simple = simple[np.argsort(zeros[simple])]
    return zeros[simple], slopes[simple], size


def _may_hold_zeros(samples: np.ndarray, period: float, noise: float) -> np.ndarray:
    """Whether each grid interval has a change of sign, the edge of the noise, or a dip toward 0."""
    t, value, slope = samples
    width, sign = np.diff(t), np.sign(value) * (np.abs(value) > noise)
    turns = (sign[:-1] * slope[:-1] < 0) & (sign[1:] * slope[1:] > 0)
    # The slopes must be steep enough to reach 0 within the interval, with a margin of 2.
    in_reach = np.abs(value[:-1]) + np.abs(value[1:]) < 2 * width * np.abs(np.diff(slope))
    return ((sign[:-1] != sign[1:]) | (turns & in_reach)) & (width > _RESOLUTION * period)
