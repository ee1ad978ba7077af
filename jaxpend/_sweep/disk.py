"""Check that the file system can hold a store: the names of its arrays, and their size."""

import math
import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path

from .folder import SCRATCH
from .grid import Grid, bytes_per_point
from .results import Outputs

_RESERVED = ("progress", "zarr.json")
_BLOCK = 4096  # The bytes that even the smallest file takes on common file systems.


def _nearest_folder(path: Path) -> Path:
    """`path` or its closest parent that exists."""
    return next(folder for folder in (path, *path.parents) if folder.is_dir())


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
    with tempfile.TemporaryDirectory(prefix=SCRATCH, dir=_nearest_folder(path)) as trial:
        for name in _RESERVED:
            Path(trial, name).mkdir()
        for name in names:
            if obstacle := _obstacle(name, Path(trial)):
                raise ValueError(
                    f"{name!r} cannot be saved in a store: {obstacle}. "
                    "Rename it, or sweep without store=."
                )


def require_disk(path: Path, grid: Grid, outputs: Outputs, finished: int = 0) -> None:
    """Raise unless the disk holds the unfinished chunks. Compression cannot be foreseen."""
    folder, chunks = _nearest_folder(path), max(math.prod(grid.layout) - finished, 0)
    # A chunk has a file for its checksum of 8 bytes, and one for each result.
    sizes = [8, *(grid.points_per_chunk * size for size in bytes_per_point(outputs))]
    needed = chunks * sum(_BLOCK * math.ceil(size / _BLOCK) for size in sizes)
    files, free = chunks * len(sizes), shutil.disk_usage(folder).free
    if needed > free:
        chunk = "" if finished else ", fewer results or a larger chunk="
        raise ValueError(
            f"The store would need {needed / 2**30:.3g} GiB more, in {files:.3g} files, and the "
            f"disk of {folder} has {free / 2**30:.3g} GiB free. "
            f"Free some space, or use another disk, a coarser grid{chunk}."
        )
