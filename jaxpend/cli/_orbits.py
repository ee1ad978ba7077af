"""The command `jaxpend orbits`: find the orbits of a resonance, and print, prove or plot them."""

import argparse
import json
from collections.abc import Callable
from typing import cast

import numpy as np

from .._core.perturbed import Perturbed, PerturbedHamiltonian
from .._core.system import System
from .._orbits.orbit import Orbit, format_multipliers, shown_state
from .._proof.driver import prove, require_flint
from .._proof.proof import Proof
from .._search.resonant import resonant_orbits
from ._shared import (
    add_shared_options,
    check_picture,
    collect_warnings,
    picture,
    print_warnings,
    record,
    system_of,
)

SUMMARY = "the periodic orbits that a resonance m:n leaves, with their stability"


def add_options(add: Callable) -> None:
    add("--m", type=int, required=True, help="the period of the orbits, in forcing periods")
    add("--n", type=int, default=1, help="the loops that they make in that time (default 1)")
    add(
        "--system",
        default="pendulum",
        metavar="FILE.py:NAME",
        help="your Perturbed or PerturbedHamiltonian, or pendulum (the default) or duffing",
    )
    add("--near", type=float, nargs="+", metavar="X", help="a state near the unperturbed orbit")
    add("--prove", action="store_true", help="add a column that says whether each orbit is proved")
    add_shared_options(add, "the stroboscopic portrait, or the orbits of a Perturbed")


def _digits(number: float, size: float) -> str:
    """Format `number` to about eleven digits of a quantity of the typical `size`."""
    if 0.1 <= size < 1e4:
        return f"{round(number, 10) + 0.0:.10f}"
    return f"{number:.10e}" if abs(number) > 1e-12 * size else "0"


def _table(system: System, m: int, n: int, orbits: list[Orbit], proofs: list[Proof]) -> str:
    params = ", ".join(f"{name} = {value}" for name, value in system.params.items())
    title = f"Resonance {m}:{n} at {params}: {len(orbits)} orbit{'s' * (len(orbits) != 1)}"
    d = len(orbits[0].x) if orbits else 2
    rows = [
        [
            "kind",
            "t0",
            *("uv" if d == 2 else [f"x{k}" for k in range(d)]),
            "trace",
            "multipliers",
            "error",
            *["proof"] * bool(proofs),
        ]
    ]
    for orbit in orbits:
        numbers = orbit.t0, *shown_state(orbit), float(orbit.trace)
        sizes = float(system.period), *np.asarray(orbit.scale), 1.0
        multipliers, error = format_multipliers(orbit.multipliers), f"{float(orbit.error):.0e}"
        rows.append([orbit.kind, *map(_digits, numbers, sizes), multipliers, error])
    for row, proof in zip(rows[1:], proofs):
        row.append(f"verified {proof.kind or ''}" if proof.verified else "none")
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join([title, *(lines if orbits else [])])


def _record(proof: Proof) -> dict[str, object]:
    box = proof.box.tolist() if proof.verified else None
    return {"verified": proof.verified, "message": proof.message, "kind": proof.kind, "box": box}


def run(args: argparse.Namespace) -> None:
    if args.plot:
        check_picture(args.plot)
    if args.prove:
        require_flint()
    system = system_of(args)
    with collect_warnings() as notes:
        orbits = resonant_orbits(cast(Perturbed, system), args.m, args.n, args.near)
        proofs = [*map(prove, orbits)] if args.prove else []
    if args.json:
        params = {name: value.tolist() for name, value in system.params.items()}
        found = {"m": args.m, "n": args.n, "params": params, "period": float(system.period)}
        records = [*map(record, orbits)]
        for entry, proof in zip(records, proofs):
            entry["proof"] = _record(proof)
        print(json.dumps({**found, "orbits": records, "warnings": notes}, indent=2))
    else:
        print(_table(system, args.m, args.n, orbits, proofs))
        if not orbits and not notes:
            print("Melnikov's function has no simple zero. Usually the damping is too strong.")
    print_warnings(notes)
    if args.plot:
        from .. import plot

        title = f"Resonance {args.m}:{args.n}, eps = {system.params['eps']:g}"
        title += ", at t0 = 0" * isinstance(system, PerturbedHamiltonian)
        with picture(args.plot) as ax:
            if isinstance(system, PerturbedHamiltonian):
                plot.portrait(system, ax, orbits=orbits)
            else:  # In more dimensions a portrait is only a cloud.
                for orbit in orbits:
                    (plot.orbit if len(orbit.x) > 1 else plot.time_series)(orbit, ax)
            ax.set_title(title, parse_math=False, fontsize="medium")
