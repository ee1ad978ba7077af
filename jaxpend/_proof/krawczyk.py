"""Krawczyk's test (Krawczyk 1969) on the multiple shooting equations G(z) = 0.

The unknowns z are the states at the nodes. If the Krawczyk operator maps a box Z into its interior,
then G has exactly one zero in Z.
"""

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
    """The multiple shooting equations G, enclosed on a box Z with the centre c.

    Z consists of the initial boxes of the segments. Block j of G is the end of segment j minus node
    j + 1. The last block closes the loop. For a free cycle its row for the period τ follows from
    the others, and is replaced by the phase condition `section`.

    Attributes:
        gaps: An enclosure of G(c).
        inverse: The preconditioner C, a matrix of floats near DG(c)⁻¹. It need not be accurate.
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
        # Block row j of DG has `_diagonal[j]`, and −`_superdiagonal[j]` cyclically to its right.
        self._diagonal = [segment.jacobian for segment in self.segments]
        self._superdiagonal = [np.eye(self.size) for _ in cuts]
        if section:
            self.gaps[-1] = section.value - steps[0].centre[section.coordinate]
            self._diagonal[-1] = (
                matrix(np.diag([1.0] * (self.size - 1) + [0.0])) * self._diagonal[-1]
            )
            self._superdiagonal[-1][-1] = np.eye(self.size)[section.coordinate]
        self.sizes = np.concatenate([node.remainder.sizes for node in self.nodes])
        self.inverse = self._invert()

    def _block(self, j: int) -> slice:
        first = j % len(self.nodes) * self.size
        return slice(first, first + self.size)

    def _invert(self) -> np.ndarray:
        """Invert the midpoint of DG, scaled by the nodes' sizes. Return NaN if it is singular."""
        slopes, rows = np.zeros((len(self.sizes),) * 2), np.roll(self.sizes, -self.size)
        for j, (diagonal, superdiagonal) in enumerate(
            zip(self._diagonal, self._superdiagonal, strict=True)
        ):
            slopes[self._block(j), self._block(j)] += middles(diagonal)
            slopes[self._block(j), self._block(j + 1)] -= superdiagonal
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
            - c[j] * self._diagonal[j]
            + c[j - 1] * matrix(self._superdiagonal[j - 1])
            for j in range(len(c))
        ]

    def _times(self, blocks: list[arb_mat], vector: Balls) -> arb_mat:
        terms = (block * column(vector[self._block(j)]) for j, block in enumerate(blocks))
        return sum(terms, next(terms))

    @functools.cached_property
    def spread(self) -> arb_mat:
        """The term R (Z − c) of the Krawczyk operator, with R = I − C DG(Z)."""
        return self._times(self._defect_blocks, self.offsets)

    @functools.cached_property
    def image(self) -> list[arb]:
        """The offset K − c of the Krawczyk operator K = c − C G(c) + R (Z − c)."""
        return (self.spread - self._times(self._inverse_blocks, self.gaps)).entries()

    @property
    def holds(self) -> bool:
        """Whether Krawczyk's test succeeds.

        If so, G has exactly one zero in Z, which lies in K, and DG is invertible on Z.
        """
        is_valid = all(segment.is_confined for segment in self.segments)
        return is_valid and is_inside(self.image, self.offsets)

    def inverse_block(self, coordinates: Sequence[int]) -> arb_mat:
        """Enclose the block of DG⁻¹ from the closing gap to the first node. The test must hold.

        That block is (M − I)⁻¹, with M the monodromy matrix, or for a free cycle the derivative of
        the Poincaré map. A column v of DG⁻¹ is the same column of C plus R v, and R contracts in
        the norm whose unit ball is Z − c.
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
