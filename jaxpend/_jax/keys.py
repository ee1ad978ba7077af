"""The key of a compiled program, which holds all that the program depends on.

What cannot be put into it, such as a user's own solver class, makes the program one not to keep.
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
_HARMLESS = ("cache", "log", "traceback")  # Options with these in their names change no program.
_MARKERS = {"unset": jax.tree.structure(eqx.nn.Identity()).node_data()[1][0]}  # type: ignore[attr-defined]


def _source() -> bytes:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(hashlib.sha256(path.read_bytes()).digest())
    return digest.digest()


# It is read at once, because the files may change while this process runs.
_SOURCE = _source() if __file__.endswith(".py") and os.path.isfile(__file__) else None


def _processor() -> list:
    """An executable holds this processor's instructions, and cluster nodes share a home folder."""
    features = importlib.import_module("numpy._core._multiarray_umath").__cpu_features__
    found = [platform.system(), platform.machine(), platform.libc_ver(), features]
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        first = iter(lines.readline, "\n")
        names = ("flags", "Features", "model", "cpu family", "CPU part")
        found += [line for line, _ in zip(first, range(100)) if line.startswith(names)]
    return found


@functools.cache
def _software() -> str:
    versions = [importlib.import_module(name).__version__ for name in _LIBRARIES]
    backend = jax.devices()[0].client.platform_version
    return repr([_SOURCE, sys.version, versions, backend, _processor()])


def _options() -> str:
    values = {name: getattr(jax.config, name, value) for name, value in jax.config.values.items()}
    kept = {k: v for k, v in values.items() if not any(word in k for word in _HARMLESS)}
    flags = {k: v for k, v in os.environ.items() if k.startswith(("XLA_", "EQX_"))}
    return repr(sorted((kept | flags).items()))


class _Pickler(pickle.Pickler):
    """It writes a user's function as its fingerprint, and refuses all other code of the user's."""

    def __init__(self, file: io.BytesIO, functions: dict[str, object]) -> None:
        super().__init__(file)
        self.fast = True  # Equal objects then give equal bytes, whichever of them are identical.
        self._functions = functions

    def persistent_id(self, value: object) -> str | None:
        if value is _MARKERS["unset"]:  # Equinox knows it by its identity.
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
    """For a program that is `described` by its name, its options, and all that is static in a call.

    Attributes:
        text: The key itself, or `None` if there can be none.
    """

    def __init__(self, *described: object) -> None:
        self._functions: dict[str, object] = dict(_MARKERS)
        self.text: str | None = None
        with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError, ValueError):
            whole = self.dumps((described, _software(), _options()))
            self.text = hashlib.sha256(whole).hexdigest() if _SOURCE else None

    def dumps(self, value: object) -> bytes:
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
