"""Duffing's whole diagram with no start, against AUTO's one curve from a given start."""

from common import loosest, row, seconds
from response import DUFFING, auto_time, error

import jaxpend as jp


def folds(tol: float) -> list[float]:
    found = jp.diagram(DUFFING, "omega", (0.5, 3), tol=tol).bifurcations
    return [point.value for point in found]


if __name__ == "__main__":
    tol = loosest(lambda tol: error(folds(tol)), 1e-8, [10.0**-k for k in range(6, 14)])
    row("Duffing's whole diagram", seconds(lambda: folds(tol), 2), *auto_time(), 1 / 20)
