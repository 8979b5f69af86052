"""Refusing at once what cannot fit."""

import contextlib
import os
from pathlib import Path

from tdjax.core.errors import InputError

_ASSUMED_BYTES = 16 * 2**30


def machine_bytes() -> int:
    """The memory of the machine, or of the container if that is less."""
    total = _ASSUMED_BYTES
    with contextlib.suppress(AttributeError, ValueError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with contextlib.suppress(OSError, ValueError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total


def check_fits(runs: int, size: int, detail: str = "") -> None:
    """Results may take half the memory, since saving or plotting them makes a copy."""
    if size > (room := machine_bytes() // 2):
        raise InputError(
            f"The results of {runs:,} runs need {'' if detail else 'at least '}{size / 1e9:,.1f} GB"
            f"{detail}, and there is room for {room / 1e9:,.1f} GB. Use fewer settings, seeds or "
            "curve points, or sweep the grid in parts."
        )
