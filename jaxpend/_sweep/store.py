"""Where the chunks of a sweep go: to a Zarr store that outlives the process, or to memory."""

import functools
import json
import os
import zlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.optional import require_extra
from .disk import require_disk, require_storable
from .folder import CHECKSUMS, Folder
from .grid import Grid
from .identity import FORMAT, Attributes, require_same_call
from .results import Chunk, Outputs

if TYPE_CHECKING:
    from xarray import Dataset

_ESSENTIAL = ("zarr_format", "shape", "chunks", "dtype", "_ARRAY_DIMENSIONS")
_ZSTD = {"id": "zstd", "level": 1}  # The default, Blosc, reads past the end of a truncated file.
_UNDECODABLE = (RuntimeError, ValueError)  # What reading a file that was cut short raises.


def _load(file: Path) -> Attributes | None:
    try:
        content = json.loads(file.read_bytes())
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
        return None
    return content if isinstance(content, dict) else None


def damaged(folder: Folder, name: str) -> ValueError:
    mend = "rebuild it with zarr.consolidate_metadata" if name == ".zmetadata" else "restore it"
    return folder.refusal(f"is damaged: {name} is missing or unreadable", f", or {mend}")


def checked_attributes(folder: Folder) -> Attributes:
    """The attributes of a store. Raise unless all its metadata is intact."""
    found = _load(folder.path / ".zattrs") or {}
    if "jaxpend_format" not in found:
        if (folder.path / CHECKSUMS).is_dir():
            raise damaged(folder, ".zattrs")
        raise folder.refusal("exists, and is not the store of a sweep")
    if (version := found["jaxpend_format"]) != FORMAT:
        raise folder.refusal(f"has format {version}, and this jaxpend writes format {FORMAT}")
    copies = (_load(folder.path / ".zmetadata") or {}).get("metadata")
    if not isinstance(copies, dict) or f"{CHECKSUMS}/.zarray" not in copies:
        raise damaged(folder, ".zmetadata")
    for name, copy in copies.items():
        own = _load(folder.path / name)
        if not isinstance(copy, dict):
            raise damaged(folder, ".zmetadata")
        if own is None or any(own.get(key) != copy.get(key) for key in _ESSENTIAL):
            raise damaged(folder, name)
    return found


def _checksum(chunk: Chunk) -> int:
    """The CRC-32 of a chunk plus 1, as 0 marks an unfinished one. All NaNs count as the same."""
    total = 0
    for _, values in sorted(chunk.items()):
        total = zlib.crc32(np.where(values != values, np.nan, values).tobytes(), total)
    return total + 1


def _build(grid: Grid, outputs: Outputs, attrs: Attributes, path: Path) -> None:
    zarr = require_extra("zarr")
    group = zarr.open_group(path, mode="w", zarr_format=2, attributes=attrs)

    def add(name: str, dims: list[str], **options: Any) -> None:
        labels = {"_ARRAY_DIMENSIONS": dims}
        return group.create_array(name, attributes=labels, compressors=_ZSTD, **options)

    for name, values in grid.axes.items():
        add(name, [name], data=values, fill_value=np.nan)
    for name, a in outputs.items():
        fill = np.nan if np.issubdtype(a.dtype, np.inexact) else None
        shape, chunks = grid.shape + a.shape, grid.block + tuple(n or 1 for n in a.shape)
        dims = grid.dims(name, a.ndim)
        add(name, dims, shape=shape, chunks=chunks, dtype=a.dtype, fill_value=fill)
    add(CHECKSUMS, ["chunk"], shape=len(grid), chunks=1, dtype=int, fill_value=0)
    zarr.consolidate_metadata(path)


