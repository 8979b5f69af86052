"""Random programs over every supported primitive.

Floats hold small whole numbers, NaN and infinities. Their sums and products are then exact in any
order, and other functions are rounded to whole numbers, so results can be compared for equality.
"""

import math
from collections.abc import Callable
from random import Random

import jax
import jax.numpy as jnp
import numpy as np
from codegen.harness import Batched, Program
from jax import lax, random

from tdjax.codegen.grammar import Loop, members, union
from tdjax.codegen.layout import Layout

FLOATS = ["float32", "float64"]
INTEGERS = ["int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64"]
DTYPES = ["bool", *FLOATS, *INTEGERS]
_FUNCTIONS = """sqrt rsqrt cbrt exp exp2 expm1 log log1p sin cos tan asin acos atan sinh cosh tanh
asinh acosh atanh logistic erf erfc erf_inv lgamma floor ceil round"""
_MOST_ELEMENTS = 6000


def _is_float(dtype) -> bool:
    return np.dtype(dtype).kind == "f"


def _numbers(rng: Random, shape, dtype) -> np.ndarray:
    source = np.random.default_rng(rng.getrandbits(32))
    if np.dtype(dtype) == bool:
        return np.asarray(source.random(shape) < 0.5)
    wild = [math.nan, math.inf, -math.inf]
    if not _is_float(dtype):
        wild = [np.iinfo(dtype).min, np.iinfo(dtype).max, 64, 32]
    tame = np.asarray(source.integers(-9, 10, shape)).astype(dtype)
    share = rng.choice([0, 0, 0.02, 0.2])
    return np.where(source.random(shape) < share, source.choice(np.array(wild, dtype), shape), tame)


def _shape(rng: Random) -> tuple[int, ...]:
    side = rng.choice([2, 3, 8, 9, 17])
    sizes = [1, 2, 3, 4, 5, 7, 8, 9, 16, 21]
    shapes = [(), (side,), (side, side), (rng.choice([33, 64, 100, 531]),)]
    shapes += [tuple(rng.choices(sizes, k=rank)) for rank in (1, 2, 2, 3)]
    return rng.choice([(0,), (3, 0), (50, 50)] if rng.random() < 0.1 else shapes)


