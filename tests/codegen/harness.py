"""Running a loop twice: as a kernel between guard pages, and as plain `vmap(scan)`."""

import ctypes
import math
import mmap
import os
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdjax.codegen import compiler, nest
from tdjax.codegen.flatten import flatten
from tdjax.codegen.grammar import Axes, Loop, members
from tdjax.codegen.layout import Layout
from tdjax.codegen.llvm.code import Code

PAGE = mmap.PAGESIZE
_mprotect = ctypes.CDLL(None).mprotect
_mprotect.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]


class Batched(NamedTuple):
    """An array whose leading axes are the batch axes `axes`, the highest one outermost."""

    array: np.ndarray
    axes: Axes = 0


class Program(NamedTuple):
    """`step(constants, carry, x)` takes three lists, and returns the next carry and any ys."""

    step: Callable[[list, list, list], tuple[list, Any]]
    constants: Sequence[Batched] = ()
    carry: Sequence[Batched] = ()
    xs: Sequence[Batched] = ()
    sizes: tuple[int, ...] = ()
    length: int = 1
    start: Batched = Batched(np.zeros((), np.int32))
    count: int | None = None

    @property
    def inputs(self) -> list[Batched]:
        return [*self.constants, *self.carry, *self.xs]

    def trace(self):
        def types(group: Sequence[Batched], rows: int = 0) -> list[jax.ShapeDtypeStruct]:
            return [
                jax.ShapeDtypeStruct(array.shape[axes.bit_count() + rows :], array.dtype)
                for array, axes in group
            ]

        return jax.make_jaxpr(self.step)(
            types(self.constants), types(self.carry), types(self.xs, 1)
        )

    def loop(self) -> Loop:
        carry = slice(len(self.constants), len(self.constants) + len(self.carry))
        axes = tuple(each.axes for each in self.inputs)
        return Loop(flatten(self.trace()), carry, self.sizes, axes, self.start.axes)

    def run(self, scan: Callable[..., Any], transform: Callable[..., Any] = lambda f: f) -> Any:
        """The results of every run, from a function with the signature of `engine.loop.scan`."""

        def batched(start, *inputs):
            given = iter(inputs)
            groups = [[next(given) for _ in each] for each in (self.constants, self.carry, self.xs)]
            return scan(self.step, *groups, length=self.length, start=start, count=self.count)

        arrays, sets = zip(self.start, *self.inputs)
        for axis, size in enumerate(self.sizes):
            places = tuple(0 if axes >> axis & 1 else None for axes in sets)
            batched = jax.vmap(batched, places, axis_size=size)
        # The reference is XLA as shipped, and not the quicker emitters that conftest.py asks for.
        switch = "xla_cpu_use_fusion_emitters"
        usual = {switch: True} if switch in os.environ.get("XLA_FLAGS", "") else None
        return jax.jit(transform(batched), compiler_options=usual)(*arrays)


def plain_scan(step, constants, carry, xs=None, *, length=None, start=0, count=None):
    """What `engine.loop.scan` means. With a count, the rows outside the window are skipped."""
    if count is None:
        return lax.scan(lambda carry, x: step(constants, carry, x), carry, xs, length)
    count = jnp.clip(count, 0, length)
    start = jnp.clip(start, 0, length - count)

    def step_if_inside(carry, numbered):
        inside = (start <= numbered[0]) & (numbered[0] < start + count)
        after, ys = step(constants, carry, numbered[1])
        return jax.tree.map(lambda new, old: lax.select(inside, new, old), after, carry), ys

    return lax.scan(step_if_inside, carry, (jnp.arange(length, dtype=jnp.int32), xs))


