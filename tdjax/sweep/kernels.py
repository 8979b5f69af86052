"""A job's compiled programs, on the best path that will take it."""

import functools
import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from tdjax.core import native
from tdjax.core.jaxprs import Program
from tdjax.core.precision import full_precision
from tdjax.sweep import loop, paths
from tdjax.sweep.cache import cached
from tdjax.sweep.devices import local_devices
from tdjax.sweep.job import Job, Setting
from tdjax.sweep.plan import Plan, fast_plan, pays, plain_plan, product_plan, products_pay
from tdjax.sweep.request import Request

_LAPACK = {"cholesky", "eig", "eigh", "geqrf", "lu", "qr", "schur", "svd", "triangular_solve"}
_lapack_turn = threading.Lock()


class Kernels(NamedTuple):
    """`fallback` says why the fast path was asked for and not taken."""

    plan: Plan
    start: Callable[..., Any]
    take: Callable[..., Any]
    advance: Callable[..., Any]
    finish: Callable[..., Any]
    fallback: str = ""


def compile_job(job: Job, request: Request, workers: int) -> Kernels:
    scoring, seeds = request.scoring, len(request.seeds)
    scored = not scoring.only_at_end
    options = (len(scoring.curve), scored)

    def plain() -> Kernels:
        plan = plain_plan(job, seeds, scoring.steps, workers, native.on_cpu(), len(local_devices()))
        path = paths.PlainPath(job.programs, plan, *options)
        return cached(("kernels", *job.key, plan, options), lambda: _compile(job, request, path))

    def products() -> Kernels:
        plan = product_plan(job, seeds, scoring.steps, workers)
        with full_precision():
            step = job.block_program(plan.stride)
        path = paths.ProductPath(job.programs, plan, *options, step)
        key = ("kernels", *job.key, step.fingerprint, plan, options)
        return cached(key, lambda: _compile(job, request, path))

    def fast(plan: Plan) -> Kernels | str:
        try:
            return _compile(job, request, paths.LanePath(job.programs, plan, *options, True))
        except native.NotNative as reason:
            return str(reason)
        except Exception as error:  # Whatever XLA makes of the switches, the plain path remains.
            return f"it did not compile ({type(error).__name__}: {str(error)[:200]})"

    if request.path == "plain":
        return plain()
    sizes = (seeds, scoring.steps, scoring.share, workers)
    plan = cached(("plan", *job.key, job.shape, sizes), lambda: fast_plan(job, *sizes))
    if products_pay(plan, job, scoring.share):
        return products()
    if request.path == "auto" and not pays(plan, job):
        return plain()
    kernels = cached(("kernels", *job.key, plan, options), lambda: fast(plan))
    if isinstance(kernels, str):
        return plain()._replace(
            fallback=f"The fast path cannot take {job.learner_name}: {kernels}."
        )
    return kernels


def _compile(job: Job, request: Request, path: paths.Path) -> Kernels:
    plan, marks = path.plan, job.worlds.marks
    seeds = plan.groups * plan.seeds
    column = jax.ShapeDtypeStruct((plan.blocks * plan.settings,), job.dtype)
    setting = Setting([column] * len(job.swept), job.fixed)
    world = jax.tree.map(
        lambda x, mark: jax.ShapeDtypeStruct((seeds,) * bool(mark) + x.shape, x.dtype),
        job.worlds.shapes,
        marks,
    )

    def begin(setting: Setting, world: Any) -> Any:
        return path.start(setting, world), paths.first_cursors(world, marks, seeds)

    cpu = native.on_cpu() and plan.devices == 1
    one_by_one = cpu and world.scene.stream.sequential
    advancing = functools.partial(path.advance, loop.between_stops)

    def take(stream: Any, cursors: Any) -> Any:
        return paths.take(stream, marks.scene.stream, cursors, plan.chunk, one_by_one)

    if plan.devices > 1:  # Compiled at the first call, for the way that its inputs are sharded.
        return Kernels(
            plan, jax.jit(begin), jax.jit(take), jax.jit(advancing), jax.jit(path.finish)
        )

    def compile_take() -> Any:
        def native_take(*arguments: Any) -> Any:
            return native.one_loop(lambda: take(*arguments))

        if cpu:
            try:
                return _ahead(native.jit(native_take), world.scene.stream, cursors)
            except Exception:  # A stream that cannot be one loop runs as ordinary JAX.
                pass
        return _ahead(jax.jit(take), world.scene.stream, cursors)

    jit = native.jit if plan.lanes else jax.jit
    programs, runs = job.programs, len(request.seeds) * math.prod(job.shape)
    with full_precision():
        starting = native.quick_jit(begin, runs * programs.start.work).trace(setting, world)
        run, cursors = starting.out_info
        items = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((seeds, plan.chunk, *x.shape), x.dtype),
            job.programs.item,
        )
        stops = request.scoring.stops(0, plan.chunk)
        advance = _ahead(jit(advancing), stops, setting, world, run, items)
        taking = cached(("take", job.stream_key, seeds, plan.chunk), compile_take)
        finishing = native.quick_jit(path.finish, runs * programs.finish.work)
        finish = _ahead(finishing, setting, world, run)
        in_loop = [programs.step] + [programs.score] * path.scored
        start = _alone(starting.lower().compile(), programs.start)
        return Kernels(
            plan, start, taking, _alone(advance, *in_loop), _alone(finish, programs.finish)
        )


def _alone(kernel: Callable[..., Any], *programs: Program) -> Callable[..., Any]:
    """Two batched LAPACK calls at once can deadlock jaxlib's thread pool, so they take turns."""
    if not (native.on_cpu() and any(each.primitives() & _LAPACK for each in programs)):
        return kernel

    def in_turn(*arguments: Any) -> Any:
        with _lapack_turn:
            return jax.block_until_ready(kernel(*arguments))

    return in_turn


def _ahead(function: Any, *arguments: Any) -> Any:
    return function.lower(*arguments).compile()
