"""Recognise a Python function that JAX cannot trace, by hashes of its bytecode and its values.

A breadth-first walk visits all that the function refers to: globals, closures, defaults, and in
turn what those refer to. It is not complete: it sees neither into libraries nor into files.

A hash of the function's pickle, such as Dask's `tokenize`, would not do. It misses the globals and
the helpers of an imported module, and cannot be compared with the digests in existing stores.
"""

import collections
import contextlib
import dataclasses
import functools
import hashlib
import sys
import sysconfig
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

from .._core.system import System
from . import bytecode

_FAMILIAR = {"jaxpend", "jax", "numpy", "scipy", "diffrax", "equinox", "optimistix"}
_STANDARD = tuple({sysconfig.get_path("stdlib"), sysconfig.get_path("platstdlib")})
# Digests can be compared within one dialect. Raise the number when the walk reads differently.
DIALECT = f"{sys.implementation.cache_tag}/1"
_MAX_VALUES = 1000  # This bounds the cost. A change in a value further away goes unnoticed.
_ATOMS = (type(None), type(...), bool, int, float, complex, str, bytes, range, np.generic)
_BOILERPLATE = {"__repr__", "__eq__", "__hash__", "__annotate_func__", "_abc_impl"}
_JITTED: Any = type(jax.jit(abs))

Node = tuple[object, Mapping[str, object]]  # What a value is in itself, and what it refers to.


def package_of(value: object) -> str:
    """The name of the top-level package of a module, a class or a function."""
    module = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", "")
    return (module or "").partition(".")[0]


def _file(package: str) -> str:
    return getattr(sys.modules.get(package), "__file__", None) or ""


def is_familiar(package: str) -> bool:
    """Whether a package is standard or a dependency, and no module of the user's of that name."""
    if package in sys.stdlib_module_names:
        return (_file(package) or _STANDARD[0]).startswith(_STANDARD)
    return package in _FAMILIAR


def is_library(package: str) -> bool:
    """Whether a package is installed, and so presumably not being edited."""
    is_installed = not {"site-packages", "dist-packages"}.isdisjoint(Path(_file(package)).parts)
    return package != "__main__" and (is_installed or is_familiar(package))


class _Module(NamedTuple):
    """A module, and the names that the code which refers to it may look up there."""

    module: ModuleType
    names: frozenset[str]