class _Arena:
    """Lays out arrays so that each one touches, at one end, a page that cannot be accessed."""

    def __init__(self, at_end: bool) -> None:
        self._at_end, self._guards, self.size = at_end, [0], PAGE

    def place(self, nbytes: int) -> int:
        first, room = self.size, -(-nbytes // PAGE) * PAGE
        self._guards.append(first + room)
        self.size += room + PAGE
        return first + (room - nbytes) * self._at_end

    def open(self) -> np.ndarray:
        """Memory that was never written holds a pattern, so that reading it shows."""
        memory = np.frombuffer(mmap.mmap(-1, self.size), np.uint8)
        for guard, following in zip(self._guards, self._guards[1:]):
            memory[guard + PAGE : following] = 0xA5
        assert not any(_mprotect(memory.ctypes.data + guard, PAGE, 0) for guard in self._guards)
        return memory


def run_kernel(
    program: Program, loop: Loop, layout: Layout, vector_bytes: int, guard: str | None
) -> list[np.ndarray]:
    """The results of every run. An access out of bounds stops the process.

    With a `guard` at the "start" or the "end", the kernel's own buffers are guarded too.
    """
    arena = _Arena(guard != "start")

    def allocate(code: Code, nbytes: int, *_: object, **__: object) -> str:
        code.regions[name := code.name()] = arena.place(nbytes)
        return name

    with mock.patch.object(Code, "allocate", allocate if guard else Code.allocate):
        kernel = nest.write_kernel(loop, layout, vector_bytes)
    count = program.length if program.count is None else program.count
    given = [np.int32(program.length), np.int32(count), program.start.array]
    given += [*(each.array for each in program.inputs), *kernel.tables]
    outputs = list(zip(loop.body.outputs, loop.result_axes()))
    rows = [(program.length,) * (n >= len(loop.state)) for n in range(len(outputs))]
    results = [
        np.empty((*loop.batch_shape(axes), *stacked, *each.shape), each.dtype)
        for (each, axes), stacked in zip(outputs, rows)
    ]
    places = [arena.place(each.nbytes) for each in (*given, *results)]
    places.append(0 if guard else arena.place(kernel.workspace_bytes))
    memory = arena.open()
    parts = [memory[at : at + each.nbytes] for at, each in zip(places, (*given, *results))]
    for part, array in zip(parts, given):
        part[:] = np.frombuffer(array.tobytes(), np.uint8)

    loaded = compiler.load(compiler.compile_text(kernel.text, compiler.this_processor()), "kernel")
    pointers = np.array(places, np.uint64) + np.uint64(memory.ctypes.data)
    ctypes.CFUNCTYPE(None, ctypes.c_void_p)(loaded.address)(pointers.ctypes.data)
    loaded.owner.close()

    assert all(part.tobytes() == array.tobytes() for part, array in zip(parts, given))
    return [
        _over_all_axes(part.copy().view(like.dtype).reshape(like.shape), axes, loop.sizes)
        for part, like, (_, axes) in zip(parts[len(given) :], results, outputs)
    ]


def _over_all_axes(array: np.ndarray, axes: Axes, sizes: tuple[int, ...]) -> np.ndarray:
    every = members(2 ** len(sizes) - 1)
    array = np.expand_dims(array, [n for n, axis in enumerate(every) if not axes >> axis & 1])
    return np.broadcast_to(array, (*sizes[::-1], *array.shape[len(sizes) :]))


def differences(actual: Any, expected: Any, ulps: float = 0) -> list[str]:
    """A line for each leaf that differs. NaN equals NaN, and 0 equals −0."""
    lines = []
    named = jax.tree.leaves_with_path(expected)
    for ours, (path, theirs) in zip(jax.tree.leaves(actual), named, strict=True):
        ours, theirs, name = np.asarray(ours), np.asarray(theirs), jax.tree_util.keystr(path)
        if (ours.shape, ours.dtype) != (theirs.shape, theirs.dtype):
            lines.append(f"{name}: {ours.dtype}{ours.shape}, not {theirs.dtype}{theirs.shape}")
            continue
        same = ours == theirs
        if ours.dtype.kind == "f":
            info = np.finfo(ours.dtype)
            with np.errstate(all="ignore"):
                same = np.isclose(ours, theirs, ulps * info.eps, info.tiny, equal_nan=True)
        if not same.all():
            at = tuple(np.argwhere(~same)[0].tolist())
            share = f"{np.sum(~same)} of {math.prod(same.shape)}"
            lines.append(f"{name}: {share} differ, first at {at}: {ours[at]}, not {theirs[at]}")
    return lines


def check(
    program: Program, settings: Iterable[tuple[Layout, int, str | None]], ulps: float = 0
) -> None:
    """Each setting is a layout, the size of a vector in bytes, and a guard."""
    loop, expected = program.loop(), program.run(plain_scan)
    for setting in settings:
        lines = differences(run_kernel(program, loop, *setting), expected, ulps)
        assert not lines, "\n".join([str(setting), *lines])
