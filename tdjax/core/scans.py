"""The loops behind `td.run`: one scan under tracing, and pieces of fixed size on concrete data.

With pieces, data of another length compiles nothing new, only one piece at a time is on the
device, and Ctrl-C is heard.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdjax.core import native
from tdjax.core.blocks import BlockLearner, takes_blocks
from tdjax.core.checks import is_traced
from tdjax.core.jaxprs import Program
from tdjax.core.lanes import run_lanes
from tdjax.core.precision import full_precision
from tdjax.core.sparse import is_sparse
from tdjax.core.stepping import take_step

# Products want long blocks; the row updates of sparse features want ones that stay in cache.
_BLOCK, _SPARSE_BLOCK = 1024, 32
_PIECE_BYTES = 2**21


def scan(learner: Any, state: Any, stack: Any, traceless: bool) -> Any:
    steps, traced = len(stack.reward), is_traced((learner, state, stack))
    if takes_blocks(learner):
        size = _SPARSE_BLOCK if is_sparse(stack.features) or steps < _BLOCK // 2 else _BLOCK
        if traced:
            return _blocks(learner, state, _pad(stack, -steps % size, jnp), steps, size)
        return _in_pieces(functools.partial(_blocks, learner, size=size), state, stack, _BLOCK)
    if traced:
        return _whole(learner, state, stack, traceless)
    arrays, rest = eqx.partition(learner, eqx.is_array)
    leaves, structure = jax.tree.flatten(rest)

    def run(fast: bool) -> Any:
        steps = functools.partial(_compiled(fast), (tuple(leaves), structure), traceless, arrays)
        return _in_pieces(steps, state, stack, 64)

    if native.on_cpu():
        try:
            return run(fast=True)
        except jax.errors.JaxRuntimeError:  # Whatever XLA makes of the switches, this remains.
            pass
    return run(fast=False)


def _in_pieces(function: Callable[..., Any], state: Any, stack: Any, least: int) -> Any:
    stack, steps, piece = jax.tree.map(np.asarray, stack), len(stack.reward), least
    row_bytes = sum(x[0].nbytes for x in jax.tree.leaves(stack))
    while piece < steps and 4 * piece * row_bytes <= max(_PIECE_BYTES, 4 * least * row_bytes):
        piece *= 4
    for done in range(0, steps, piece):
        length = min(piece, steps - done)
        part = jax.tree.map(operator.itemgetter(slice(done, done + piece)), stack)
        part = _pad(part, piece - length, np) if length < piece else part
        before, state = state, function(state, part, np.array(length, np.int32))
        jax.block_until_ready(before)
    return state


def _pad(stack: Any, rows: int, library: Any) -> Any:
    def pad(tree: Any, value: int) -> Any:
        widths = [(0, rows), (0, 0)]
        return jax.tree.map(lambda x: library.pad(x, widths[: x.ndim], constant_values=value), tree)

    fill = {"rho": 1} | dict.fromkeys(["features", "next_features"], -is_sparse(stack.features))
    return type(stack)(*(pad(field, fill.get(name, 0)) for name, field in stack._asdict().items()))


@eqx.filter_jit
def _whole(learner: Any, state: Any, stack: Any, traceless: bool) -> Any:
    with full_precision():
        return lax.scan(lambda s, t: (take_step(learner, s, t, traceless), None), state, stack)[0]


@eqx.filter_jit
def _blocks(learner: BlockLearner, state: Any, stack: Any, steps: Any, size: int) -> Any:
    def block(index: Any, state: Any) -> Any:
        done = jnp.int32(index) * size
        rows = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, done, size), stack)
        return learner.step_block(state, rows, jnp.minimum(steps - done, size))

    with full_precision():
        return lax.fori_loop(steps * 0, -(-steps // size), block, state)


@functools.cache
def _compiled(fast: bool) -> Callable[..., Any]:
    def steps(rest: Any, traceless: bool, arrays: Any, state: Any, stack: Any, length: Any) -> Any:
        learner = eqx.combine(arrays, rest[1].unflatten(rest[0]))

        def loop(step: Callable[..., Any]) -> Any:
            return lax.fori_loop(jnp.int32(0), length, lambda i, s: step(s, row(stack, i)), state)

        with full_precision():
            program = Program(
                lambda s, t: take_step(learner, s, t, traceless), state, row(stack, 0)
            )
            if fast and program.largest_product <= native.LARGEST_INLINE_PRODUCT:
                shared = [False] * len(program.inputs), [False] * len(program.outputs)
                try:
                    return native.one_loop(
                        lambda: loop(
                            lambda *given: run_lanes(program, given, *shared, 1, native.hold)
                        )
                    )
                except native.NotNative:
                    pass
            return loop(program)

    return (native.jit if fast else jax.jit)(steps, static_argnums=(0, 1))


def row(stack: Any, index: Any) -> Any:
    return jax.tree.map(
        lambda x: lax.dynamic_index_in_dim(x, index, 0, False, allow_negative_indices=False), stack
    )