class Reach:
    """A walk from some functions through the variables, attributes and items that they name.

    Args:
        changing: The paths of what the functions change themselves, such as a log or a cache.

    Attributes:
        digests: A digest of each value, by a path such as `"function/helper/GAIN"`.
        codes: The code object of each function met that is the user's own, and not a library's.
    """

    def __init__(self, roots: Mapping[str, Callable], changing: Collection[str] = ()) -> None:
        # The package of a root is the user's own, even if it is installed.
        self._homes = {package_of(getattr(root, "func", root)) for root in roots.values()}
        self.digests: dict[str, str] = {}
        self.codes: list[CodeType] = []
        # Each entry is (path, value, its ancestors). A value among its ancestors closes a cycle.
        waiting: collections.deque[tuple[str, object, tuple]] = collections.deque()
        waiting.extend((name, root, ()) for name, root in roots.items())
        while waiting and len(self.digests) < _MAX_VALUES:
            path, value, ancestors = waiting.popleft()
            is_changing = path in changing
            if any(value is other for other in ancestors) or (
                is_changing and type(value) is not dict
            ):
                continue
            content, inner = self._read(value)
            if not is_changing:
                self.digests[path] = _digest(content)
            waiting.extend((f"{path}/{k}", item, (*ancestors, value)) for k, item in inner.items())

    def _is_own(self, value: object) -> bool:
        package = package_of(value)
        return not is_library(package) or (package in self._homes and not is_familiar(package))

    def _read(self, value: Any) -> Node:
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, _Module):
            return self._module(*value)
        if isinstance(value, type):
            return self._class(value)
        return _data(value) or _wrapper(value) or self._instance(value)

    def _function(self, function: FunctionType) -> Node:
        code, inner = function.__code__, {}
        for name, cell in zip(code.co_freevars, function.__closure__ or ()):
            with contextlib.suppress(ValueError):  # It has no value yet.
                inner[name] = cell.cell_contents
        # A library's wrapper, such as that of `jax.grad`, takes the `__module__` of what it wraps.
        if not self._is_own(sys.modules.get(function.__globals__.get("__name__", ""))):
            return code.co_qualname, inner if "<locals>" in code.co_qualname else {}
        self.codes.append(code)
        used = bytecode.operands(code, "LOAD_GLOBAL", "LOAD_NAME")
        inner |= {k: function.__globals__[k] for k in used if k in function.__globals__}
        inner |= {"(defaults)": function.__defaults__, **(function.__kwdefaults__ or {})}
        names = frozenset(name for part in bytecode.nested(code) for name in part.co_names)
        return bytecode.listing(code), _with_modules(inner, names)

    def _module(self, module: ModuleType, names: frozenset[str]) -> Node:
        if not self._is_own(module):
            return module.__name__, {}
        return "module", _with_modules({k: v for k, v in vars(module).items() if k in names}, names)

    def _class(self, class_: type) -> Node:
        if not self._is_own(class_):
            return class_.__qualname__, {}
        members = {
            name: value
            for name, value in sorted(vars(class_).items())
            if name not in _BOILERPLATE and (name[:2] != "__" or isinstance(value, FunctionType))
        }
        return "class", members | {"(bases)": class_.__bases__}

    def _instance(self, value: Any) -> Node:
        """Read an object. A library's may hold caches, so only its type and its fields count."""
        if self._is_own(type(value)):
            held = dict(sorted(getattr(value, "__dict__", {}).items()))
            return "object", held | {"(type)": type(value)}
        if isinstance(value, np.ufunc | type(abs)):
            return value.__name__, {}
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        return type(value).__qualname__, {f.name: getattr(value, f.name, None) for f in fields}


def _digest(content: object) -> str:
    if isinstance(content, np.ndarray):
        content = content.shape, str(content.dtype), hashlib.blake2b(content.tobytes()).digest()
    return hashlib.blake2b(repr(content).encode(), digest_size=12).hexdigest()


def _with_modules(values: Mapping[str, object], names: frozenset[str]) -> dict[str, object]:
    pairs = sorted(values.items())
    return {k: _Module(v, names) if isinstance(v, ModuleType) else v for k, v in pairs}


def _is_plain(value: Any) -> bool:
    if type(value) in (tuple, list):
        return all(
            isinstance(item, _ATOMS) or (type(item) is tuple and _is_plain(item)) for item in value
        )
    return isinstance(value, _ATOMS)


def _data(value: Any) -> Node | None:
    if _is_plain(value):
        return repr(value), {}
    if isinstance(value, np.ndarray | jax.Array):
        with contextlib.suppress(TypeError):  # A random key, or a tracer.
            return None if value.dtype == object else (np.asarray(value), {})
    if isinstance(value, tuple | list):
        return len(value), {str(index): item for index, item in enumerate(value)}
    if isinstance(value, set | frozenset):
        return sorted(repr(item) for item in value if _is_plain(item)), {}
    if isinstance(value, dict):
        items = {k if type(k) is str else repr(k): v for k, v in value.items() if _is_plain(k)}
        return list(items), items
    return None


def _wrapper(value: Any) -> Node | None:
    if isinstance(value, System):
        return value.angles, {"(numbers)": value._numbers, **value._equation.functions}
    if isinstance(value, MethodType):
        return "method", {"(function)": value.__func__, "(self)": value.__self__}
    if isinstance(value, property):
        return "property", {"(function)": value.fget}
    if isinstance(value, functools.partial):
        return "partial", {"(function)": value.func, "(args)": value.args, **value.keywords}
    if isinstance(value, _JITTED):  # A copy that was pickled has no `__wrapped__`.
        return "jit", {"(function)": value.__getstate__()["fun"]}
    if (callable(value) or isinstance(value, classmethod)) and hasattr(value, "__wrapped__"):
        return "wrapper", {"(function)": value.__wrapped__}
    return None