class Writer:
    """Applies random operations to a pool of arrays, and adds their results to it."""

    def __init__(self, seed: int, arrays, dtypes, depth: int = 0) -> None:
        self.rng, self.pool, self.dtypes, self.depth = Random(seed), list(arrays), dtypes, depth

    def grow(self, count: int) -> None:
        for _ in range(count):
            operation = self.rng.choice(OPERATIONS if self.depth < 2 else _STRAIGHT)
            self.pool += [x for x in jax.tree.leaves(operation(self)) if x.size <= _MOST_ELEMENTS]

    def pick(self, fits: Callable = lambda _: True):
        """Recent arrays come more often, which makes long chains."""
        found = [x for x in self.pool if fits(x)]
        if found:
            return self.rng.choice(found[-3:] if self.rng.random() < 0.5 else found)
        return None

    def array(self, dtypes=DTYPES, rank: int = 0, empty: bool = True):
        x = self.pick(lambda x: x.ndim >= rank and (empty or x.size))
        x = self.like((4, 3), self.dtypes[0]) if x is None else x
        return x if x.dtype in dtypes else self.convert(x, self.rng.choice(dtypes))

    def like(self, shape, dtype):
        rng, shape = self.rng, tuple(shape)
        x = self.pick(lambda x: x.shape == shape and x.dtype == dtype)
        if x is None or rng.random() < 0.2:
            x = self.pick(lambda x: x.size)
        if x is None or rng.random() < 0.05:
            return jnp.asarray(_numbers(rng, shape, dtype))
        x, size = self.convert(x, dtype), math.prod(shape)
        if x.shape == shape[len(shape) - x.ndim :]:
            return jnp.broadcast_to(x, shape)
        return lax.tile(x.ravel(), [max(1, -(-size // x.size))])[:size].reshape(shape)

    def convert(self, x, dtype):
        if _is_float(dtype) and x.dtype in INTEGERS:
            x = lax.rem(x, x.dtype.type(13))
        return x.astype(dtype)

    def bounded(self, x):
        if not _is_float(x.dtype):
            return x
        if self.rng.random() < 0.5:
            return lax.clamp(x.dtype.type(-30), x, x.dtype.type(30))
        return jnp.where(jnp.isfinite(x), x - 16 * jnp.floor(x / 16) - 8, x)

    def axes(self, x) -> list[int]:
        return [axis for axis in range(x.ndim) if self.rng.random() < 0.5]

    def positions(self, shape):
        dtype = self.rng.choice(["int32", "int32", "int32", "int64", "int8", "uint8", "uint32"])
        positions = self.like(shape, dtype)
        return positions & 3 if self.rng.random() < 0.4 else positions

    def block(self, likes, others=()):
        """A function of some arrays, which may also use all that exist, and returns such arrays."""
        seed, outer = self.rng.getrandbits(32), list(self.pool)

        def function(*arrays):
            inner = Writer(seed, [*outer, *arrays], self.dtypes, self.depth + 1)
            inner.grow(inner.rng.randrange(4))
            kept = [inner.rng.random() < 0.3 for _ in likes]
            results = [x if keep else inner.like(x.shape, x.dtype) for x, keep in zip(arrays, kept)]
            return results + [inner.like(x.shape, x.dtype) for x in others]

        return function

    def some(self):
        return [self.array() for _ in range(self.rng.randint(1, 3))]


def arithmetic(w: Writer):
    x = w.array(FLOATS + INTEGERS)
    y = w.like(w.rng.choice([x.shape, x.shape, ()]), x.dtype)
    if w.rng.random() < 0.2:
        return w.bounded(
            w.rng.choice([jnp.negative, jnp.abs, jnp.sign, jnp.square, lambda x: x**3])(x)
        )
    return w.bounded(w.rng.choice([lax.add, lax.sub, lax.mul, lax.max, lax.min, lax.rem])(x, y))


def bits(w: Writer):
    x = w.array(INTEGERS)
    names = "div bitwise_and bitwise_or bitwise_xor"
    names += " shift_left shift_right_logical shift_right_arithmetic"
    x = getattr(lax, w.rng.choice(names.split()))(x, w.like(x.shape, x.dtype))
    return w.rng.choice(
        [lambda x: x, lax.bitwise_not, lax.population_count, lambda x: x.view(f"u{x.itemsize}")]
    )(x)


def function(w: Writer):
    x = w.array(FLOATS)
    if w.rng.random() < 0.3:
        y = w.like(x.shape, x.dtype)
        x, y = (jnp.where(each == 0, 0, each) for each in (x, y))  # The sign of 0 may differ.
        x = w.rng.choice([lax.div, lax.pow, lax.atan2, lax.nextafter])(x, y)
    else:
        x = getattr(lax, w.rng.choice(_FUNCTIONS.split()))(jnp.where(x == 0, 0, x / 4))
    return jnp.round(jnp.clip(x * 3.7183, -30, 30))


def choice(w: Writer):
    x = w.array()
    compare = w.rng.choice([lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge])
    which = compare(x, w.like(x.shape, x.dtype))
    if w.rng.random() < 0.3:
        which = jnp.clip(w.like(w.rng.choice([x.shape, ()]), "int32"), 0, 2)
    cases = [w.like(x.shape, x.dtype) for _ in range(2 if which.dtype == bool else 3)]
    return which, lax.select_n(which, *cases)


def conversion(w: Writer):
    x, dtype = w.array(), w.rng.choice(DTYPES)
    if _is_float(x.dtype) and not _is_float(dtype):
        x = x * 2.0 ** w.rng.choice([-2, 0, 5, 29, 61])
    return w.convert(x, dtype)


def view(w: Writer):
    x, rng = w.array(rank=1), w.rng
    order = rng.sample(range(x.ndim), x.ndim)
    cuts = tuple(slice(rng.randint(0, n // 2), None, rng.choice([1, 1, 2, 3, 9])) for n in x.shape)
    axis = rng.randint(0, x.ndim)
    return rng.choice(
        [
            lambda: x.transpose(order),
            lambda: lax.rev(x, w.axes(x)),
            lambda: x[cuts],
            lambda: x.reshape(x.shape[::-1]),
            lambda: lax.reshape(x, [x.size], order),
            lambda: x.squeeze(),
            lambda: (
                jnp.repeat(jnp.expand_dims(x, axis), rng.randint(1, 3), axis) if x.ndim < 4 else x
            ),
            lambda: lax.broadcasted_iota("int32", x.shape, order[0]),
        ]
    )()


def joining(w: Writer):
    x, rng = w.array(rank=1), w.rng
    axis = rng.randrange(x.ndim)
    config = [
        (rng.randint(-(n // 2), 3), rng.randint(-(n // 2), 3), rng.randrange(3)) for n in x.shape
    ]
    return rng.choice(
        [
            lambda: lax.concatenate([x, w.like(x.shape, x.dtype)], axis),
            lambda: lax.pad(x, w.like((), x.dtype), config),
            lambda: jnp.unstack(jnp.stack([w.like(x.shape, x.dtype), x], axis), axis=axis),
            lambda: jnp.split(x, [x.shape[axis] // 2], axis),
        ]
    )()


def reduction(w: Writer):
    name = w.rng.choice(["sum", "sum", "prod", "max", "min", "and", "or", "xor"])
    x = w.array(
        ["bool", *INTEGERS] if name in ("and", "or", "xor") else FLOATS + INTEGERS,
        empty=name[0] != "m",
    )
    x = jnp.sign(x) if name == "prod" and _is_float(x.dtype) else x
    return w.bounded(getattr(lax, f"reduce_{name}")(x, w.axes(x)))


def running(w: Writer):
    x = w.array(FLOATS + INTEGERS, 1, empty=False)
    axis, name = (
        w.rng.randrange(x.ndim),
        w.rng.choice(["cumsum", "cumprod", "cummax", "cummin", "argmax", "argmin"]),
    )
    if name.startswith("arg"):
        return getattr(lax, name)(x, axis, "int32")
    x = jnp.sign(x) if name == "cumprod" and _is_float(x.dtype) else x
    return w.bounded(getattr(lax, name)(x, axis, reverse=w.rng.random() < 0.5))


def product(w: Writer):
    x, rng = w.array([*FLOATS, "int32"]), w.rng
    shared = rng.sample(range(x.ndim), rng.randint(0, x.ndim))
    sizes = [x.shape[axis] for axis in shared] + [rng.choice([1, 3, 8, 19])] * (
        x.size < 600 and rng.random() < 0.6
    )
    order = rng.sample(range(len(sizes)), len(sizes))
    y = w.like([sizes[n] for n in order], x.dtype)
    theirs, batch = [order.index(n) for n in range(len(shared))], rng.randint(0, len(shared) // 2)
    numbers = [(shared[batch:], theirs[batch:]), (shared[:batch], theirs[:batch])]
    if rng.random() < 0.5:
        x, y, numbers = y, x, [pair[::-1] for pair in numbers]
    return w.bounded(lax.dot_general(x, y, tuple(numbers)))


def slicing(w: Writer):
    x = w.array(rank=1, empty=False)
    sizes = [w.rng.choice([1, n, w.rng.randint(1, n)]) for n in x.shape]
    starts = list(w.positions([x.ndim]).astype("int32"))
    if w.rng.random() < 0.5:
        return lax.dynamic_slice(x, starts, sizes)
    return lax.dynamic_update_slice(x, w.like(sizes, x.dtype), starts)


def indexing(w: Writer):
    """A gather or scatter, with any assignment of the axes."""
    x, rng = w.array(rank=1, empty=False), w.rng
    axes = rng.sample(range(x.ndim), x.ndim)
    batch = (axes.pop(),) if x.ndim > 1 and rng.random() < 0.3 else ()
    indexed = tuple(axes[: rng.randint(1, len(axes))])
    dropped = tuple(sorted(axis for axis in indexed if rng.random() < 0.6))
    sizes = [
        1 if axis in dropped + batch else rng.randint(1, min(n, 20))
        for axis, n in enumerate(x.shape)
    ]
    windows = [*(x.shape[axis] for axis in batch), *rng.choice([(), (1,), (3,), (10,), (2, 2)])]
    positions = w.positions([*windows, len(indexed)])
    rank = len(windows) + x.ndim - len(dropped + batch)
    inside = tuple(sorted(rng.sample(range(rank), rank - len(windows))))
    numbers = (inside, dropped, indexed, batch, (0,) * len(batch))
    mode = rng.choice(["clip", "fill", "promise_in_bounds"])
    # JAX's own arithmetic on narrow positions overflows when it maps or clips them.
    positions = positions.astype("int32") if positions.dtype.itemsize == 1 else positions
    fill = 1 if x.dtype == bool else 7
    taken = lax.gather(
        x, positions, lax.GatherDimensionNumbers(*numbers), sizes, mode=mode, fill_value=fill
    )
    if rng.random() < 0.4 or taken.size > _MOST_ELEMENTS:
        return taken
    name = rng.choice(["", "_min", "_max"] + ["_add", "_sub", "_mul"] * (x.dtype != bool))
    new = rng.choice([taken, w.like(taken.shape, x.dtype)])
    new = jnp.sign(new) if name == "_mul" else new
    scatter = getattr(lax, f"scatter{name}")
    return w.bounded(scatter(x, positions, new, lax.ScatterDimensionNumbers(*numbers), mode=mode))


def ordering(w: Writer):
    x, rng = w.array(rank=1, empty=False), w.rng
    if _is_float(x.dtype):  # The signs of 0 and of NaN may differ.
        x = jnp.where(x == 0, 0, jnp.where(jnp.isnan(x), jnp.nan, x))
    x, axis = x[tuple(slice(40) for _ in x.shape)], rng.randrange(x.ndim)
    if rng.random() < 0.4 and x.dtype != bool:
        return lax.top_k(x, rng.randint(1, min(5, x.shape[-1])))
    return lax.sort(
        (x, w.like(x.shape, "int32"), w.like(x.shape, x.dtype)), axis, True, rng.randint(1, 2)
    )


def solving(w: Writer):
    """A triangle of signs with ones on its diagonal has an inverse of whole numbers."""
    size, dtype = w.rng.choice([1, 2, 5]), w.rng.choice(FLOATS)
    signs, side = (jnp.nan_to_num(jnp.sign(w.like((size, n), dtype))) for n in (size, 3))
    lower = jnp.tril(signs, -1) + jnp.eye(size, dtype=dtype)
    result = w.rng.choice(
        [
            lambda: jnp.linalg.solve(lower[::-1], side),
            lambda: jnp.linalg.cholesky(lower @ lower.T),
            lambda: jax.scipy.linalg.solve_triangular(lower.T, side),
            lambda: jnp.diag(signs),
        ]
    )()
    return jnp.round(result)


def sums_over(w: Writer, x):
    """One of the sums that a pass over a vector or a matrix can take."""
    axis = w.rng.randrange(x.ndim)
    other = w.like(w.rng.choice([x.shape, x.shape[axis : axis + 1]]), x.dtype)
    if other.shape != x.shape:
        operands = w.rng.choice([(x, other, (axis, 0)), (other, x, (0, axis))])
        return w.bounded(jnp.tensordot(*operands))
    if x.ndim == 2 and w.rng.random() < 0.3:
        return w.bounded(jnp.einsum("ij,ji->" + "ij"[axis], x, other.T))
    return w.bounded(
        w.rng.choice([jnp.sum(x * other), x.sum(axis), jnp.tensordot(x, other, x.ndim)])
    )


def draw(w: Writer):
    key = random.fold_in(random.key(w.like((), "int32")), w.like((), "uint32"))
    key = random.split(key, 3)[w.like((), "int32")]
    return random.bits(key, w.rng.choice([(), (3,), (2, 9)]), w.rng.choice(INTEGERS[4:]))


def branch(w: Writer):
    operands = w.some()
    return lax.switch(
        w.like((), "int32") % 4 - 1,
        [w.block(operands) for _ in range(w.rng.randint(2, 3))],
        *operands,
    )


def repetition(w: Writer):
    state, rounds = w.some(), w.like((), "int32") % 4
    body = w.block(state)
    return lax.while_loop(
        lambda each: each[0] < rounds,
        lambda each: (each[0] + 1, body(*each[1])),
        (jnp.int32(0), state),
    )


def scanning(w: Writer):
    state, rows, y = w.some(), w.array(rank=1)[:5], w.array()
    body = w.block(state, [y])

    def step(state, row):
        *state, y = body(*state, row)
        return state, y

    return lax.scan(step, state, rows, reverse=w.rng.random() < 0.5)


_STRAIGHT = [*[arithmetic, view, slicing, indexing] * 3, *[product, reduction] * 2]
_STRAIGHT += [bits, function, choice, conversion, joining, running, ordering]
OPERATIONS = [*_STRAIGHT, solving, draw, branch, branch, repetition, scanning]


def random_program(rng: Random, operations: int) -> Program:
    sizes = tuple(rng.choices([1, 2, 3, 5], k=rng.choice([0, 1, 1, 2, 2, 3])))
    if 0 < len(sizes) < 3 and rng.random() < 0.5:
        sizes = (rng.choice([8, 13, 33]), *sizes[1:])
    length = rng.choice([1, 2, 3, 5, 5, 70 if math.prod(sizes) < 30 else 9])
    dtypes = [rng.choice(FLOATS), "int32", rng.choice(DTYPES)]
    shapes = [_shape(rng) for _ in range(3)]

    def batched(shape, dtype) -> Batched:
        axes = rng.getrandbits(len(sizes))
        return Batched(_numbers(rng, (*(sizes[n] for n in members(axes)), *shape), dtype), axes)

    def group(least: int, *rows: int) -> list[Batched]:
        count = rng.randint(least, 4)
        return [batched((*rows, *rng.choice(shapes)), rng.choice(dtypes)) for _ in range(count)]

    seed, windowed = rng.getrandbits(32), rng.random() < 0.25

    def step(constants, carry, x):
        w = Writer(seed, [*constants, *x, *carry], dtypes)
        w.grow(operations)
        results = [x for x in w.pool[len(constants) :] if w.rng.random() < 0.25] + w.pool[-1:]
        after = [w.like(x.shape, x.dtype) for x in carry]
        return after, [] if windowed else results

    program = Program(step, group(0), group(1), group(0, length), sizes, length)
    if windowed:
        count = rng.choice([-1, 0, 1, length // 2, length - 1, length + 1, 2**31 - 1])
        return program._replace(start=batched((), "int32"), count=count)
    return program


def random_passes(rng: Random, operations: int) -> Program:
    """Large arrays that a step adds up and then updates, which the generator fuses and delays."""
    sizes, length = tuple(rng.choices([2, 3, 9], k=rng.randint(0, 2))), rng.choice([1, 2, 5, 67])
    sides = [1, 3, 8, 13, 16, 20, 33, 70]
    shape = rng.choice([(rng.choice([9, 40, 300]),), *[tuple(rng.choices(sides, k=2))] * 3])
    dtype, seed = rng.choice(FLOATS), rng.getrandbits(32)

    def batched(*shape) -> Batched:
        axes = rng.choice([rng.getrandbits(len(sizes)), 2 ** len(sizes) - 1])
        return Batched(_numbers(rng, (*(sizes[n] for n in members(axes)), *shape), dtype), axes)

    def step(constants, carry, x):
        w, arrays = Writer(seed, [*constants, *x, carry[0]], [dtype]), list(carry[1:])
        rng = w.rng

        def mingle():
            """Now and then the other operations may read the large arrays too."""
            w.pool += [rng.choice(arrays)] * (rng.random() < 0.2)
            w.grow(rng.randrange(1 + operations // 4))

        def update(old):
            factors = [w.like((n,), dtype) for n in shape]
            change = jnp.outer(*factors) if len(shape) == 2 else factors[0] * w.like((), dtype)
            others = [change, change, rng.choice(arrays), rng.choice(arrays).T.reshape(shape)]
            return w.bounded(
                old - change * (rng.random() < 0.8) + rng.choice(others) * rng.choice([1, 2])
            )

        for _ in range(rng.randint(1, 4)):
            mingle()
            w.pool.append(sums_over(w, rng.choice(arrays)))
        total = w.pool[-1].sum()
        for n in rng.sample(range(len(arrays)), len(arrays)):
            arrays[n] = update(arrays[n])
        score = lambda: sums_over(w, rng.choice(arrays)).sum()  # noqa: E731
        scores = [lax.cond(total > 0, score, lambda: total) for _ in range(rng.randrange(3))]
        scores += [score()] if rng.random() < 0.2 else []
        return [w.bounded(w.like(carry[0].shape, dtype)), *arrays], [total, *scores]

    carry = [batched(shape[0]), *(batched(*shape) for _ in range(rng.randint(1, 3)))]
    xs = [batched(length, n) for n in shape]
    return Program(step, [batched(), batched(shape[-1])], carry, xs, sizes, length)


def random_layout(rng: Random, loop: Loop) -> Layout:
    """Any layout that `Layout` allows, however slow it would be."""
    inner, lanes = (rng.getrandbits(len(loop.sizes)) & union(loop.result_axes()) for _ in range(2))
    lanes = rng.choice([lanes, union(loop.result_axes())])
    lanes = rng.choice([each for each in (lanes & inner, lanes & ~inner) if each] or [0])
    return Layout(rng.choice([2, 4, 8, 16, 32]) if lanes else 1, lanes, inner)
