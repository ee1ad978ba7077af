"""The metadata files of a store, which are checked before Zarr trusts them."""

import json
from pathlib import Path

from .folder import CHECKSUMS, Folder
from .identity import FORMAT, Attributes

_ESSENTIAL = ("zarr_format", "shape", "chunks", "dtype", "_ARRAY_DIMENSIONS")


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
