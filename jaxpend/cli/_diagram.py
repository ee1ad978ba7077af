"""The command `jaxpend diagram`: compute a response diagram, and print, save or plot it."""

import argparse
import json
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from .._branches.bifurcation import Bifurcation
from .._branches.branch import Branch
from .._files.drivers import save
from .._orbits.orbit import Orbit
from .._search.diagram.driver import diagram
from .._search.diagram.result import Diagram
from ._shared import (
    add_shared_options,
    check_output,
    check_picture,
    collect_warnings,
    picture,
    print_warnings,
    record,
    system_of,
)

SUMMARY = "the response diagram along a parameter, with its bifurcations and peaks"


def add_options(add: Callable) -> None:
    add(
        "--system",
        required=True,
        metavar="FILE.py:NAME",
        help="your System, or a built-in one such as duffing",
    )
    add("--parameter", required=True, metavar="NAME", help="the parameter to vary")
    add("--from", dest="lo", type=float, required=True, metavar="A", help="one bound for it")
    add("--to", dest="hi", type=float, required=True, metavar="B", help="the other")
    add("--m", type=int, nargs="+", default=[1], help="the periods to look for (default 1)")
    add("--max-m", type=int, default=8, help="follow doublings up to this period (default 8)")
    add("--max-step", type=float, metavar="STEP", help="the largest step in the parameter")
    add(
        "--box",
        type=float,
        nargs="+",
        metavar="LO HI",
        help="where to look, for each coordinate in turn; by default it is inferred",
    )
    add("--save", type=Path, metavar="OUT.npz", help="keep the diagram, for jaxpend.load")
    add_shared_options(add, "the diagram")


def _orbit_entry(orbit: Orbit, parameter: str) -> dict[str, object]:
    """Return the JSON entry for the orbit at a bifurcation or a peak."""
    value, amplitude = float(orbit.system.params[parameter]), orbit.amplitude.tolist()
    return {"value": value, "m": orbit.m, "amplitude": amplitude, "orbit": record(orbit)}


def _bifurcation(point: Bifurcation) -> dict[str, object]:
    return {"kind": point.kind, **_orbit_entry(point.orbit, point.parameter)}


def _branch(branch: Branch) -> dict[str, object]:
    arrays = "values", "x", "amplitude", "stable"
    return {
        "m": branch.m,
        "status": branch.status.name,
        "message": branch.message,
        **{name: getattr(branch, name).tolist() for name in arrays},
        "bifurcations": list(map(_bifurcation, branch.bifurcations)),
        "peaks": [_orbit_entry(orbit, branch.parameter) for orbit in branch.peaks()],
    }


def _described(result: Diagram) -> dict[str, object]:
    searched = {name: np.asarray(a).tolist() for name, a in result.searched._asdict().items()}
    return {
        "parameter": result.parameter,
        "bounds": result.bounds,
        "bifurcations": list(map(_bifurcation, result.bifurcations)),
        "peaks": [_orbit_entry(orbit, result.parameter) for orbit in result.peaks()],
        "branches": list(map(_branch, result.branches)),
        "searched": searched,
        "message": result.message,
    }


def _finite(value: object) -> object:
    """Replace each NaN and infinity in nested lists and dicts by `None`, as JSON has neither."""
    if isinstance(value, dict):
        return {key: _finite(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def run(args: argparse.Namespace) -> None:
    if args.plot:
        check_picture(args.plot)
    if args.save:
        check_output(args.save, "--save")
        if args.save.suffix != ".npz":
            raise ValueError(f"--save must end in .npz, got {str(args.save)!r}.")
    if args.box and len(args.box) % 2:
        raise ValueError("--box takes LO HI for each coordinate, got an odd count of numbers.")
    system, box = system_of(args), np.reshape(args.box, (-1, 2)) if args.box else None
    with collect_warnings() as notes:
        result = diagram(
            system,
            args.parameter,
            (args.lo, args.hi),
            box,
            args.m,
            args.max_m,
            max_step=args.max_step,
        )
        if args.save:
            save(result, args.save)
        described = _described(result) if args.json else {}
        table = "" if args.json else repr(result)
    params = {name: a.tolist() for name, a in system.params.items() if name != args.parameter}
    print(table or json.dumps(_finite({"params": params, **described, "warnings": notes})))
    print_warnings(notes)
    if args.plot:
        from .. import plot

        with picture(args.plot) as ax:
            plot.diagram(result, ax)
