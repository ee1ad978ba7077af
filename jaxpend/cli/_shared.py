"""What the commands share: the user's system, the files to write, and the warnings."""

import argparse
import contextlib
import runpy
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from .. import systems
from .._core.status import ConvergenceWarning
from .._core.system import System
from .._orbits.orbit import Orbit

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected NAME=NUMBER, such as eps=0.2, got {text!r}"
        ) from None


def add_shared_options(add: Callable, picture: str) -> None:
    add(
        "--set",
        type=_assignment,
        action="append",
        default=[],
        metavar="NAME=NUMBER",
        help="set a parameter; may be repeated",
    )
    add("--json", action="store_true", help="print JSON in place of the table")
    add("--plot", type=Path, metavar="OUT.png", help=f"draw {picture}")
    add("--no-cache", action="store_true", help="do not keep compiled programs on disk")


def _load(spec: str) -> System:
    """Return the system that `--system` names: a built-in one, or `FILE.py:NAME`.

    In a file, NAME is a system or a function that returns one.
    """
    if spec in systems.__all__:
        return getattr(systems, spec)()
    file, _, name = spec.rpartition(":")
    if not file or not name:
        known = ", ".join(systems.__all__)
        raise ValueError(f"--system must be FILE.py:NAME or one of {known}, got {spec!r}.")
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


def system_of(args: argparse.Namespace) -> System:
    return _load(args.system).replace(**dict(args.set))


def check_output(path: Path, option: str) -> None:
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"{option} must be a file in a folder that exists, got {str(path)!r}.")


def check_picture(path: Path) -> None:
    if path.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg"):
        raise ValueError(f"--plot must end in .png, .pdf, .svg or .jpg, got {str(path)!r}.")
    check_output(path, "--plot")


@contextlib.contextmanager
def picture(path: Path) -> Iterator["Axes"]:
    """Yield new axes, and save their figure to `path` afterward."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 5.2), layout="constrained")
    yield figure.subplots()
    figure.savefig(path, dpi=150)


@contextlib.contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Catch warnings. After the block, the yielded list holds each `ConvergenceWarning`'s text."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        yield notes
    notes += [str(note.message) for note in caught if note.category is ConvergenceWarning]


def print_warnings(notes: list[str]) -> None:
    for note in notes:
        print(f"jaxpend: warning: {note}", file=sys.stderr)


def record(orbit: Orbit) -> dict[str, object]:
    """Return the JSON entry for an orbit."""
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
