"""Whether the memory and the disk have room for a sweep."""

import math
import shutil
from pathlib import Path

from .._core.limits import require_memory
from .folder import nearest_folder
from .grid import Grid
from .results import Outputs

_BLOCK = 4096  # The bytes that even the smallest file takes on common file systems.


def bytes_per_point(outputs: Outputs) -> list[int]:
    return [a.size * a.dtype.itemsize for a in outputs.values()]


def require_room_for_chunk(grid: Grid, outputs: Outputs) -> None:
    """Raise unless a chunk fits in memory three times: for JAX, for NumPy and for the writer."""
    floats = 3 * grid.points_per_chunk * (len(grid.axes) + sum(bytes_per_point(outputs)) / 8)
    what = f"A chunk of {grid.points_per_chunk:.6g} points"
    require_memory(floats, what, "Pass a smaller chunk=, or leave it out")


def require_disk(path: Path, grid: Grid, outputs: Outputs, finished: int = 0) -> None:
    """Raise unless the disk holds the unfinished chunks. Compression cannot be foreseen."""
    folder, chunks = nearest_folder(path), max(math.prod(grid.layout) - finished, 0)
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
