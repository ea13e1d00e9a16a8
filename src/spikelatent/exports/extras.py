"""Packages that only an export needs."""

import importlib
from types import ModuleType


def import_extra(package: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise ImportError(
            f"This needs {package}, which the extra {extra!r} brings. Run: pip install {package}"
        ) from error
