"""Whose code a module is: the user's own, which is read, or a library's, which is only named."""

import sys
import sysconfig
from pathlib import Path
from types import ModuleType

_FAMILIAR = {"jaxpend", "jax", "numpy", "scipy", "diffrax", "equinox", "optimistix"}
_STANDARD = tuple({sysconfig.get_path("stdlib"), sysconfig.get_path("platstdlib")})


def package_of(value: object) -> str:
    """That of a module, a class or a function."""
    module = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", "")
    return (module or "").partition(".")[0]


def _file(package: str) -> str:
    return getattr(sys.modules.get(package), "__file__", None) or ""


def is_familiar(package: str) -> bool:
    """Never the user's own. A module of the user's may hide a standard one, such as `wave`."""
    if package in sys.stdlib_module_names:
        return (_file(package) or _STANDARD[0]).startswith(_STANDARD)
    return package in _FAMILIAR


def is_library(package: str) -> bool:
    is_installed = not {"site-packages", "dist-packages"}.isdisjoint(Path(_file(package)).parts)
    return package != "__main__" and (is_installed or is_familiar(package))