class Store:
    """A Zarr group that xarray opens. A chunk is finished once its checksum is there and right.

    Opening an existing store writes nothing, and refuses one of another grid or other numbers.

    Attributes:
        found: The attributes with which the store was begun.
    """

    def __init__(self, folder: Folder, grid: Grid, outputs: Outputs, attrs: Attributes) -> None:
        self._folder, self.refusal = folder, folder.refusal
        if folder.is_vacant():
            require_disk(folder.path, grid, outputs)
            require_storable([*grid.axes, *outputs], folder.path)
            folder.create(functools.partial(_build, grid, outputs, attrs))
        self.found = checked_attributes(folder)
        require_same_call(folder, self.found, attrs)
        try:
            group = require_extra("zarr").open_group(folder.path, mode="r+")
            self._axes = {name: group[name] for name in grid.axes}
            self._arrays = {name: group[name] for name in outputs}
            self._checksums = group[CHECKSUMS]
        except (KeyError, TypeError, ValueError) as error:
            raise damaged(folder, ".zmetadata") from error
        self.grid = Grid(grid.axes, next(iter(self._arrays.values())).chunks[: len(grid.shape)])
        self._damaged_axes = [name for name in grid.axes if not self._has_axis(name, attrs["axes"])]
        require_disk(folder.path, self.grid, outputs, len(self.finished()))

    def _has_axis(self, name: str, digest: str) -> bool:
        """Whether a stored axis is intact. Raise if not, unless `digest` proves what it was."""
        try:
            values = self._axes[name][:]
        except _UNDECODABLE:
            values = np.array(np.nan)
        if np.array_equal(values, self.grid.axes[name]):
            return True
        if self.found.get("axes") == digest:
            return False
        if np.isfinite(values).all():
            raise self.refusal(f"holds a sweep over another grid, with other values of {name}")
        raise self.refusal(
            f"is damaged: the values of {name} are unreadable, and nothing shows that they were "
            "those of this grid",
            f", or restore the folder {name} from a new store of the same grid",
        )

    def repair_axes(self) -> None:
        """Write each damaged axis again."""
        for name in self._damaged_axes:
            self.reserve()
            for file in (self._folder.path / self._axes[name].path).glob("[0-9]*"):
                file.unlink()
            self._axes[name][:] = self.grid.axes[name]

    def finished(self) -> list[int]:
        """The chunks that have a checksum, right or not."""
        names = os.listdir(self._folder.path / CHECKSUMS)
        return sorted(i for i in map(int, filter(str.isdecimal, names)) if i < len(self.grid))

    def read(self, index: int) -> Chunk | None:
        """A chunk, if it was finished and is intact."""
        try:
            if not (expected := self._checksums[index]):
                return None
            chunk = {name: array[self.grid.region(index)] for name, array in self._arrays.items()}
        except _UNDECODABLE:
            return None
        return chunk if _checksum(chunk) == expected else None

    def reserve(self) -> None:
        """Keep other writers out, from before the first computation of something to write."""
        self._folder.lock()

    def write(self, index: int, chunk: Chunk) -> None:
        """Save chunk `index`, and last of all the checksum that marks it as finished."""
        corner = [str(i) for i in np.unravel_index(index, self.grid.layout)]
        for name, values in chunk.items():
            # Zarr may read a file before it replaces it, which fails if that was cut short.
            file = ".".join(corner + ["0"] * (values.ndim - len(corner)))
            (self._folder.path / name / file).unlink(missing_ok=True)
            self._arrays[name][self.grid.region(index)] = values
        self._checksums[index] = _checksum(chunk)

    def dataset(self, lazy: bool) -> "Dataset":
        open_zarr, path = require_extra("xarray").open_zarr, self._folder.path
        result = open_zarr(path) if lazy else open_zarr(path, chunks=None).load()
        # An axis such as "k/m" lies in a subgroup, where xarray does not look.
        return result.assign_coords({k: v for k, v in self.grid.axes.items() if k not in result})


class Memory:
    """The results as NumPy arrays, with the methods of a `Store`."""

    def __init__(self, grid: Grid, outputs: Outputs, attrs: Attributes) -> None:
        self.grid, self._attrs = grid, attrs
        self._arrays = {
            name: np.empty(grid.shape + a.shape, a.dtype) for name, a in outputs.items()
        }

    def read(self, index: int) -> Chunk | None:
        return None

    def reserve(self) -> None:
        """Do nothing, as there is no other writer to keep out."""

    def write(self, index: int, chunk: Chunk) -> None:
        for name, values in chunk.items():
            self._arrays[name][self.grid.region(index)] = values

    def dataset(self, lazy: bool) -> "Dataset":
        rank = len(self.grid.shape)
        variables = {k: (self.grid.dims(k, a.ndim - rank), a) for k, a in self._arrays.items()}
        return require_extra("xarray").Dataset(variables, self.grid.axes, self._attrs)
