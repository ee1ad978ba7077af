"""Tell the user's own modules, whose code is digested, from libraries, which are only named."""

import sys
import sysconfig
from pathlib import Path
from types import ModuleType

_FAMILIAR = {"jaxpend", "jax", "numpy", "scipy", "diffrax", "equinox", "optimistix"}
_STANDARD = tuple({sysconfig.get_path("stdlib"), sysconfig.get_path("platstdlib")})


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
