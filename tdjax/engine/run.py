"""One learner over one stack of transitions."""

import functools
from collections.abc import Callable, Hashable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jaxtyping import ArrayLike, Float, PyTree

from tdjax.core.blocks import BlockLearner, takes_blocks
from tdjax.core.contract import check_learner, checked_step, initial_state
from tdjax.core.errors import InputError
from tdjax.core.learner import Estimate, Learner
from tdjax.core.requirements import check_data
from tdjax.core.sparse import is_sparse
from tdjax.core.stepping import is_traceless, take_step
from tdjax.core.transition import Transition, as_stack
from tdjax.engine import loop
from tdjax.engine.data_check import DataCheck, can_check_in_loop
from tdjax.engine.divergence import Advance, overflowed_part, warn_of_divergence
from tdjax.engine.lazy_trace import LazyTrace, wants_lazy_trace
from tdjax.engine.pieces import Pieces, is_on_device, padded
from tdjax.numerics.precision import dtypes_of, float_dtype, full_precision, in_dtypes_of, is_float
from tdjax.numerics.varying import varying_alike
from tdjax.system.interrupts import interruptible
from tdjax.system.pace import Pace
from tdjax.tracing.cache import cached
from tdjax.tracing.program import Program
from tdjax.tracing.tracers import is_traced, is_tracing

# A state, and what the loop has noticed in the data, if it checks them.
Carry = tuple[PyTree, DataCheck | None]

# Products want long blocks. The row updates of sparse features want ones that stay in the cache.
_BLOCK, _SPARSE_BLOCK = 1024, 32


def run(
    learner: Learner,
    transitions: Transition,
    state: PyTree = None,
    *,
    weights: Float[ArrayLike, " feature"] | None = None,
) -> PyTree:
    """Scan `learner.step` over the leading axis of `transitions`, and return the last state.

    It works inside your own `jit`, `vmap` and `grad`.

    Args:
        learner: anything that keeps the `Learner` contract.
        transitions: a stack. A fresh run computes in the precision of its features.
        state: a state to continue from, in its own precision.
        weights: a warm start for a fresh run.

    >>> import numpy as np, tdjax as td
    >>> episode = td.Transition(np.eye(2), [0, 1], np.eye(2, k=1), discount=[0.9, 0])
    >>> [round(x, 2) for x in td.run(td.TD(lam=1, alpha=0.1), episode).weights.tolist()]
    [0.09, 0.1]
    """
    return _run(learner, transitions, state, weights, whole=False)


def fit(
    learner: Learner,
    transitions: Transition,
    state: PyTree = None,
    *,
    weights: Float[ArrayLike, " feature"] | None = None,
) -> Estimate:
    """`run`, then `learner.estimate`.

    >>> import tdjax as td
    >>> mdp = td.RandomWalk()
    >>> bool(mdp.score(td.fit(td.LSTD(lam=0.5), mdp.sample(20_000))) < 0.02)
    True
    """
    state = _run(learner, transitions, state, weights, whole=state is None)
    with full_precision():
        return learner.estimate(state)


def _run(
    learner: Learner, data: Transition, state: PyTree, weights: ArrayLike | None, whole: bool
) -> PyTree:
    check_learner(learner)
    if state is not None and weights is not None:
        raise InputError("Give state= to continue a run or weights= to start one, not both.")
    if isinstance(state, Estimate):
        raise InputError(
            "An estimate cannot be continued. Keep the state that td.run returns, or start anew "
            "from weights=estimate.weights."
        )
    floats = [leaf for leaf in jax.tree.leaves(state) if is_float(leaf)]
    read = functools.partial(as_stack, data, dtype=float_dtype(floats[0]) if floats else None)
    traced = is_tracing(learner, data, state, weights)
    stack = read(check_values=False)
    in_loop = not (traced or takes_blocks(learner) or _is_debugging()) and can_check_in_loop(data)
    if not in_loop:
        read()
    check_data(learner, stack, whole)
    dtype, width = stack.reward.dtype, stack.features.shape[1]
    if state is None:
        state = initial_state(learner, width, dtype, weights)
    state = checked_step(learner, state, state)
    sparse = is_sparse(stack.features)
    traceless = sparse and is_traceless(learner) and not _carries_a_trace(state)
    lazy = sparse and not (traced or traceless) and wants_lazy_trace(learner, width)
    stepper = LazyTrace(learner) if lazy else learner
    with interruptible(), full_precision():
        check = DataCheck.begin(width, dtype) if in_loop else None
        start = stepper.enter(state) if isinstance(stepper, LazyTrace) else state, check
        if takes_blocks(learner):
            advance = _in_blocks(learner, start, stack, traced)
        else:
            start, advance = _step_by_step(stepper, start, stack, traced, traceless)

        def state_of(carry: Carry) -> PyTree:
            return stepper.leave(carry[0]) if isinstance(stepper, LazyTrace) else carry[0]

        end = advance(start, 0, np.size(stack.reward))
        if end[1] and not end[1].passed():
            read()
        state = state_of(end)
        if not is_traced(state) and overflowed_part(state) is not None:
            warn_of_divergence(type(learner).__name__, advance, start, state_of, len(stack.reward))
    return state


def _carries_a_trace(state: PyTree) -> bool:
    """Whether an earlier run, with another λ, has left a trace that the next step must use."""
    decays = [x for path, x in jax.tree.leaves_with_path(state) if "decay" in str(path[-1:])]
    return not is_traced(decays) and any(map(np.any, decays))


def _is_debugging() -> bool:
    return any(
        jax.config.values[f"jax_{flag}"] for flag in ("debug_nans", "debug_infs", "disable_jit")
    )


