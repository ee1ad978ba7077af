"""Steps joined into segments, by products of ball matrices that keep the wrapping small."""

from collections.abc import Sequence

import numpy as np
from flint import arb, arb_mat

from .balls import ZERO, Balls, column, is_inside, middles, part
from .step import Step

_MOST_STEPS, _MOST_GROWTH = 64, 30.0  # Of one segment.


def partial_products(factors: Sequence[arb_mat]) -> list[arb_mat]:
    """A1, A2 A1, A3 A2 A1 and so on, by pairs, then pairs of pairs.

    Each multiplication wraps a turned box in a larger one. Here a factor passes through only
    log n of them, so that the excess grows as a power of n and not exponentially.
    """
    if len(factors) < 2:
        return list(factors)
    of_pairs = partial_products([b * a for a, b in zip(factors[::2], factors[1::2])])
    return [
        of_pairs[k // 2] if k % 2 else factor * of_pairs[k // 2 - 1] if k else factor
        for k, factor in enumerate(factors)
    ]


def cuts(steps: Sequence[Step]) -> list[int]:
    """The index of the first step of each segment."""
    firsts, product = [0], np.eye(len(steps[0].centre))
    for k, step in enumerate(steps):
        sizes = steps[firsts[-1]].remainder.sizes
        growth = np.abs(np.linalg.eigvals(np.abs(product) * sizes / sizes[:, None])).max()
        if growth > _MOST_GROWTH or k - firsts[-1] == _MOST_STEPS:
            firsts, product = [*firsts, k], np.eye(len(sizes))
        product = middles(step.jacobian) @ product
    return firsts


def _link(step: Step, target: Balls) -> arb_mat:
    """By the mean value theorem, it takes (y − centre, 1) to (image of y − target, 1)."""
    rows = zip(step.jacobian.tolist(), step.image, target, strict=True)
    return arb_mat([*([*row, x - y] for row, x, y in rows), [ZERO] * len(target) + [1]])


class Segment:
    """Steps in a row, the last of which should end at `target`.

    If it `is_confined`, then `gap` holds the image of the first centre less the target, and
    `jacobian` holds the derivative of the flow in all of the first box.
    """

    def __init__(self, steps: Sequence[Step], target: Balls) -> None:
        targets, coordinates = [*(step.centre for step in steps[1:]), target], range(len(target))
        self.steps = steps
        self._maps = partial_products([*map(_link, steps, targets)])
        self.jacobian = part(self._maps[-1], coordinates, coordinates)
        self.gap = part(self._maps[-1], coordinates, [len(target)]).entries()

    def carry(self, offsets: Balls) -> list[Balls]:
        """These offsets from the first centre, and those that they become at each later one."""
        start = column([*offsets, arb(1)])
        return [offsets, *((a * start).entries()[:-1] for a in self._maps[:-1])]

    @property
    def is_confined(self) -> bool:
        """Whether the solutions from the first box pass through all the others."""
        later = zip(self.carry(self.steps[0].offsets)[1:], self.steps[1:], strict=True)
        return all(is_inside(offsets, step.offsets) for offsets, step in later)
