"""Bringing what an earlier release stored into today's format."""

import json
from typing import TYPE_CHECKING

from tdjax.results.dataset import JOINED_IN_FORMAT_1, listed_attribute

if TYPE_CHECKING:
    import xarray as xr


def migrate(tree: "xr.DataTree", version: float) -> None:
    if version < 2:
        for group in tree.subtree:
            _from_format_1(group)


def _from_format_1(group: "xr.DataTree") -> None:
    """Lists were text that was joined by commas, and tiles were laid over scaled columns."""
    for name in {*JOINED_IN_FORMAT_1} & {*group.attrs} if "diverged" in group.variables else ():
        group.attrs[name] = listed_attribute(group.dataset, name)
    if group.attrs.get("kind") == "predictor":
        encoder = json.loads(group.attrs["encoder"])
        group.attrs["encoder"] = json.dumps(encoder | {"scaled_tiles": encoder["kind"] == "tiles"})
