"""The pieces of unfinished work, on disk. Each file appears whole or not at all."""

import contextlib
import functools
import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from tdjax.core.errors import InputError
from tdjax.system.files import prepare_folder, replacing
from tdjax.system.versions import versions
from tdjax.tracing.digest import digest

FORMAT_VERSION = 1
_ROUNDING = 1e-3
_MANIFEST = "checkpoint.json"


class Identity(NamedTuple):
    """Digests of what was asked for, which no upgrade changes, and of the programs that do it."""

    request: str
    programs: str


class CheckpointStore:
    """Named sets of arrays in a folder; with no folder, nothing is kept.

    They are `inherited` if other versions of tdjax or JAX wrote some of them.
    """

    def __init__(
        self, folder: Path | None = None, prefix: str = "piece", inherited: bool = False
    ) -> None:
        self.folder, self._prefix, self.inherited = folder, prefix, inherited

    def within(self, name: object) -> "CheckpointStore":
        return CheckpointStore(self.folder, f"{self._prefix}-{name}", self.inherited)

    def write(self, name: str, arrays: dict[str, Any]) -> None:
        if self.folder:
            with replacing(self.folder / f"{self._prefix}-{name}.npz") as path:
                np.savez(path, **arrays)

    def read(self, pattern: str) -> Iterator[dict[str, np.ndarray]]:
        for path in self._paths(pattern):
            try:
                with np.load(path) as stored:
                    arrays = dict(stored)
            except Exception:  # Damaged from outside: its work is simply done again.
                continue
            yield arrays

    def remove(self, pattern: str = "*") -> None:
        for path in self._paths(pattern):
            path.unlink(missing_ok=True)

    def check_repeat(
        self, kept: Any, repeated: Any, known: np.ndarray, ignored: Iterable[str]
    ) -> None:
        """Refuse inherited pieces unless running some again gave what they hold."""
        sound = known & ~(kept["diverged"] & repeated["diverged"])
        for name in repeated.keys() - {"diverged", *ignored}:
            old, new = (np.nan_to_num(each[name][sound]).astype(float) for each in (kept, repeated))
            axes = tuple(range(1, old.ndim))
            agree = np.abs(new - old).max(axes) <= _ROUNDING * np.abs(old).max(axes)
            # A run on the edge of diverging magnifies rounding, so a few may differ.
            if agree.sum() < 0.9 * len(agree):
                raise InputError(
                    f"Another version wrote the pieces in {self.folder}, and their {name} come out "
                    "differently now. Finish with that version, or delete the folder to start anew."
                )

    def _paths(self, pattern: str) -> list[Path]:
        return sorted(self.folder.glob(f"{self._prefix}-{pattern}.npz")) if self.folder else []


@contextlib.contextmanager
def claim(folder: Path) -> Iterator[None]:
    """Hold a folder against other runs. The system lets go when the process ends, in any way."""
    import filelock

    prepare_folder(folder)
    lock = filelock.FileLock(folder / f".lock-{jax.process_index()}", blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"Another run is writing to {folder}. Wait for it, or use another folder."
        ) from None
    try:
        yield
    finally:
        lock.release()


def is_unfinished(folder: Path) -> bool:
    return (_own(folder) / _MANIFEST).exists()


def open_store(
    folder: Path, identity: Identity, remedy: str, discard: bool = False
) -> CheckpointStore:
    """The pieces in a claimed folder, if they are of the work that `identity` names."""
    folder = _own(folder)
    manifest = folder / _MANIFEST
    wanted = {"format_version": FORMAT_VERSION, **identity._asdict(), "software": software()}
    folder.mkdir(parents=True, exist_ok=True)
    for leftover in folder.glob(".*.partial.*"):
        leftover.unlink()
    if manifest.exists():
        same = _same_entries(manifest, wanted)
        if {"format_version", "request", "programs"} <= same:
            return CheckpointStore(folder)
        # Other software traces the same request into other programs.
        if {"format_version", "request"} <= same and "software" not in same and not discard:
            return CheckpointStore(folder, inherited=True)
        if not discard:
            raise InputError(
                f"{folder} holds pieces of other work: its settings, data or code differ. "
                f"Run that again to finish it, or {remedy}."
            )
    CheckpointStore(folder).remove()
    with replacing(manifest) as path:
        path.write_text(json.dumps(wanted))
    return CheckpointStore(folder)


def _same_entries(manifest: Path, wanted: dict[str, Any]) -> set[str]:
    try:
        found = json.loads(manifest.read_bytes())
        return {name for name, value in wanted.items() if found[name] == value}
    except (ValueError, KeyError, TypeError):
        return set()


@functools.cache
def software() -> str:
    """A digest of tdjax's source and of the versions of what it runs on."""
    sources = sorted(Path(__file__).parents[2].rglob("*.py"))
    return digest(versions(), [path.read_bytes() for path in sources])


def clear(folder: Path) -> None:
    CheckpointStore(_own(folder)).remove()
    (_own(folder) / _MANIFEST).unlink()
    for empty in (_own(folder), folder):
        with contextlib.suppress(OSError):
            empty.rmdir()


def _own(folder: Path) -> Path:
    return folder / f"process-{jax.process_index()}" if jax.process_count() > 1 else folder
