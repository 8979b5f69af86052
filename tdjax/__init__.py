"""Linear temporal-difference learning in JAX.

The public names are listed in `__init__.pyi`. Each loads on first use, so importing tdjax is
quick and changes nothing in the process.
"""

import sys
from types import ModuleType

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


class _Package(ModuleType):
    def __setattr__(self, name: str, value: object) -> None:
        # Python binds a subpackage to its parent on import, which would hide the function `sweep`.
        if not (name == "sweep" and isinstance(value, ModuleType)):
            super().__setattr__(name, value)


sys.modules[__name__].__class__ = _Package
