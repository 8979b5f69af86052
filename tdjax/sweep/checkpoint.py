"""The pieces of unfinished work, on disk. Each file appears whole or not at all."""

import contextlib
import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from tdjax.core.errors import InputError
from tdjax.core.files import prepare_folder, replacing

FORMAT_VERSION = 1
_MANIFEST = "checkpoint.json"


def digest(*parts: Any) -> str:
    """The same in any process, for the same text, numbers and arrays."""
    hashed = hashlib.sha256()
    for leaf in jax.tree.leaves(parts):
        array = np.ascontiguousarray(leaf)
        hashed.update(f"{array.dtype}{array.shape}".encode())
        hashed.update(array.reshape(-1).view(np.uint8).data)
    return hashed.hexdigest()


class Pieces:
    """Named sets of arrays in a folder; with no folder, nothing is kept."""

    def __init__(self, folder: Path | None = None, prefix: str = "piece") -> None:
        self.folder, self._prefix = folder, prefix

    def within(self, name: object) -> "Pieces":
        return Pieces(self.folder, f"{self._prefix}-{name}")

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


def open_pieces(folder: Path, identity: str, remedy: str, discard: bool = False) -> Pieces:
    """The pieces in a claimed folder, if they are of the work that `identity` names."""
    folder = _own(folder)
    pieces, manifest = Pieces(folder), folder / _MANIFEST
    wanted = {"format_version": FORMAT_VERSION, "identity": identity}
    folder.mkdir(parents=True, exist_ok=True)
    for leftover in folder.glob(".*.partial.*"):
        leftover.unlink()
    if manifest.exists() and manifest.read_text() == json.dumps(wanted):
        return pieces
    if manifest.exists() and not discard:
        raise InputError(
            f"{folder} holds pieces of other work: its settings, data, code or JAX differ. "
            f"Run that again to finish it, or {remedy}."
        )
    pieces.remove()
    with replacing(manifest) as path:
        path.write_text(json.dumps(wanted))
    return pieces


def clear(folder: Path) -> None:
    Pieces(_own(folder)).remove()
    (_own(folder) / _MANIFEST).unlink()
    for empty in (_own(folder), folder):
        with contextlib.suppress(OSError):
            empty.rmdir()


def _own(folder: Path) -> Path:
    return folder / f"process-{jax.process_index()}" if jax.process_count() > 1 else folder
