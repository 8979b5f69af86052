"""A sweep as a pure function."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from tdjax.core.contract import refuse_varying
from tdjax.core.learner import Learner
from tdjax.engine import loop
from tdjax.engine.specify.grid import Settings
from tdjax.engine.specify.recorded import Recorded
from tdjax.engine.specify.spec import Data, read_spec
from tdjax.engine.trace.batch import SEED, all_of, as_call, batched, only, union, with_ones
from tdjax.engine.trace.instances import SeedInputs
from tdjax.engine.trace.one_run import Fixed, Given, OneRun, Run
from tdjax.engine.trace.outcome import conclude, result_types
from tdjax.engine.trace.traced_sweep import TracedSweep, trace_sweep
from tdjax.numerics.precision import full_precision
from tdjax.tracing.program import Program
from tdjax.tracing.tracers import is_traced

_CHUNK_BYTES = 4 * 2**20


def sweep_arrays(
    make: Callable[..., Learner], grid: Settings, data: Data, **options: Any
) -> dict[str, Array]:
    """`sweep` as a pure function, for use inside your own `jit`, `vmap` or `grad`.

    It takes the arguments of `sweep` that decide the result. The grid's numbers, the data, a list
    of seeds and the initial weights may be traced. It returns `sweep`'s variables as arrays that
    lead with the grid's axes and then the seeds.

    It runs on one core. With `episodes`, only forward-mode derivatives work.

    >>> import jax, jax.numpy as jnp, tdjax as td
    >>> def errors(lams):
    ...     problem = td.Garnet(10, 2, 2, 4)
    ...     return td.sweep_arrays(td.LSTD, {"lam": lams}, problem, seeds=3, steps=100)["error"]
    >>> jax.jit(errors)(jnp.array([0.0, 0.9])).shape
    (2, 3)
    """
    spec = read_spec(make, grid, data, **options)
    given = [spec.grid, spec.problems, spec.seeds, spec.weights, spec.learner_at(spec.grid.first)]
    refuse_varying(given, "td.sweep_arrays")
    with full_precision():
        parts = trace_sweep(spec)
        shape = (*spec.grid.shape, len(spec.seeds))
        results = {
            name: jnp.full(shape + each.shape, np.nan if each.dtype.kind == "f" else 0, each.dtype)
            for name, each in result_types(parts).items()
        }
        for part in parts:
            for name, values in _run(part).items():
                rest = values.shape[len(shape) :]
                if name in results and len(parts) == 1:
                    results[name] = jnp.broadcast_to(values, shape + rest)
                elif name in results:
                    where = (*np.ix_(*part.places), slice(None), *map(slice, rest))
                    values = jnp.broadcast_to(values, part.shape + rest)
                    results[name] = results[name].at[where].set(values)
    return results


def _run(part: TracedSweep) -> dict[str, Array]:
    # A fingerprint leaves out custom derivatives, so nothing here is taken from a cache.
    one, spec = OneRun(part, checks_data=False), part.spec
    generate = spec.path != "plain"
    given = Given(part.settings_at([range(size) for size in part.shape]), _inputs(part, one))

    def once(program: Program, axes: PyTree, results: PyTree) -> Callable[..., PyTree]:
        return batched(as_call(program, generate), axes, results, part.shape)

    def advance(run: Run, items: PyTree, item_axes: PyTree, done: PyTree) -> Run:
        def steps(fixed: Fixed, run: Run, items: PyTree) -> Run:
            run = run if one.by_episodes else run._replace(clock=jnp.int32(0))
            body = one.stepping.jaxpr
            return loop.repeat(body, fixed, run, items, generate=generate, rematerialise=True)[0]

        axes = (one.fixed_axes, one.run_axes, item_axes)
        fixed = Fixed(given, spec.scoring.stops(done), limits)
        return batched(steps, axes, one.run_axes, part.shape)(fixed, run, items)

    def sample_and_advance(
        carry: tuple[Run, PyTree], done: PyTree, steps: int
    ) -> tuple[Run, PyTree]:
        axes = (one.given_axes.inputs.instance.stream, one.cursor_axes)
        take = once(one.sampling(part.source, steps), axes, (one.cursor_axes, one.item_axes))
        cursors, items = take(given.inputs.instance.stream, carry[1])
        return advance(carry[0], items, one.item_axes, done), cursors

    length, limits = spec.scoring.length, spec.limits
    carry = once(one.starting, (one.given_axes,), (one.run_axes, one.cursor_axes))(given)
    chunk = _chunk(part, one)
    if one.by_episodes:

        def going(carry: tuple[Run, PyTree]) -> Array:
            return jnp.any((carry[0].clock < length) & (carry[0].episode_steps < limits[1]))

        run = lax.while_loop(going, lambda carry: sample_and_advance(carry, 0, 250), carry)[0]
    elif _uses_all_data(part):
        run = advance(carry[0], part.problem.data, all_of(one.item_axes, SEED), 0)  # pyright: ignore[reportAttributeAccessIssue]
    else:
        whole, rest = divmod(length, chunk)
        # Reverse mode then keeps a state for each chunk, and not the inputs of every step.
        body = jax.checkpoint(  # pyright: ignore[reportPrivateImportUsage]
            lambda carry, done: (sample_and_advance(carry, done, chunk), None), prevent_cse=False
        )
        carry = lax.scan(body, carry, chunk * jnp.arange(whole))[0]
        run = (sample_and_advance(carry, whole * chunk, rest) if rest else carry)[0]
    finish = once(one.finishing, (one.given_axes, one.run_axes.state), one.finish_axes)
    return conclude(part, one, run, finish(given, run.state), part.shape, jnp)


def _uses_all_data(part: TracedSweep) -> bool:
    spec, data = part.spec, part.problem
    if not isinstance(data, Recorded) or is_traced(spec.seeds):
        return False
    every_seed = np.array_equal(spec.seeds, np.arange(data.shape[0]))
    return every_seed and spec.scoring.length == data.shape[1]


def _chunk(part: TracedSweep, one: OneRun) -> int:
    """A divisor of the run's length is preferred, as a shorter last chunk is compiled apart."""
    length, streams = part.spec.scoring.length, math.prod(only(part.shape, union(one.item_axes)))
    row_bytes = streams * sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(one.item))
    most = min(length, 4096, max(512, _CHUNK_BYTES // max(row_bytes, 1)))
    return next((size for size in range(most, most // 2, -1) if length % size == 0), most)


def _inputs(part: TracedSweep, one: OneRun) -> SeedInputs:
    """The problem of every seed, set up one seed after another."""
    values, spec = {}, part.spec
    for axes, slots in one.setup.slots.items():
        function, rows = one.setup.function_for(slots), []
        for position in np.ndindex(with_ones(part.shape, axes)[:-1]):
            problem = spec.problem_at([int(own[n]) for own, n in zip(part.places, position)])
            leaves = jax.tree.leaves((problem, part.source.weights))
            of_seed = functools.partial(function, *leaves)
            rows.append(
                lax.map(of_seed, jnp.asarray(spec.seeds)) if axes & SEED else of_seed(np.uint32(0))
            )
        batch = only(part.shape, axes & ~SEED)
        for slot, column in zip(slots, zip(*rows)):
            values[slot] = (
                jnp.stack(column).reshape(batch + jnp.shape(column[0])) if batch else column[0]
            )
    return one.setup.assemble(values)
