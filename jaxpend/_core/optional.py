"""Import the optional packages of the extras `jaxpend[sweep]` and `jaxpend[proof]`."""

import importlib
from types import ModuleType


def require_extra(name: str, extra: str = "sweep", package: str | None = None) -> ModuleType:
    """Import the module `name`, or raise an error that says which extra to install.

    Args:
        package: The name under which the module is installed, if that is another.
    """
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"This needs {package or name}, which comes with the extra jaxpend[{extra}]. "
            f'In a clone of jaxpend, run: pip install ".[{extra}]"'
        ) from error
