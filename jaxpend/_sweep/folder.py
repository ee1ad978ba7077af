"""The folder of a store: its creation, and the lock of its one writer."""

import errno
import os
import shutil
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from .._core.optional import require_extra

if TYPE_CHECKING:
    from locket import _Locker

CHECKSUMS = "progress/checksums"
SCRATCH = ".jaxpend-"  # The prefix of folders that are not yet part of a store.
_LOCK = f"{CHECKSUMS}/.lock"  # Inside an array, where Zarr does not look for members.
_BUILDING, _BUILT = f"{SCRATCH}building", f"{SCRATCH}built"
_ROOT_FILES = [".zattrs", ".zmetadata", ".zgroup"]


class Folder:
    """The folder in which a store is, or is to be."""

    def __init__(self, store: str | os.PathLike) -> None:
        if not isinstance(store, str | os.PathLike):
            raise TypeError(f'store must be a path such as "sweep.zarr", got {store!r}.')
        if "://" in str(store):
            raise ValueError(f"store must be a path on this machine, got the URL {store!r}.")
        self.path = Path(store).expanduser().resolve()
        self._lock: _Locker | None = None
        self._may_write = False

    def refusal(self, reason: str, remedy: str = "") -> ValueError:
        """The error for a store that cannot be used. `reason` follows its path as a sentence."""
        return ValueError(
            f"{self.path} {reason}. It is left untouched: choose another store={remedy}."
        )

    def lock(self) -> None:
        """Become the one writer. The operating system frees the lock of a process that dies."""
        if self._may_write:
            return
        locket = require_extra("locket")
        lock = locket.lock_file(str(self.path / _LOCK), timeout=0)
        try:
            lock.acquire()
            self._lock = lock
        except locket.LockError:
            remedy = ", or call again when that one has ended"
            raise self.refusal("is being written by another sweep", remedy) from None
        except OSError as error:
            if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
                raise
            message = f"The file system of {self.path} has no locks. Run one sweep at a time on it."
            warnings.warn(message, stacklevel=2)
        self._may_write = True

    def unlock(self) -> None:
        if self._lock is not None:
            self._lock.release()
        self._lock, self._may_write = None, False

    def is_vacant(self) -> bool:
        """Whether the folder holds nothing, except perhaps the beginnings of a store."""
        if not self.path.is_dir():
            return not self.path.exists()
        names = os.listdir(self.path)
        if _BUILT in names:
            return ".zgroup" not in names
        if any(name != "progress" and not name.startswith(SCRATCH) for name in names):
            return False
        progress = self.path / "progress"
        inside = {entry.relative_to(self.path).as_posix() for entry in progress.rglob("*")}
        return not progress.is_file() and inside <= {CHECKSUMS, _LOCK}

    def create(self, build: Callable[[Path], None]) -> None:
        """Leave a whole store here: the one that `build` makes, unless another came first.

        The folder itself is never replaced, as it may be a working directory or a mount point.
        """
        (self.path / CHECKSUMS).mkdir(parents=True, exist_ok=True)
        self.lock()
        if not self.is_vacant():
            return
        building, built = self.path / _BUILDING, self.path / _BUILT
        if not built.exists():  # Otherwise a process died while it moved in, and this one goes on.
            shutil.rmtree(building, ignore_errors=True)
            build(building)
            building.rename(built)
        _move_in(built, self.path)


def _move_in(source: Path, target: Path) -> None:
    """Move a store into `target`, its metadata last, so no reader takes a part for the whole."""
    names = os.listdir(source)
    for name in sorted(names, key=lambda n: _ROOT_FILES.index(n) if n in _ROOT_FILES else -1):
        if (target / name).is_dir():
            _move_in(source / name, target / name)
        else:
            os.replace(source / name, target / name)
    source.rmdir()
