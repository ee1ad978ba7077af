"""Krawczyk's test on the shooting equations G(z) = 0, whose unknowns z are the nodes."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from flint import arb, arb_mat

from .balls import Balls, column, is_inside, matrix, middles, part
from .chain import Segment
from .step import Step


class Section(NamedTuple):
    """The phase condition of a free cycle: at the first node, this coordinate has this value."""

    coordinate: int
    value: arb


class Shooting:
    """The equations on the box Z of the first steps of the segments, about its centre c.

    Block j of G is the end of segment j less node j + 1. The last block closes the loop, and for a
    free cycle its row for τ, which follows from the others, gives way to the `section`.

    Attributes:
        gaps: It holds G(c).
        inverse: C, a matrix of floats near the inverse of DG(c). It need not be accurate.
    """

    def __init__(
        self, steps: Sequence[Step], cuts: list[int], turns: Balls, section: Section | None
    ) -> None:
        self.steps, self.cuts, self.turns, self.section = steps, cuts, turns, section
        self.nodes, self.size = [steps[k] for k in cuts], len(turns)
        closing = [x + 2 * arb.pi() * n for x, n in zip(steps[0].centre, turns, strict=True)]
        targets = [*(node.centre for node in self.nodes[1:]), closing]
        pieces = (steps[a:b] for a, b in itertools.pairwise([*cuts, len(steps)]))
        self.segments = [*map(Segment, pieces, targets)]
        self.centre = [x for node in self.nodes for x in node.centre]
        self.offsets = [offset for node in self.nodes for offset in node.offsets]
        self.gaps = [gap for segment in self.segments for gap in segment.gap]
        # DG has the block `own[j]` on its diagonal, and −`following[j]` to the right of that.
        self._own = [segment.jacobian for segment in self.segments]
        self._following = [np.eye(self.size) for _ in cuts]
        if section:
            self.gaps[-1] = section.value - steps[0].centre[section.coordinate]
            self._own[-1] = matrix(np.diag([1.0] * (self.size - 1) + [0.0])) * self._own[-1]
            self._following[-1][-1] = np.eye(self.size)[section.coordinate]
        self.sizes = np.concatenate([node.remainder.sizes for node in self.nodes])
        self.inverse = self._invert()

    def _block(self, j: int) -> slice:
        first = j % len(self.nodes) * self.size
        return slice(first, first + self.size)

    def _invert(self) -> np.ndarray:
        """In the units of the nodes. It is NaN if there is no inverse."""
        slopes, rows = np.zeros((len(self.sizes),) * 2), np.roll(self.sizes, -self.size)
        for j, (own, following) in enumerate(zip(self._own, self._following, strict=True)):
            slopes[self._block(j), self._block(j)] += middles(own)
            slopes[self._block(j), self._block(j + 1)] -= following
        if self.section:
            rows[-1] = self.sizes[self.section.coordinate]
        try:
            return np.linalg.inv(slopes * self.sizes / rows[:, None]) * self.sizes[:, None] / rows
        except np.linalg.LinAlgError:
            return np.full_like(slopes, np.nan)

    @functools.cached_property
    def _inverse_blocks(self) -> list[arb_mat]:
        return [matrix(self.inverse[:, self._block(j)]) for j in range(len(self.nodes))]

    @functools.cached_property
    def _defect_blocks(self) -> list[arb_mat]:
        """The columns of R = I − C DG(Z), node by node."""
        c, count = self._inverse_blocks, len(self.sizes)
        return [
            matrix(np.eye(count, self.size, -j * self.size))
            - c[j] * self._own[j]
            + c[j - 1] * matrix(self._following[j - 1])
            for j in range(len(c))
        ]

    def _times(self, blocks: list[arb_mat], vector: Balls) -> arb_mat:
        terms = (block * column(vector[self._block(j)]) for j, block in enumerate(blocks))
        return sum(terms, next(terms))

    @functools.cached_property
    def spread(self) -> arb_mat:
        """R (Z − c)."""
        return self._times(self._defect_blocks, self.offsets)

    @functools.cached_property
    def image(self) -> list[arb]:
        """K − c, with Krawczyk's K = c − C G(c) + R (Z − c)."""
        return (self.spread - self._times(self._inverse_blocks, self.gaps)).entries()

    @property
    def holds(self) -> bool:
        """If so, G has exactly one zero in Z, which lies in K, and DG is invertible on Z."""
        is_valid = all(segment.is_confined for segment in self.segments)
        return is_valid and is_inside(self.image, self.offsets)

    def corner(self, coordinates: Sequence[int]) -> arb_mat:
        """The entries of DG⁻¹ from the closing gap to the first node. The test must hold.

        A column v of DG⁻¹ is that of C plus R v, and R contracts in the norm whose ball is Z − c.
        """
        radii = [offset.rad() for offset in self.offsets]

        def norm(vector: Balls) -> arb:
            return functools.reduce(arb.max, (abs(x).upper() / r for x, r in zip(vector, radii)))

        slack, columns = 1 - norm(self.spread.entries()), []
        for k in coordinates:
            near = part(self._inverse_blocks[-1], range(len(radii)), [k])
            rough = near + self.spread * (norm(near.entries()) / slack)
            sharp = (near + self._times(self._defect_blocks, rough.entries())).entries()
            columns.append([sharp[i] for i in coordinates])
        return arb_mat(columns).transpose()
