"""When a loop is not generated, and the sentence that tells the user why."""

import contextlib
import contextvars
import functools
import itertools
import linecache
import logging
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType

import jax
from jax.extend.core import ClosedJaxpr
from jax.extend.source_info_util import SourceInfo

from tdjax.codegen import runtime
from tdjax.codegen.grammar import Unsupported
from tdjax.codegen.support import check_supported
from tdjax.engine.primitive.params import block_of
from tdjax.numerics.flags import is_set, platform

log = logging.getLogger("tdjax")

_reasons: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("reasons", default=None)
_LIBRARIES = ("jax", "jaxlib", "equinox", "optax", "flax", "tdjax")
_ENGINE = Path(__file__).parents[1]
_LONGEST_QUOTE = 60


def why_not_generated(body: ClosedJaxpr) -> str | None:
    """The end of a sentence that explains it, or None if a loop over `body` can be generated."""
    try:
        check_supported(block_of(body))
        runtime.check_available()
    except Unsupported as reason:
        return explain(reason)
    return None


def can_generate(body: ClosedJaxpr) -> bool:
    """Whether a loop over `body` is generated. If the body is the obstacle, this says why."""
    meshes = [jax.sharding.get_abstract_mesh(), *(each.sharding.mesh for each in body.in_avals)]
    # In these cases `lax.scan` is what the user has asked for, so there is nothing to report.
    if is_set("disable_jit") or platform() != "cpu" or not all(x.empty for x in meshes):
        return False
    if reason := why_not_generated(body):
        report(reason)
    return not reason


def report(reason: str) -> None:
    collected = _reasons.get()
    sentence = f"tdjax runs a step with lax.scan, which can be slower, because {reason}."
    log_once(sentence) if collected is None else collected.append(reason)


@contextlib.contextmanager
def fallbacks() -> Iterator[list[str]]:
    """Collect, instead of logging, the reasons why loops traced inside are not generated."""
    token = _reasons.set(reasons := [])
    try:
        yield reasons
    finally:
        _reasons.reset(token)


@functools.lru_cache(maxsize=128)
def log_once(sentence: str) -> None:
    log.warning(sentence)


def explain(reason: Unsupported) -> str:
    """The reason, with the user's own call and its line in place of the word "it"."""
    text, call = str(reason), reason.source and _users_call(reason.source)
    return f"{call} {text[3:]}" if call and text.startswith("it ") else text


def _users_call(source: SourceInfo) -> str | None:
    """The innermost frame outside the libraries, unless the engine made the call itself."""
    for code, offset in zip(*source.traceback.raw_frames()) if source.traceback else ():
        path = Path(code.co_filename)
        if path.is_relative_to(_ENGINE):
            return None
        if not any(map(path.is_relative_to, _library_folders())) and path.name != "contextlib.py":
            return _quote(code, offset)
    return None


def _library_folders() -> Iterator[Path]:
    loaded = filter(None, map(sys.modules.get, _LIBRARIES))
    return (Path(folder) for module in loaded for folder in module.__path__)


def _quote(code: CodeType, offset: int) -> str:
    first, last, start, end = next(itertools.islice(code.co_positions(), offset // 2, None))
    place = f"line {first} of {Path(code.co_filename).name}"
    line = linecache.getline(code.co_filename, first or 0).encode()
    text = line[start : end if first == last else None].decode(errors="replace").strip()
    if not text:  # Code from a pipe or from `exec` has no text.
        return f"{place}, in {code.co_name},"
    is_cut = first != last or len(text) > _LONGEST_QUOTE
    return f"`{text[:_LONGEST_QUOTE]}{'...' * is_cut}`, on {place},"
