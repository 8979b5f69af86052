"""The versions of the software that decides a result."""

import json
import platform
from importlib.metadata import version

from tdjax import __version__


def versions() -> str:
    """The versions as JSON."""
    packages = {name: version(name) for name in ("jax", "jaxlib", "optax", "numpy")}
    return json.dumps({"tdjax": __version__, "python": platform.python_version(), **packages})
