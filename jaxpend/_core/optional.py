"""The packages of the extra `jaxpend[sweep]`."""

import importlib
from types import ModuleType


def require_extra(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"This needs {name}, which comes with the extra jaxpend[sweep]. "
            'In a clone of jaxpend, run: pip install ".[sweep]"'
        ) from error
