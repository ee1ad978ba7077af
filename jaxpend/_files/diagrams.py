"""Save and load a `Diagram`: its branches, and the record of what was searched."""

import numpy as np

from .._search.diagram.result import Diagram, Searched
from .branches import branch_tree, read_branch
from .cycles import LoadContext
from .group import Group, Tree


def diagram_tree(diagram: Diagram) -> Tree:
    """A diagram as arrays to save."""
    searched = diagram.searched
    return {
        "parameter": diagram.parameter,
        "bounds": np.array(diagram.bounds, float),
        "branches": list(map(branch_tree, diagram.branches)),
        "searched": {
            "values": np.asarray(searched.values, float),
            "box": np.asarray(searched.box, float),
            "m": np.array(searched.m, np.int64),
            "max_m": searched.max_m,
            "guesses": searched.guesses,
            "gaps": np.array(searched.gaps, str),
        },
    }


def _read_searched(group: Group) -> Searched:
    return Searched(
        values=group.array("values", (None,)),
        box=group.array("box", (None, 2)),
        m=tuple(group.array("m", (None,), int).tolist()),
        max_m=group.integer("max_m"),
        guesses=group.integer("guesses"),
        gaps=tuple(group.texts("gaps")),
    )


def read_diagram(group: Group, given: LoadContext) -> Diagram:
    """The `Diagram` that `diagram_tree` saved in `group`."""
    lo, hi = group.array("bounds", (2,)).tolist()
    branches = [read_branch(one, given) for one in group.each("branches")]
    return Diagram(group.text("parameter"), (lo, hi), branches, _read_searched(group["searched"]))
