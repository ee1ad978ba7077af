"""The command `jaxpend`."""

import argparse
import contextlib
import json
import re
import runpy
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn, cast

import numpy as np

from . import __version__, systems
from ._core.status import ConvergenceWarning
from ._core.system import PerturbedHamiltonian, System
from ._jax.store import turned_off
from ._orbits.orbit import Orbit, format_multipliers, shown_state
from ._search.resonant import resonant_orbits


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # Its own takes -1e-3 for an option.

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxpend: error: {' '.join(message.split())}\n")


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected NAME=NUMBER, such as eps=0.2, got {text!r}"
        ) from None


def _parser() -> _Parser:
    parser = _Parser(prog="jaxpend", description="Periodic orbits of periodically forced ODEs.")
    parser.add_argument("--version", action="version", version=f"jaxpend {__version__}")
    summary = "the periodic orbits that a resonance m:n leaves, with their stability"
    commands = parser.add_subparsers(dest="command", required=True)
    add = commands.add_parser("orbits", help=summary, description=f"Print {summary}.").add_argument
    add("--m", type=int, required=True, help="the period of the orbits, in forcing periods")
    add("--n", type=int, default=1, help="the loops that they make in that time (default 1)")
    add(
        "--set",
        type=_assignment,
        action="append",
        default=[],
        metavar="NAME=NUMBER",
        help="set a parameter; may be repeated",
    )
    add(
        "--system",
        default="pendulum",
        metavar="FILE.py:NAME",
        help="your PerturbedHamiltonian, or pendulum (the default) or duffing",
    )
    add("--near", type=float, nargs=2, metavar=("U", "V"), help="a point of the family of orbits")
    add("--json", action="store_true", help="print JSON in place of the table")
    add("--plot", type=Path, metavar="OUT.png", help="draw the stroboscopic portrait")
    add("--no-cache", action="store_true", help="do not keep compiled programs on disk")
    return parser


def _load(spec: str) -> System:
    """A built-in system; or the system, or function that returns one, of that name in a file."""
    if spec in systems.__all__:
        return getattr(systems, spec)()
    file, _, name = spec.rpartition(":")
    if not file or not name:
        raise ValueError(f"--system must be FILE.py:NAME, pendulum or duffing, got {spec!r}.")
    if not Path(file).is_file():
        raise ValueError(f"There is no file {file!r}.")
    sys.path.insert(0, str(Path(file).resolve().parent))  # It may import its neighbours.
    try:
        with contextlib.redirect_stdout(sys.stderr):
            names = runpy.run_path(file)
            found = names[name]() if callable(names.get(name)) else names.get(name)
    except (Exception, SystemExit) as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == file]
        where = f"{file}, line {frames[-1].lineno}," if frames else file
        raise ValueError(f"{where} failed with {type(error).__name__}: {error}") from error
    if not isinstance(found, System):
        known = ", ".join(key for key, value in names.items() if isinstance(value, System))
        raise ValueError(f"{file} has no system named {name!r}. Its systems: {known or 'none'}.")
    return found


def _check_picture(path: Path) -> None:
    if path.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg"):
        raise ValueError(f"--plot must end in .png, .pdf, .svg or .jpg, got {str(path)!r}.")
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"--plot must be a file in a folder that exists, got {str(path)!r}.")


def _digits(number: float, size: float) -> str:
    """About eleven, for a quantity of this typical size."""
    if 0.1 <= size < 1e4:
        return f"{round(number, 10) + 0.0:.10f}"
    return f"{number:.10e}" if abs(number) > 1e-12 * size else "0"


def _table(system: System, m: int, n: int, orbits: list[Orbit]) -> str:
    params = ", ".join(f"{name} = {value}" for name, value in system.params.items())
    title = f"Resonance {m}:{n} at {params}: {len(orbits)} orbit{'s' * (len(orbits) != 1)}"
    rows = [["kind", "t0", "u", "v", "trace", "multipliers", "error"]]
    for orbit in orbits:
        numbers = orbit.t0, *shown_state(orbit), float(orbit.trace)
        sizes = float(system.period), *np.asarray(orbit.scale), 1.0
        multipliers, error = format_multipliers(orbit.multipliers), f"{float(orbit.error):.0e}"
        rows.append([orbit.kind, *map(_digits, numbers, sizes), multipliers, error])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join([title, *(lines if orbits else [])])


def _record(orbit: Orbit) -> dict[str, object]:
    return {
        "kind": orbit.kind,
        "t0": orbit.t0,
        "x": orbit.x.tolist(),
        "trace": float(orbit.trace),
        "multipliers": [[z.real, z.imag] for z in orbit.multipliers.tolist()],
        "residual": float(orbit.residual),
        "error": float(orbit.error),
        "errors": orbit.errors.tolist(),
    }


def _draw(system: System, orbits: list[Orbit], title: str, path: Path) -> None:
    from matplotlib.figure import Figure

    from . import plot

    figure = Figure(figsize=(7, 5.2), layout="constrained")
    ax = plot.portrait(system, figure.subplots(), orbits=orbits)
    ax.set_title(title, parse_math=False, fontsize="medium")
    figure.savefig(path, dpi=150)


def _orbits(args: argparse.Namespace) -> None:
    if args.plot:
        _check_picture(args.plot)
    system = _load(args.system).replace(**dict(args.set))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        orbits = resonant_orbits(cast(PerturbedHamiltonian, system), args.m, args.n, args.near)
    notes = [str(note.message) for note in caught if note.category is ConvergenceWarning]
    if args.json:
        params = {name: value.tolist() for name, value in system.params.items()}
        found = {"m": args.m, "n": args.n, "params": params, "period": float(system.period)}
        print(json.dumps({**found, "orbits": [*map(_record, orbits)], "warnings": notes}, indent=2))
    else:
        print(_table(system, args.m, args.n, orbits))
        if not orbits and not notes:
            print("Melnikov's function has no simple zero. Usually the damping is too strong.")
    for note in notes:
        print(f"jaxpend: warning: {note}", file=sys.stderr)
    if args.plot:
        title = f"Resonance {args.m}:{args.n}, eps = {system.params['eps']:g}, at t0 = 0"
        _draw(system, orbits, title, args.plot)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. Bad input ends it with one line on standard error and the status 2."""
    parser = _parser()
    args = parser.parse_args(argv)
    try:
        with turned_off() if args.no_cache else contextlib.nullcontext():
            _orbits(args)
    except (ValueError, TypeError, OSError) as error:
        parser.error(str(error))
    except Exception as error:
        if args.system in systems.__all__:
            raise
        parser.error(f"{args.system} failed with {type(error).__name__}: {error}")
    return 0
