"""Packages that only some users need."""

import importlib
from typing import Any


class MissingExtra(ImportError):
    """An optional package is not installed. The message gives the line that installs it."""


def require(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtra(
            f"This needs {error.name or module}, which is not installed. "
            f"Run: pip install 'tdjax[{extra}]'"
        ) from None
