"""A sweep as a pure function."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from tdjax.core.contract import refuse_varying
from tdjax.core.learner import Learner
from tdjax.core.recorded import stack_shape
from tdjax.engine.drivers.pure import run_pure
from tdjax.engine.program.batch import SEED
from tdjax.engine.program.run_program import Method
from tdjax.engine.program.traced_process import RunConstants
from tdjax.engine.specify.grid import Settings
from tdjax.engine.specify.spec import Data, SweepSpec, read_spec
from tdjax.engine.trace.outcome import conclude, result_types
from tdjax.engine.trace.traced_sweep import TracedSweep, trace_sweep
from tdjax.numerics.precision import full_precision
from tdjax.tracing.tracers import is_traced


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
    return arrays_of(spec)


def arrays_of(spec: SweepSpec, room: int = 0) -> dict[str, Array]:
    """If the steps of all runs fit in `room` bytes, they are sampled before the first is taken."""
    with full_precision():
        parts = trace_sweep(spec)
        shape = (*spec.grid.shape, len(spec.seeds))
        results = {
            name: jnp.full(shape + each.shape, np.nan if each.dtype.kind == "f" else 0, each.dtype)
            for name, each in result_types(parts).items()
        }
        for part in parts:
            for name, values in _run(part, room).items():
                rest = values.shape[len(shape) :]
                if name in results and len(parts) == 1:
                    results[name] = jnp.broadcast_to(values, shape + rest)
                elif name in results:
                    where = (*np.ix_(*part.places), slice(None), *map(slice, rest))
                    values = jnp.broadcast_to(values, part.shape + rest)
                    results[name] = results[name].at[where].set(values)
    return results


def _run(part: TracedSweep, room: int) -> dict[str, Array]:
    # A fingerprint leaves out custom derivatives, so nothing here is taken from a cache.
    (setup, program), spec = part.run_program(), part.spec

    def inputs_at(axes: int, position: tuple[int, ...]) -> list[Array]:
        problem = spec.problem_at([int(own[n]) for own, n in zip(part.places, position)])
        leaves = jax.tree.leaves((problem, part.weights))
        of_seed = functools.partial(setup.function_for(setup.slots[axes]), *leaves)
        return lax.map(of_seed, jnp.asarray(spec.seeds)) if axes & SEED else of_seed(np.uint32(0))

    inputs = [setup.arrays(axes, part.shape, inputs_at) for axes in setup.slots]
    setting = part.settings_at([range(size) for size in part.shape])
    constants = RunConstants(
        setting, *setup.assemble({n: x for each in inputs for n, x in each.items()})
    )
    method = Method("plain" if spec.path == "plain" else "generated")
    results = run_pure(
        program, method, None, spec.scoring, part.shape, constants, _whole_stack(part), room
    )
    return conclude(part, *results, jnp)


def _whole_stack(part: TracedSweep) -> PyTree:
    """The problem's recorded steps, if the runs take all of them, and in their order."""
    spec, stack = part.spec, part.problem.recorded_steps
    if not stack or is_traced(spec.seeds) or spec.scoring.by_episodes:
        return None
    rows, steps = stack_shape(stack)
    if steps != spec.scoring.length:
        return None
    if rows == 1:
        return jax.tree.map(lambda x: x[0], stack)
    return stack if np.array_equal(spec.seeds, np.arange(rows)) else None
