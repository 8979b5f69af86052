"""Compiled calls that notice an edited method or a changed global."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jaxtyping import PyTree

from tdjax.numerics.precision import full_precision
from tdjax.system.memory import SURELY_FITS, bytes_needed, check_room
from tdjax.tracing.cache import cached
from tdjax.tracing.program import Program
from tdjax.tracing.tracers import is_traced

Result = TypeVar("Result")


def call_compiled(function: Callable[..., Result], *arguments: PyTree) -> Result:
    """Like `jax.jit(function)(*arguments)`, but traced anew on every call.

    `jit` keeps its trace for as long as the classes of the arguments stay the same, so it would
    miss a change to the user's code. Here only compiling is saved, when the traced program is one
    that has been seen before.
    """
    with full_precision():
        if is_traced(arguments) or jax.config.jax_disable_jit:  # pyright: ignore[reportAttributeAccessIssue]
            return function(*arguments)
        return compiled(Program(function, *arguments))(*arguments)


def compiled(program: Program[Result]) -> Callable[..., Result]:
    """The program as a compiled function, which waits for its results so that Ctrl-C is heard."""
    if program.fingerprint is None:
        return program

    def build() -> Callable[..., list[jax.Array]]:
        jitted = jax.jit(lambda *leaves: jax.tree.leaves(program(*leaves)))
        if program.largest_bytes > SURELY_FITS:
            size = bytes_needed(jitted.lower(*program.jaxpr.in_avals).compile())
            check_room("This call", size, "Ask for fewer steps, or use fewer states or features.")
        return jitted

    jitted = cached(("call", program.fingerprint), build)
    return lambda *given: program.unflatten(jax.block_until_ready(jitted(*jax.tree.leaves(given))))
