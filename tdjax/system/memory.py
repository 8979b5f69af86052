"""How much memory there is, so that work which cannot fit is refused at once."""

import contextlib
import os
from typing import TYPE_CHECKING

from tdjax.core.errors import InputError
from tdjax.system.cgroups import cgroup_folders, read_limit

if TYPE_CHECKING:
    import jax

# Work that needs less than this is not worth checking.
SURELY_FITS = 64 * 2**20
SMALLER_PROBLEM = "Use fewer states or features."
_ASSUMED_BYTES = 16 * 2**30


def machine_bytes() -> int:
    """The memory of the machine, or of the container or the cluster's job if that is less."""
    limits = [_ASSUMED_BYTES]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for folder in cgroup_folders("memory"):
        limits += read_limit(folder / "memory.max") or read_limit(folder / "memory.limit_in_bytes")
    return min(limits)


def check_fits(runs: int, size: int, detail: str = "") -> None:
    """Results may take half the memory, since saving or plotting them makes a copy."""
    if size > SURELY_FITS and size > (room := machine_bytes() // 2):
        raise InputError(
            f"The results of {runs:,} runs need {'' if detail else 'at least '}{size / 1e9:,.1f} GB"
            f"{detail}, and there is room for {room / 1e9:,.1f} GB. Use fewer settings, seeds or "
            "curve points, or sweep the grid in parts."
        )


def check_room(subject: str, size: int, remedy: str) -> None:
    if size > SURELY_FITS and size > (room := machine_bytes()):
        raise InputError(
            f"{subject} needs {size / 1e9:,.1f} GB of memory, and there are {room / 1e9:,.1f} GB. "
            + remedy
        )


def bytes_needed(compiled: "jax.stages.Compiled") -> int:
    """The memory of the host that one call takes, by XLA's own account."""
    import jax

    sizes = compiled.memory_analysis() if jax.default_backend() == "cpu" else None
    if sizes is None:
        return 0
    held = sizes.argument_size_in_bytes + sizes.output_size_in_bytes - sizes.alias_size_in_bytes
    return held + sizes.temp_size_in_bytes
