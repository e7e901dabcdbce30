"""Imports of optional packages."""

import importlib
from types import ModuleType


def require(name: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional package, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ModuleNotFoundError(
            f"{purpose} needs {name}, which cannot be imported ({error}). Install it with "
            f'`pip install {name}`, or with `pip install ".[{extra}]"` in the project\'s folder.',
            name=name,
        ) from error
