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
_ZSTD = {"id": "zstd", "level": 1}  # The default, Blosc, reads past the end of a truncated file.
Chunk = dict[str, np.ndarray]


class Memory:
    """The result as NumPy arrays."""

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

    def dataset(self, lazy: bool) -> Any:
        rank = len(self.grid.shape)
        variables = {k: (self.grid.dims(k, a.ndim - rank), a) for k, a in self._arrays.items()}
        return require_extra("xarray").Dataset(variables, self.grid.axes, self._attrs)


def _checksum(chunk: Chunk) -> int:
    """Never zero, which marks a chunk that is not finished. All NaNs count as one."""
    total = 0
    for _, values in sorted(chunk.items()):
        total = zlib.crc32(np.where(values != values, np.nan, values).tobytes(), total)
    return total + 1


def _as_path(store: Any) -> Path:
    if not isinstance(store, str | os.PathLike):
        raise TypeError(f'store must be a path such as "sweep.zarr", got {store!r}.')
    if "://" in str(store):
        raise ValueError(f"store must be a path on this machine, got the URL {store!r}.")
    return Path(store).expanduser().resolve()


def _is_number(attribute: str) -> bool:
    return attribute.startswith("param_") or attribute in ("period", "jumps")


class Store:
    """A Zarr group that xarray opens. A chunk is finished once its checksum is there and right."""

    def __init__(
        self,
        path: Any,
        grid: Grid,
        outputs: dict[str, Any],
        attrs: dict[str, Any],
        check_function: bool,
    ) -> None:
        zarr, self._path = require_extra("zarr"), _as_path(path)
        layout = {name: [str(a.dtype), *a.shape] for name, a in outputs.items()}
        attrs = {**attrs, "jaxpend_format": FORMAT, "grid": json.dumps(list(grid.axes))}
        attrs["outputs"] = json.dumps(layout, sort_keys=True)
        if self._path.exists() and (self._path.is_file() or any(self._path.iterdir())):
            self._check(grid, attrs, check_function)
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
                labels = {"_ARRAY_DIMENSIONS": dims}
                return group.create_array(name, attributes=labels, compressors=_ZSTD, **options)

            for name, values in grid.axes.items():
                add(name, [name], data=values, fill_value=np.nan)
            for name, a in outputs.items():
                fill = np.nan if np.issubdtype(a.dtype, np.inexact) else None
                shape, chunks = grid.shape + a.shape, grid.block + tuple(n or 1 for n in a.shape)
                dims = grid.dims(name, a.ndim)
                add(name, dims, shape=shape, chunks=chunks, dtype=a.dtype, fill_value=fill)
            add("progress/checksums", ["chunk"], shape=len(grid), chunks=1, dtype=int, fill_value=0)
            zarr.consolidate_metadata(scratch / "store")
            if self._path.exists():
                self._path.rmdir()
            os.replace(scratch / "store", self._path)
        finally:
            shutil.rmtree(scratch)

    def _check(self, grid: Grid, attrs: dict[str, Any], check_function: bool) -> None:
        def refuse(reason: str, remedy: str = "") -> ValueError:
            return ValueError(
                f"{self._path} {reason}. It is left untouched: choose another store={remedy}."
            )

        try:
            group = require_extra("zarr").open_group(self._path, mode="r")
            found = dict(group.attrs)
            version = found["jaxpend_format"]
        except (OSError, ValueError, KeyError):
            raise refuse("exists, and is not the store of a sweep") from None
        if version != FORMAT:
            raise refuse(f"has format {version}, and this jaxpend writes format {FORMAT}")
        for key in sorted({*attrs, *filter(_is_number, found)} - {"fingerprint"}):
            if found.get(key) != attrs.get(key):
                what = key.replace("param_", "parameter ", 1)
                raise refuse(f"holds a sweep with {what} = {found.get(key)}, not {attrs.get(key)}")
        for name, values in grid.axes.items():
            if not np.array_equal(group[name][:], values):
                raise refuse(f"holds a sweep over another grid, with other values of {name}")
        if check_function and found.get("fingerprint") != attrs["fingerprint"]:
            raise refuse(
                "holds a sweep of another function, or of a system with other equations",
                ", or pass check_function=False if only the version of JAX or jaxpend has changed",
            )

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
        corner = [str(i) for i in np.unravel_index(index, self.grid.layout)]
        for name, values in chunk.items():
            # Zarr may read a file before it replaces it, which fails if that was cut short.
            file = ".".join(corner + ["0"] * (values.ndim - len(corner)))
            (self._path / name / file).unlink(missing_ok=True)
            self._arrays[name][self.grid.region(index)] = values
        self._checksums[index] = _checksum(chunk)

    def dataset(self, lazy: bool) -> Any:
        open_zarr = require_extra("xarray").open_zarr
        return open_zarr(self._path) if lazy else open_zarr(self._path, chunks=None).load()
