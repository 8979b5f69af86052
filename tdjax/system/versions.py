"""The versions of the software that decides a result, and of the format that stores it."""

import contextlib
import json
import platform
from importlib.metadata import PackageNotFoundError, version

from tdjax import __version__

# Of results, studies, states and evaluations. A checkpoint has a version of its own.
FORMAT_VERSION = 2


def versions() -> str:
    """The versions as JSON."""
    packages = {name: version(name) for name in ("jax", "jaxlib", "optax", "numpy")}
    with contextlib.suppress(PackageNotFoundError):  # Without it, the loops are not generated.
        packages["llvmlite"] = version("llvmlite")
    return json.dumps({"tdjax": __version__, "python": platform.python_version(), **packages})
