"""The cache key of a compiled program: a hash of all that the program depends on.

A program is not cached if the key cannot cover all of it, as with a user's own solver class.
"""

import contextlib
import functools
import hashlib
import importlib
import io
import os
import pickle
import platform
import sys
import types
from pathlib import Path

import equinox as eqx
import jax

from .fingerprint import Fingerprint

_LIBRARIES = ("jax", "jaxlib", "diffrax", "equinox", "lineax", "optimistix", "numpy")
_KNOWN = {*_LIBRARIES, "jaxpend", "builtins", "collections", "copyreg", "functools"}
_IGNORED_OPTIONS = ("cache", "log", "traceback")  # An option with such a name changes no program.
_MARKERS = {"unset": jax.tree.structure(eqx.nn.Identity()).node_data()[1][0]}  # type: ignore[attr-defined]


def _source() -> bytes:
    """A hash of all of jaxpend's source files."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(hashlib.sha256(path.read_bytes()).digest())
    return digest.digest()


# The source is hashed on import, because the files may change while this process runs.
_SOURCE = _source() if __file__.endswith(".py") and os.path.isfile(__file__) else None


def _processor() -> list:
    """Identify the processor: executables are specific to it, and cluster nodes share a cache."""
    features = importlib.import_module("numpy._core._multiarray_umath").__cpu_features__
    found = [platform.system(), platform.machine(), platform.libc_ver(), features]
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        first = iter(lines.readline, "\n")  # One core's entry: cut at 100 lines, as it may not end.
        names = ("flags", "Features", "model", "cpu family", "CPU part")
        found += [line for line, _ in zip(first, range(100)) if line.startswith(names)]
    return found


@functools.cache
def _software() -> str:
    versions = [importlib.import_module(name).__version__ for name in _LIBRARIES]
    backend = jax.devices("cpu")[0].client.platform_version
    return repr([_SOURCE, sys.version, versions, backend, _processor()])


def _options() -> str:
    """The JAX options and the environment variables that may change a compiled program."""
    values = {name: getattr(jax.config, name, value) for name, value in jax.config.values.items()}
    kept = {k: v for k, v in values.items() if not any(word in k for word in _IGNORED_OPTIONS)}
    flags = {k: v for k, v in os.environ.items() if k.startswith(("XLA_", "EQX_"))}
    return repr(sorted((kept | flags).items()))


class _Pickler(pickle.Pickler):
    """A pickler that writes a user's function as its fingerprint, and refuses other user code."""

    def __init__(self, file: io.BytesIO, functions: dict[str, object]) -> None:
        super().__init__(file)
        self.fast = True  # Equal objects then give equal bytes, whichever of them are identical.
        self._functions = functions

    def persistent_id(self, value: object) -> str | None:
        if value is _MARKERS["unset"]:  # Equinox compares this marker by identity.
            return "unset"
        found = getattr(value, "fingerprint", None)
        if not isinstance(found, Fingerprint):
            return None
        if found.opaque:
            raise pickle.PicklingError("The fingerprint does not see all of it.")
        self._functions[name := f"{type(value).__name__} {found.digest}"] = value
        return name

    def reducer_override(self, value: object) -> types.NotImplementedType:
        code = value if isinstance(value, type | types.FunctionType) else type(value)
        if code.__module__.partition(".")[0] not in _KNOWN:
            raise pickle.PicklingError(f"{code} may differ in another process.")
        return NotImplemented


class Key:
    """The cache key of a program, `described` by its name, options and static arguments.

    Attributes:
        text: The key as a hexadecimal hash, or empty if the program cannot be cached.
    """

    def __init__(self, *described: object) -> None:
        self._functions: dict[str, object] = dict(_MARKERS)
        self.text = ""
        with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError, ValueError):
            whole = self.dumps((described, _software(), _options()))
            self.text = hashlib.sha256(whole).hexdigest() if _SOURCE else ""

    def dumps(self, value: object) -> bytes:
        """Pickle `value`, with each of the user's functions replaced by its fingerprint."""
        file = io.BytesIO()
        _Pickler(file, self._functions).dump(value)
        return file.getvalue()

    def loads(self, content: bytes) -> tuple:
        """The inverse of `dumps`, with the user's functions of this call in their places."""
        functions = self._functions

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, name: str) -> object:
                return functions[name]

        return Unpickler(io.BytesIO(content)).load()
