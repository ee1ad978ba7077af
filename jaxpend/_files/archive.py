"""Write named arrays to an `.npz` file atomically, and read them back without trusting the file."""

import contextlib
import errno
import io
import math
import os
import secrets
import shutil
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy

# A file that claims to unpack to more than this multiple of its size is refused, before it can fill
# the memory. jaxpend compresses nothing, so this is a margin for a file that a user has repacked.
_MAX_INFLATION = 200
_HEADERS = {(1, 0): npy.read_array_header_1_0, (2, 0): npy.read_array_header_2_0}


class Refusal(ValueError):
    """The reason why a file cannot be loaded, as a sentence that calls the file "it"."""


def damaged(detail: str) -> Refusal:
    return Refusal(f"it is damaged ({detail}). Restore it from a copy, or compute it again")


def write_archive(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    """Write `arrays` atomically: `path` ends up with either its old content or all of the new."""
    target = Path(os.path.realpath(path))  # A link stays a link.
    if target.exists() and not target.is_file():
        raise ValueError(f"{path} is a folder or a device. Give the name of a file.")
    if target.exists() and not os.access(target, os.W_OK):  # A rename ignores the permission.
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(path))
    partial = target.with_name(f".jaxpend-{secrets.token_hex(8)}.partial")
    try:
        with open(partial, "xb") as file:
            if target.exists():
                with contextlib.suppress(OSError):  # Some file systems have no modes.
                    shutil.copymode(target, partial)
            _write(file, arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    except BaseException as error:
        with contextlib.suppress(OSError):
            partial.unlink()
        if isinstance(error, OSError) and error.errno:
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise


def _write(file: BinaryIO, arrays: Mapping[str, np.ndarray]) -> None:
    """Write as `numpy.savez` does, but without the date, so that equal results give equal files."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            content = io.BytesIO()
            npy.write_array(content, array, allow_pickle=False)
            archive.writestr(zipfile.ZipInfo(f"{name}.npy"), content.getvalue())


def read_archive(path: Path) -> dict[str, np.ndarray]:
    """The arrays of an `.npz` file, by name.

    Unlike `numpy.load`, this takes memory only for bytes that are there, whatever the headers say.
    """
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise Refusal("it is not an .npz file, or its start is damaged")
        try:
            return _read(file, os.fstat(file.fileno()).st_size)
        except (Refusal, MemoryError):
            raise
        except Exception as error:  # Damage makes zipfile and NumPy raise a dozen kinds.
            raise damaged(str(error) or type(error).__name__) from None


def _read(file: BinaryIO, size: int) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        packed, whole = sum(m.compress_size for m in members), sum(m.file_size for m in members)
        if packed > size or whole > _MAX_INFLATION * size:
            raise damaged(f"it has {size} bytes and claims to hold {max(packed, whole)}")
        return {m.filename.removesuffix(".npy"): _array(archive, m) for m in members}


def _array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise damaged(f"{member.filename} is packed in an unknown way")
    with archive.open(member) as stream:
        content = stream.read(member.file_size)  # At its end the checksum is verified.
    header = io.BytesIO(content)
    with warnings.catch_warnings(action="ignore"):
        shape, is_fortran, dtype = _HEADERS[npy.read_magic(header)](header)
    if dtype.hasobject:
        raise Refusal("it holds pickled objects, which jaxpend neither writes nor reads")
    if not dtype.itemsize or math.prod(shape) * dtype.itemsize != len(content) - header.tell():
        raise damaged(f"{member.filename} does not hold an array of shape {shape}")
    flat = np.frombuffer(content, dtype, offset=header.tell())
    return flat.reshape(shape, order="F" if is_fortran else "C")
