"""The command keeps compiled programs between runs, in JAX's cache, and looks after that cache.

JAX checks no permissions, writes an entry in place, and never replaces one that is damaged.
"""

import atexit
import contextlib
import os
import re
import sys
import warnings
from pathlib import Path
from typing import Any

from tdjax.codegen.private_folder import entries, make_private

_MAX_BYTES = 2**30
_ENTRY = r".*-(cache|atime)"
_FAILURE = r"Error (reading|writing) persistent compilation cache entry for '(.*?)': (.*)"


def keep_compiled_programs() -> None:
    """Turn on JAX's cache, in a private folder. Call this before JAX loads and reads its flags."""
    switch = os.environ.get("JAX_ENABLE_COMPILATION_CACHE", "1")
    chosen = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if switch.lower() in ("0", "n", "no", "f", "false", "off") or chosen == "":
        return
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if chosen and "://" in chosen:  # A remote store has access rules of its own.
        return
    try:
        folder = _folder(chosen)
        make_private(folder, _ENTRY)
        changed = folder.stat().st_mtime_ns
    except (OSError, RuntimeError) as error:  # The second means that there is no home folder.
        os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "0"
        _say_not_kept(str(error))
        return
    limit = int(os.environ.get("JAX_COMPILATION_CACHE_MAX_SIZE", _MAX_BYTES))
    if limit >= 0:
        atexit.register(_trim, folder, limit, changed)
    # JAX's own limit needs a lock and a second file for each entry, and fails for good without one.
    os.environ["JAX_COMPILATION_CACHE_MAX_SIZE"] = "-1"
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    _mend_on_failure(folder)


def _mend_on_failure(folder: Path) -> None:
    """Act on JAX's warnings, which costs a sound cache nothing."""
    show, causes = warnings.showwarning, list[str]()

    def mend(message: Warning | str, *place: Any, **more: Any) -> None:
        failure = re.match(_FAILURE, str(message))
        if not failure:
            show(message, *place, **more)
        elif failure[1] == "writing":
            if not causes:
                _say_not_kept(failure[3])
            causes.append(failure[3])
        else:  # JAX names only the function. It compiles next, and then writes the entry anew.
            with contextlib.suppress(OSError):
                for path in entries(folder, re.escape(failure[2]) + r"-\w+-cache"):
                    path.unlink(missing_ok=True)

    warnings.filterwarnings("always", _FAILURE)
    warnings.showwarning = mend


def _folder(chosen: str | None) -> Path:
    """Other programs and users may share a chosen folder, so ours lies inside it."""
    if chosen:
        return Path(chosen, "tdjax" if sys.platform == "win32" else f"tdjax-{os.getuid()}")
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "tdjax")


def _say_not_kept(cause: str) -> None:
    print(
        f"tdjax: compiled programs cannot be kept ({cause}). Set JAX_COMPILATION_CACHE_DIR to "
        "another folder, or JAX_ENABLE_COMPILATION_CACHE to 0.",
        file=sys.stderr,
    )


def _trim(folder: Path, limit: int, changed: int) -> None:
    """Drop the entries that were used longest ago, unless the folder is as this run found it."""
    with contextlib.suppress(OSError):  # Another command may be trimming it too.
        if folder.stat().st_mtime_ns == changed:
            return
        found = {path: path.stat() for path in entries(folder, _ENTRY)}
        for path in sorted(found, key=lambda path: found[path].st_atime, reverse=True):
            limit -= found[path].st_size
            if limit < 0:
                path.unlink(missing_ok=True)
