"""Where a sweep's chunks go: memory, or a Zarr store that outlives the process."""

import json
import os
import shutil
import tempfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from .._core.optional import require_extra
from .grid import Grid

FORMAT = 1
Chunk = dict[str, np.ndarray]


class Memory:
    def __init__(self, grid: Grid, outputs: dict[str, Any], attrs: dict[str, Any]) -> None:
        self.grid, self._attrs = grid, attrs
        self._arrays = {
            name: np.empty(grid.shape + a.shape, a.dtype) for name, a in outputs.items()
        }

    def read(self, index: int) -> Chunk | None:
        return None

    def write(self, index: int, chunk: Chunk) -> None:
        for name, values in chunk.items():
            self._arrays[name][self.grid.region(index)] = values

    def dataset(self) -> Any:
        rank = len(self.grid.shape)
        variables = {k: (self.grid.dims(k, a.ndim - rank), a) for k, a in self._arrays.items()}
        return require_extra("xarray").Dataset(variables, self.grid.axes, self._attrs)


def _checksum(chunk: Chunk) -> int:
    """Never zero, which marks a chunk that is not finished. All NaNs count as one."""
    total = 0
    for _, values in sorted(chunk.items()):
        total = zlib.crc32(np.where(values != values, np.nan, values).tobytes(), total)
    return total + 1


class Store:
    """A Zarr group that xarray opens. A chunk is finished once its checksum is there and right."""

    def __init__(
        self, path: Any, grid: Grid, outputs: dict[str, Any], attrs: dict[str, Any]
    ) -> None:
        zarr, self._path = require_extra("zarr"), Path(path).expanduser()
        layout = {name: [str(a.dtype), *a.shape] for name, a in outputs.items()}
        attrs = {**attrs, "jaxpend_format": FORMAT, "grid": json.dumps(list(grid.axes))}
        attrs["outputs"] = json.dumps(layout, sort_keys=True)
        if self._path.exists() and (self._path.is_file() or any(self._path.iterdir())):
            self._check(grid, attrs)
        else:
            self._create(grid, outputs, attrs)
        group = zarr.open_group(self._path, mode="r+")
        self._arrays = {name: group[name] for name in outputs}
        self._checksums = group["progress/checksums"]
        self.grid = Grid(grid.axes, next(iter(self._arrays.values())).chunks[: len(grid.shape)])

    def _create(self, grid: Grid, outputs: dict[str, Any], attrs: dict[str, Any]) -> None:
        """Beside its place and then moved there, so that it is never seen half made."""
        zarr = require_extra("zarr")
        self._path.parent.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=f".{self._path.name}.", dir=self._path.parent))
        try:
            group = zarr.open_group(scratch / "store", mode="w", zarr_format=2, attributes=attrs)

            def add(name: str, dims: list[str], **options: Any) -> Any:
                return group.create_array(name, attributes={"_ARRAY_DIMENSIONS": dims}, **options)

            for name, values in grid.axes.items():
                add(name, [name], data=values, fill_value=np.nan)
            for name, a in outputs.items():
                fill = np.nan if np.issubdtype(a.dtype, np.inexact) else None
                shapes = dict(
                    shape=grid.shape + a.shape,
                    chunks=grid.block + tuple(max(n, 1) for n in a.shape),
                )
                add(name, grid.dims(name, a.ndim), dtype=a.dtype, fill_value=fill, **shapes)
            add(
                "progress/checksums",
                ["chunk"],
                shape=len(grid),
                chunks=1,
                dtype=np.int64,
                fill_value=0,
            )
            zarr.consolidate_metadata(scratch / "store")
            if self._path.exists():
                self._path.rmdir()
            os.replace(scratch / "store", self._path)
        finally:
            shutil.rmtree(scratch)

    def _check(self, grid: Grid, attrs: dict[str, Any]) -> None:
        def refuse(reason: str) -> ValueError:
            return ValueError(
                f"{self._path} {reason}. It is left untouched: choose another store=."
            )

        try:
            group = require_extra("zarr").open_group(self._path, mode="r")
            found = dict(group.attrs)
            version = found["jaxpend_format"]
        except (OSError, ValueError, KeyError):
            raise refuse("exists, and is not the store of a sweep") from None
        if version != FORMAT:
            raise refuse(f"has format {version}, and this jaxpend writes format {FORMAT}")
        for key in sorted({*attrs, *(key for key in found if key.startswith("param_"))}):
            if found.get(key) != attrs.get(key):
                what = key.replace("param_", "parameter ", 1)
                raise refuse(f"holds a sweep with {what} = {found.get(key)}, not {attrs.get(key)}")
        for name, values in grid.axes.items():
            if not np.array_equal(group[name][:], values):
                raise refuse(f"holds a sweep over another grid, with other values of {name}")

    def read(self, index: int) -> Chunk | None:
        """A chunk, if it was finished and is intact."""
        try:
            if not (expected := self._checksums[index]):
                return None
            chunk = {name: array[self.grid.region(index)] for name, array in self._arrays.items()}
        except (RuntimeError, ValueError):  # A file that was cut short does not decode.
            return None
        return chunk if _checksum(chunk) == expected else None

    def write(self, index: int, chunk: Chunk) -> None:
        for name, values in chunk.items():
            self._arrays[name][self.grid.region(index)] = values
        self._checksums[index] = _checksum(chunk)

    def dataset(self) -> Any:
        return require_extra("xarray").open_zarr(self._path)
