"""Changing a config as `--set` asks."""

import tomllib
from collections.abc import Mapping
from typing import TYPE_CHECKING

from tdjax.core.errors import InputError, suggest

if TYPE_CHECKING:  # At run time this would load JAX, which `tdjax list` has no use for.
    from tdjax.results.dataset import Config

LENGTHS = ("steps", "episodes")


def parse_change(text: str) -> tuple[str, object]:
    """`key=value` as a pair. The value is TOML, or else plain text."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals and value):
        raise InputError(f"--set {text!r} must look like key=value, as in --set seeds=5.")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError as error:
        if value[0] in "[{\"'":
            raise InputError(
                f"--set {text!r} is not valid TOML ({error}). Quote the whole of it for the "
                "shell, and any text inside it: --set 'only=[\"TD\"]'."
            ) from None
        return key, value


def apply_changes(config: "Config", changes: Mapping[str, object]) -> None:
    """Set values at dotted keys, such as "grid.lam". The tables on the way must exist."""
    # A whole table is set before any key within it, so that both changes hold.
    for key in sorted(changes, key=lambda key: key.count(".")):
        *parents, last = key.split(".")
        table = config
        for part in parents:
            if part in ("grid", "report", "labels", "record"):
                table.setdefault(part, {})
            if not isinstance(table.get(part), dict):
                tables = [name for name, item in table.items() if isinstance(item, dict)]
                raise InputError(
                    f"Cannot set {key}: there is no table {part!r}. {suggest(part, tables)}"
                )
            table[part] = dict(table[part])  # It may be the caller's.
            table = table[part]
        if last in LENGTHS and parents[:-1] in ([], ["cases"]):
            for unit in LENGTHS:  # A length replaces the file's, in either unit.
                if ".".join([*parents, unit]) not in changes:
                    table.pop(unit, None)
        table[last] = changes[key]
