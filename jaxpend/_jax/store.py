"""The disk cache in which compiled programs are kept from one process to the next.

Loading an entry runs its code, so only a folder that is private to its owner is used. Whatever
else goes wrong with the folder merely costs a compilation.
"""

import contextlib
import hashlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path

import jax

VARIABLE = "JAXPEND_CACHE"
MAX_BYTES = 2**29  # 512 MB. Beyond this, the least recently used programs are deleted.
_OFF = ("0", "off", "false", "no")
_SUFFIXES = (".program", ".partial")

_chosen: Path | None = None
_off: list[bool] = []


def _default() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxpend"


def use_cache(directory: str | os.PathLike | None = None) -> None:
    """Turn on JAX's persistent cache too, for sweeps and for your own `jit`.

    jaxpend keeps its own programs without this call, unless `JAXPEND_CACHE` is `off`.

    Args:
        directory: The folder for both caches. By default JAX's is where JAX is configured to have
            it, or else in `~/.cache/jaxpend`.
    """
    global _chosen
    _chosen = Path(directory).absolute() if directory else _chosen
    configured = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    jax.config.update("jax_compilation_cache_dir", str(directory or configured or _default()))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def is_off(variable: str) -> bool:
    """Whether this environment variable turns something off."""
    return os.environ.get(variable, "").strip().lower() in _OFF


def is_on() -> bool:
    return not _off and not is_off(VARIABLE) and hasattr(os, "geteuid")


@contextlib.contextmanager
def turned_off() -> Iterator[None]:
    _off.append(True)
    try:
        yield
    finally:
        _off.pop()


def _require_private(descriptor: int) -> None:
    status = os.fstat(descriptor)
    if status.st_uid != os.geteuid() or status.st_mode & 0o077:  # Any right of group or others.
        raise PermissionError("It is not private.")


@contextlib.contextmanager
def _folder() -> Iterator[int]:
    """Open the cache folder as a descriptor, so that nobody can swap it after the privacy check."""
    path = (_chosen or _default()) / "programs"
    path.mkdir(0o700, parents=True, exist_ok=True)
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        _require_private(descriptor)
        yield descriptor
    finally:
        os.close(descriptor)


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def read(key: str) -> bytes | None:
    """The bytes stored under `key`, or `None` if they are missing or fail their checksum."""
    with contextlib.suppress(OSError, RuntimeError), _folder() as folder:
        with open(os.open(f"{key}.program", os.O_RDONLY, dir_fd=folder), "rb") as file:
            _require_private(file.fileno())
            checksum, content = file.read(32), file.read()  # SHA-256 has 32 bytes.
            with contextlib.suppress(OSError):
                os.utime(file.fileno())
        if checksum == _checksum(key, content):
            return content
    return None


def write(key: str, content: bytes) -> None:
    """Store `content` under `key` atomically, and trim the cache. Disk errors are ignored."""
    partial, flags = f"{secrets.token_hex(8)}.partial", os.O_WRONLY | os.O_CREAT | os.O_EXCL
    with contextlib.suppress(OSError, RuntimeError), _folder() as folder:
        try:
            with open(os.open(partial, flags, 0o600, dir_fd=folder), "wb") as file:
                file.write(_checksum(key, content) + content)
            os.replace(partial, f"{key}.program", src_dir_fd=folder, dst_dir_fd=folder)
        except BaseException:
            os.unlink(partial, dir_fd=folder)
            raise
        _trim(folder)


def _trim(folder: int) -> None:
    """Delete the least recently used entries until the cache fits into `MAX_BYTES`."""
    entries, total = [], 0
    for name in os.listdir(folder):
        with contextlib.suppress(FileNotFoundError):  # Another process may be trimming too.
            if name.endswith(_SUFFIXES):
                entries.append((os.stat(name, dir_fd=folder), name))
    for status, name in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
        if (total := total + status.st_size) > MAX_BYTES:
            with contextlib.suppress(FileNotFoundError):
                os.unlink(name, dir_fd=folder)
