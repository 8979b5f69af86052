"""The modules that lie beside a config. Each study reads them afresh, and then forgets them."""

import ast
import contextlib
import os
import sys
import threading
from collections.abc import Iterator, Sequence
from importlib import machinery
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import CodeType, ModuleType

from tdjax.core.errors import InputError

# A process has one table of modules, so studies in several threads take turns.
_turn = threading.RLock()


@contextlib.contextmanager
def importing_from(folder: Path) -> Iterator[None]:
    """Let imports find the folder's modules, and hide the user's others of the same names."""
    finder = _Finder(folder.resolve())
    with _turn:
        if (outer := _current_finder()) and outer.folder == finder.folder:
            yield  # The module that is being imported runs this study itself.
            return
        hidden = finder.take_modules()
        sys.meta_path.insert(0, finder)
        if added := str(finder.folder) not in sys.path:
            sys.path.append(str(finder.folder))  # For any process that the user's code starts.
        try:
            yield
        finally:
            sys.meta_path.remove(finder)
            finder.take_modules()
            sys.modules.update(hidden)
            if added:
                sys.path.remove(str(finder.folder))


def check_unambiguous(module: str, where: str) -> None:
    """Refuse to import a name that means both a file beside the config and another module."""
    finder, parts = _current_finder(), module.split(".")
    if finder is None or parts[0] == "tdjax" or finder.owns(parts[0]):
        return
    for count in range(1, len(parts) + 1):
        beside = _find(parts[count - 1], [str(finder.folder.joinpath(*parts[: count - 1]))])
        if beside and beside.origin:
            raise InputError(
                f"{where} imports {module}, which could mean {beside.origin} or another module "
                f"that is installed or already imported. Rename your {parts[0]}, or move it away "
                "from the config."
            )


class _Finder:
    """Finds the modules of one folder ahead of all others, except those of libraries."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        names = set[str]()
        with contextlib.suppress(PermissionError):  # Python would import nothing from it either.
            names = {name.partition(".")[0] for name in os.listdir(folder)}
        self._names, self._owned = names - {"tdjax", "__main__"}, dict[str, bool]()

    def owns(self, top: str) -> bool:
        """Whether this top-level name means the folder's module while the study runs."""
        if top in self._names and top not in self._owned:
            ours = _find(top, [str(self.folder)])
            self._owned[top] = ours is not None and _outranks(ours, _other(top))
        return self._owned.get(top, False)

    def take_modules(self) -> dict[str, ModuleType]:
        names = [name for name in list(sys.modules) if self.owns(name.partition(".")[0])]
        return {name: sys.modules.pop(name) for name in names}

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return _find(name, path or [str(self.folder)]) if self.owns(name.split(".")[0]) else None


class _SourceLoader(machinery.SourceFileLoader):
    """Ignores cached bytecode, which misses an edit of the same size within the same second."""

    def get_code(self, fullname: str) -> CodeType:
        tree = ast.parse(self.get_data(self.path), self.path)
        for node in ast.walk(tree):
            if isinstance(node, ast.Import | ast.ImportFrom) and not getattr(node, "level", 0):
                package = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for alias in node.names:
                    check_unambiguous(package + alias.name, f"{self.path}, line {node.lineno},")
        return compile(tree, self.path, "exec", dont_inherit=True)


def _current_finder() -> _Finder | None:
    return next((each for each in sys.meta_path if isinstance(each, _Finder)), None)


def _find(name: str, folders: Sequence[str]) -> ModuleSpec | None:
    """A new FileFinder has no stale listing of its folder."""
    loaders = [
        (machinery.ExtensionFileLoader, machinery.EXTENSION_SUFFIXES),
        (_SourceLoader, machinery.SOURCE_SUFFIXES),
    ]
    found = (machinery.FileFinder(folder, *loaders).find_spec(name) for folder in folders)
    return next(filter(None, found), None)


def _other(top: str) -> ModuleSpec | None:
    """What the name means outside the study."""
    if top in sys.modules:
        return getattr(sys.modules[top], "__spec__", None)
    found = (each.find_spec(top, None) for each in sys.meta_path if not isinstance(each, _Finder))
    return next(filter(None, found), None)


def _outranks(ours: ModuleSpec, other: ModuleSpec | None) -> bool:
    """Libraries are never hidden, since tdjax and JAX go on importing them during a study."""
    if ours.name in sys.stdlib_module_names:
        return False
    if other is None:
        return True
    if other.origin and not ours.origin:  # As in Python, a folder without __init__.py gives way.
        return False
    theirs, own = (
        {Path(place).resolve() for place in spec.submodule_search_locations or [spec.origin or ""]}
        for spec in (other, ours)
    )
    return not any({"site-packages", "dist-packages"} & {*place.parts} for place in theirs - own)
