"""The command line: `jaxpend orbits` and `jaxpend diagram`."""

import argparse
import contextlib
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from .. import __version__, systems
from .._jax.store import turned_off
from . import _diagram, _orbits

_COMMANDS = {"orbits": _orbits, "diagram": _diagram}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        # The pattern of argparse takes -1e-3 for an option.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxpend: error: {' '.join(message.split())}\n")


def _parser() -> _Parser:
    parser = _Parser(prog="jaxpend", description="Periodic orbits of periodically forced ODEs.")
    parser.add_argument("--version", action="version", version=f"jaxpend {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, command in _COMMANDS.items():
        summary = command.SUMMARY
        command.add_options(
            commands.add_parser(name, help=summary, description=f"Print {summary}.").add_argument
        )
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. Bad input ends it with one line on standard error and the status 2."""
    parser = _parser()
    args = parser.parse_args(argv)
    try:
        with turned_off() if args.no_cache else contextlib.nullcontext():
            _COMMANDS[args.command].run(args)
    except (ValueError, TypeError, OSError, ImportError) as error:
        parser.error(str(error))
    except Exception as error:
        if args.system in systems.__all__:
            raise
        parser.error(f"{args.system} failed with {type(error).__name__}: {error}")
    return 0
