"""A folder for machine code, which no other user can write to. This file does not import JAX."""

import os
import re
import sys
from pathlib import Path

_MARK = ".private"


def make_private(folder: Path, entry: str) -> None:
    """Make the folder, or close it to others and drop the entries that they could have written.

    Raises an OSError if that cannot be done, and the folder must then not be read.

    Args:
        entry: a regular expression for the names of the entries. Other files are left alone.
    """
    for each in (*reversed(folder.parents), folder):
        if not each.is_dir():
            each.mkdir(0o700, exist_ok=True)
    if sys.platform == "win32":  # A folder there has the rights of its user's profile.
        return
    if {folder.lstat().st_uid, folder.stat().st_uid} != {os.getuid()}:
        raise PermissionError(f"{folder} belongs to another user")
    # The mark is written last, so a clearing that was cut short is done again.
    mark = folder / _MARK
    if not _others_can_enter(folder) and mark.exists() and mark.lstat().st_uid == os.getuid():
        return
    mark.unlink(missing_ok=True)
    folder.chmod(0o700)
    if _others_can_enter(folder):
        raise PermissionError(f"{folder} cannot be closed to other users")
    for path in entries(folder, entry):
        path.unlink(missing_ok=True)
    mark.unlink(missing_ok=True)  # Another user may have put a link there meanwhile.
    mark.touch()


def entries(folder: Path, entry: str) -> list[Path]:
    return [folder / name for name in os.listdir(folder) if re.fullmatch(entry, name)]


def _others_can_enter(folder: Path) -> bool:
    return bool(folder.stat().st_mode & 0o077)
