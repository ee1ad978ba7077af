"""Check that the names of parameters and results can name variables, and folders in a store."""

import tempfile
from collections.abc import Iterable
from pathlib import Path

from .folder import SCRATCH, nearest_folder
from .grid import Grid
from .results import FAILED, Outputs

_RESERVED = ("progress", "zarr.json")


def require_distinct(grid: Grid, outputs: Outputs) -> None:
    """Raise if a result has the name of a dimension."""
    dimensions = {dim for name, a in outputs.items() for dim in grid.dims(name, a.ndim)}
    for name in sorted(outputs.keys() & dimensions):
        if name in grid.axes and name in (FAILED, "value"):
            raise ValueError(
                f"The parameter {name!r} has the name of a variable of the result. Rename it."
            )
        raise ValueError(
            f"The function returns {name!r}. Rename it: the dimensions of the result "
            f"({', '.join(sorted(dimensions))}) are taken."
        )


def _obstacle(name: str, trial: Path) -> str | None:
    """Why no array can have this `name`, or `None`. A trial folder tests the file system."""
    if not name or name.startswith(".") or "/" in name or "\\" in name:
        return "a name there cannot be empty, begin with a dot, or hold a slash or a backslash"
    if name in _RESERVED:
        return "the store uses that name itself"
    try:
        (trial / name).mkdir()
    except FileExistsError:
        return "this file system takes it for another name in the store, as if case did not count"
    except (OSError, ValueError) as error:
        return f"this file system allows no such folder ({getattr(error, 'strerror', error)})"
    return None


def require_storable(names: Iterable[str], path: Path) -> None:
    """Raise unless each name can be that of a folder at `path`, as an array of a store is."""
    with tempfile.TemporaryDirectory(prefix=SCRATCH, dir=nearest_folder(path)) as trial:
        for name in _RESERVED:
            Path(trial, name).mkdir()
        for name in names:
            if obstacle := _obstacle(name, Path(trial)):
                raise ValueError(
                    f"{name!r} cannot be saved in a store: {obstacle}. "
                    "Rename it, or sweep without store=."
                )
