"""Finding and reading a study's TOML file."""

import os
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING

from tdjax.core.errors import InputError, suggest
from tdjax.system.files import marked_encoding

if TYPE_CHECKING:  # At run time this would load JAX, which `tdjax list` has no use for.
    from tdjax.results.dataset import Config

_MAX_BYTES = 2**20


def shipped() -> dict[str, Path]:
    """The configs that come with tdjax: inside an installed package, or beside a checkout's."""
    package = Path(__file__).parents[1]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def find(config: str | os.PathLike[str]) -> Path:
    path, known = Path(config), shipped()
    if path.is_file():
        return path
    name = str(config).removesuffix(".toml")
    if name in known:
        return known[name]
    raise InputError(
        f"{str(config)!r} is neither a file nor a shipped config. {suggest(path.stem, known)}"
    )


def read(path: Path) -> tuple["Config", str]:
    """A config, and its text."""
    if path.stat().st_size > _MAX_BYTES:
        raise InputError(f"{path} is over 1 MB, too large for a config. Is it the right file?")
    content = path.read_bytes()
    try:
        text = content.decode(marked_encoding(content) or "utf-8")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}, is not UTF-8, and the file does not say which code page it is "
            "in. Save it as UTF-8."
        ) from None
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    try:
        return tomllib.loads(text), text
    except tomllib.TOMLDecodeError as error:
        odd = {"“”‘’": " Use straight quotes.", "\xa0": " It holds a no-break space."}
        hint = "".join(advice for marks, advice in odd.items() if set(marks) & set(text))
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None
    except RecursionError:
        raise InputError(f"{path} nests too deeply for a config.") from None