def _numbers_and_rest(learner: Learner, dtype: np.dtype) -> tuple[PyTree, PyTree]:
    """The learner's arrays, with its floats in `dtype`, and whatever else it holds."""
    cast = jax.tree.map(
        lambda x: (
            (x.astype(dtype) if isinstance(x, jax.Array) else np.asarray(x, dtype))
            if is_float(x)
            else x
        ),
        learner,
    )
    return eqx.partition(cast, eqx.is_array)


def _step_by_step(
    learner: Learner, carry: Carry, stack: Transition, traced: bool, traceless: bool
) -> tuple[Carry, Advance[Carry]]:
    """The first carry in the types that later ones have, and the function that advances it."""
    numbers, rest = _numbers_and_rest(learner, jnp.result_type(stack.reward))
    if traced:  # Under `shard_map`, a state differs between the devices if any input does.
        numbers, carry, stack = varying_alike((numbers, carry, stack))

    def step(numbers: PyTree, carry: PyTree, row: Transition) -> tuple[PyTree, None]:
        state, check = carry
        state = take_step(eqx.combine(numbers, rest), state, row, traceless)
        return varying_alike((state, check and check.after(row)), row.reward), None

    def uncompiled(carry: Carry, first: int, stop: int) -> Carry:
        rows = jax.tree.map(lambda x: x[first:stop], stack)
        return lax.scan(functools.partial(step, numbers), carry, rows)[0]

    if jax.config.values["jax_disable_jit"]:
        return carry, uncompiled
    one_row = jax.tree.map(loop.row_type, stack)
    while True:  # It is traced again if a step widens the state, as from False to 2.
        program = _trace(step, learner, traceless, numbers, carry, one_row)
        if dtypes_of(carry) == dtypes_of(program.result):
            break
        carry = in_dtypes_of(carry, program.result[0])

    def build() -> tuple[Callable[..., Carry], Pace]:
        def steps(numbers: PyTree, carry: PyTree, rows: Transition, *bounds: ArrayLike) -> PyTree:
            options = dict(zip(("count", "start"), bounds))
            return loop.repeat(program.jaxpr, numbers, carry, rows, **options)[0]

        return jax.jit(steps) if program.fingerprint else steps, Pace()

    # A fingerprint leaves out custom derivatives, so the learner's classes are in the key too.
    key = ("run", program.fingerprint, jax.tree.structure((learner, carry, one_row)))
    steps, pace = cached(key, build)
    steps = functools.partial(steps, numbers)
    if traced or not program.fingerprint:
        return carry, lambda carry, *_: steps(carry, stack)
    return carry, Pieces(steps, pace, stack, None if is_on_device(stack) else 64)


def _trace(
    step: Callable[..., PyTree], learner: Learner, traceless: bool, *given: PyTree
) -> Program:
    """A user's code is traced on every call, as it may have been edited. Ours cannot have been."""
    if not _is_built_in(learner):
        return Program(step, *given)
    leaves, structure = jax.tree.flatten(given)
    types = tuple(x if isinstance(x, ShapedArray) else jax.typeof(x) for x in leaves)
    learner = learner.learner if isinstance(learner, LazyTrace) else learner
    plain = tuple(leaf for leaf in jax.tree.leaves(learner) if isinstance(leaf, int | str))
    key: tuple[Hashable, ...] = (structure, types, plain, traceless, type(learner).step.__code__)
    return cached(("trace", *key), lambda: Program(step, *given))


def _is_built_in(value: object) -> bool:
    if isinstance(value, eqx.Module):
        own = type(value).__module__.startswith("tdjax.")
        return own and all(map(_is_built_in, vars(value).values()))
    if isinstance(value, tuple | list):
        return all(map(_is_built_in, value))
    return value is None or isinstance(value, str | int | float) or eqx.is_array(value)


def _in_blocks(
    learner: BlockLearner, carry: Carry, stack: Transition, traced: bool
) -> Advance[Carry]:
    """A learner that only adds up sums takes many steps at once, by matrix products."""
    steps = np.size(stack.reward)
    size = _SPARSE_BLOCK if is_sparse(stack.features) or steps < _BLOCK // 2 else _BLOCK
    numbers, rest = _numbers_and_rest(learner, jnp.result_type(stack.reward))

    if traced:
        numbers, carry, stack = varying_alike(
            (numbers, carry, padded(stack, -steps % size, jnp.pad))
        )

    def step(numbers: PyTree, state: PyTree, block: Transition, count: PyTree) -> PyTree:
        state = eqx.combine(numbers, rest).step_block(state, block, count)
        return varying_alike(state, block.reward)

    block = jax.tree.map(lambda x: loop.row_type(x).update(shape=(size, *x.shape[1:])), stack)
    program = _trace(step, learner, False, numbers, carry[0], block, np.int32(0))

    def blocks(
        numbers: PyTree, carry: Carry, rows: Transition, count: PyTree, first: PyTree = 0
    ) -> Carry:
        def one(number: PyTree, state: PyTree) -> PyTree:
            done = jnp.int32(number) * size
            block = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first + done, size), rows)
            return program(numbers, state, block, jnp.minimum(count - done, size))

        return lax.fori_loop(count * 0, -(-count // size), one, carry[0]), None

    key = ("blocks", program.fingerprint, jax.tree.structure((learner, carry, block)))
    if traced:
        whole = cached(key + ("traced",), lambda: jax.jit(blocks, static_argnums=3))
        return lambda *_: whole(numbers, carry, stack, steps)
    jitted, pace = cached(key, lambda: (jax.jit(blocks), Pace(size)))
    return Pieces(functools.partial(jitted, numbers), pace, stack, _BLOCK)
