"""Whether the memory and the disk have room for a sweep."""

import math
import os
import shutil
from pathlib import Path

from .._core.limits import require_memory
from .folder import nearest_folder
from .grid import Grid
from .results import Outputs


def bytes_per_point(outputs: Outputs) -> list[int]:
    return [a.size * a.dtype.itemsize for a in outputs.values()]


def require_room_for_chunk(grid: Grid, outputs: Outputs) -> None:
    """The parameters and results of a chunk are held by JAX, by NumPy and by the writer."""
    floats = 3 * grid.points_per_chunk * (len(grid.axes) + sum(bytes_per_point(outputs)) / 8)
    what = f"A chunk of {grid.points_per_chunk:.6g} points"
    require_memory(floats, what, "Pass a smaller chunk=, or leave it out")


def _file_system(folder: Path) -> tuple[int, float]:
    """The bytes that even the smallest file takes, and how many more files there may be."""
    if not hasattr(os, "statvfs"):
        return 4096, math.inf
    found = os.statvfs(folder)
    # A network file system may give the size of its transfers, which says nothing about files.
    return min(found.f_frsize or 4096, 4096), found.f_favail if found.f_files else math.inf


def require_disk(path: Path, grid: Grid, outputs: Outputs, finished: int = 0) -> None:
    """For the chunks that are not finished, without compression, which cannot be foreseen."""
    folder, chunks = nearest_folder(path), max(math.prod(grid.layout) - finished, 0)
    block, free_files = _file_system(folder)
    sizes = [8, *(grid.points_per_chunk * size for size in bytes_per_point(outputs))]
    needed = chunks * sum(block * math.ceil(size / block) for size in sizes)
    files, free = chunks * len(sizes), shutil.disk_usage(folder).free
    if needed > free or files > free_files:
        room = f" and room for {free_files:.3g} files" if files > free_files else ""
        chunk = "" if finished else ", fewer results or a larger chunk="
        raise ValueError(
            f"The store would need {needed / 2**30:.3g} GiB more, in {files:.3g} files, and the "
            f"disk of {folder} has {free / 2**30:.3g} GiB free{room}. "
            f"Free some space, or use another disk, a coarser grid{chunk}."
        )
