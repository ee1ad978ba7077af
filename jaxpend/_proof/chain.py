"""Compose validated steps into the segments of multiple shooting.

Each step is an affine map of the offset from its centre, by the mean value theorem. The wrapping
effect is limited by multiplying these maps in a balanced tree, not by Lohner's QR method.
"""

from collections.abc import Sequence

import numpy as np
from flint import arb, arb_mat

from .balls import ZERO, Balls, column, is_inside, middles, part
from .step import Step

# A segment ends after this many steps, or once it stretches by this factor. Longer segments widen
# the enclosures, and shorter ones add unknowns to Krawczyk's test.
_MAX_STEPS, _MAX_GROWTH = 64, 30.0


def partial_products(factors: Sequence[arb_mat]) -> list[arb_mat]:
    """Return the products A1, A2 A1, A3 A2 A1 and so on, formed by pairs, then pairs of pairs.

    Each multiplication wraps a rotated box in a larger one. Here a factor passes through only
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
    """Divide the steps into segments, and return the index of the first step of each."""
    firsts, product = [0], np.eye(len(steps[0].centre))
    for k, step in enumerate(steps):
        sizes = steps[firsts[-1]].remainder.sizes
        growth = np.abs(np.linalg.eigvals(np.abs(product) * sizes / sizes[:, None])).max()
        if growth > _MAX_GROWTH or k - firsts[-1] == _MAX_STEPS:
            firsts, product = [*firsts, k], np.eye(len(sizes))
        product = middles(step.jacobian) @ product
    return firsts


def _affine_map(step: Step, target: Balls) -> arb_mat:
    """Enclose a step as the matrix that takes (y − centre, 1) to (image of y − target, 1).

    The enclosure holds by the mean value theorem.
    """
    rows = zip(step.jacobian.tolist(), step.image, target, strict=True)
    return arb_mat([*([*row, x - y] for row, x, y in rows), [ZERO] * len(target) + [1]])


class Segment:
    """Consecutive validated steps, the last of which should end at `target`.

    If `is_confined`, then `gap` encloses the image of the first centre minus the target, and
    `jacobian` encloses the derivative of the flow on all of the first box.
    """

    def __init__(self, steps: Sequence[Step], target: Balls) -> None:
        targets, coordinates = [*(step.centre for step in steps[1:]), target], range(len(target))
        self.steps = steps
        self._maps = partial_products([*map(_affine_map, steps, targets)])
        self.jacobian = part(self._maps[-1], coordinates, coordinates)
        self.gap = part(self._maps[-1], coordinates, [len(target)]).entries()

    def propagate(self, offsets: Balls) -> list[Balls]:
        """Enclose, at the start of each step, the images of `offsets` from the first centre.

        Each enclosure is an offset from that step's own centre.
        """
        start = column([*offsets, arb(1)])
        return [offsets, *((a * start).entries()[:-1] for a in self._maps[:-1])]

    @property
    def is_confined(self) -> bool:
        """Whether the solutions from the first box pass through all the others."""
        later = zip(self.propagate(self.steps[0].offsets)[1:], self.steps[1:], strict=True)
        return all(is_inside(offsets, step.offsets) for offsets, step in later)
