"""Machine code on disk, wherever JAX has been told to keep its own compiled programs."""

import contextlib
import hashlib
import os
from collections.abc import Callable
from pathlib import Path

import jax

from tdjax.codegen.private_folder import entries, make_private

_MOST_FILES = 2000
_ENTRY = r"[0-9a-f]+"


def cached(key: bytes, build: Callable[[], bytes]) -> bytes:
    """`build()`, or what it gave before for this key. A damaged entry is built again."""
    folder = _private_folder()
    if folder is None:
        return build()
    path = folder / key.hex()
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:32] == _checksum(key, stored[32:]):
            return stored[32:]
    machine_code = build()
    with contextlib.suppress(OSError):  # A full disk only costs the next run some time.
        path.write_bytes(_checksum(key, machine_code) + machine_code)
        if len(kept := entries(folder, _ENTRY)) > _MOST_FILES:
            for old in sorted(kept, key=os.path.getmtime)[: _MOST_FILES // 2]:
                old.unlink()
    return machine_code


def _checksum(key: bytes, machine_code: bytes) -> bytes:
    return hashlib.sha256(key + machine_code).digest()


def _private_folder() -> Path | None:
    parent = jax.config.values["jax_compilation_cache_dir"]
    if not parent or "://" in str(parent) or not jax.config.values["jax_enable_compilation_cache"]:
        return None
    folder = Path(parent) / "tdjax-kernels"
    try:
        make_private(folder, _ENTRY)
    except OSError:
        return None
    return folder
