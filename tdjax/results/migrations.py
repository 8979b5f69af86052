"""Bringing what an earlier release stored into today's format."""

import json
from collections.abc import Collection
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray as xr


def migrate(tree: "xr.DataTree", version: float) -> None:
    if version < 2:
        for group in tree.subtree:
            _from_format_1(group)


def _from_format_1(group: "xr.DataTree") -> None:
    """Lists were text that was joined by commas, and tiles were laid over scaled columns."""
    names = {str(name) for name in group.variables}
    for attribute in ("metrics", "goals", "problem_keys", "unbatched"):
        if isinstance(text := group.attrs.get(attribute), str) and "diverged" in names:
            items = text.split(", ") if text else []
            group.attrs[attribute] = _rejoined(items, names) or items
    if group.attrs.get("kind") == "predictor":
        encoder = json.loads(group.attrs["encoder"])
        group.attrs["encoder"] = json.dumps(encoder | {"scaled_tiles": encoder["kind"] == "tiles"})


def _rejoined(items: list[str], names: Collection[str]) -> list[str] | None:
    """The items, joined again so that each is one of the `names`, which may hold commas."""
    for count in range(1, len(items) + 1):
        if (name := ", ".join(items[:count])) in names:
            rest = _rejoined(items[count:], {*names} - {name})
            if rest is not None:
                return [name, *rest]
    return None if items else []
