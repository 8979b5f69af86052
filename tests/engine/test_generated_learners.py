"""Learners composed from the operations that users write give one result on every path."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, rows, stream
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from jax import lax

import tdjax as td
from tdjax.engine.primitive import generated
from tdjax.tracing import cache

WIDTH, STEPS = 3, 12
ALPHAS = np.linspace(0.02, 0.6, 64)
DATA = jax.tree.map(lambda *x: np.stack(x), *(stream(seed, STEPS, WIDTH) for seed in range(32)))
ONE = rows(DATA, 0)
TOLERANCE = {"rtol": 1e-8, "atol": 1e-11}
OPERATIONS = {}


def operation(start=lambda: None):
    """Register a function from (update, features, step size, memory) to (update, memory)."""

    def register(function):
        OPERATIONS[function.__name__] = start, function
        return function

    return register


def zeros():
    return jnp.zeros(WIDTH)


@operation()
def where(u, x, alpha, _):
    return jnp.where(u > alpha - 0.3, u, jnp.where(x > 0.5, alpha, 0.5 * u)), None


@operation(lambda: 0)
def cond(u, x, alpha, count):
    u, count = lax.cond(u[0] > alpha, lambda: (u / 2, count + 1), lambda: (u + x / 9, count))
    return lax.switch(count % 3, [jnp.sin, jnp.tanh, lambda _: x], u), count


@operation()
def shared_cond(u, x, alpha, _):
    return lax.cond(x[0] > 0.5, lambda u, _: u * alpha, lambda _, x: x, u, x), None


@operation()
def while_loop(u, x, alpha, _):
    return lax.while_loop(lambda v: (v * v).sum() > alpha, lambda v: 0.7 * v, u), None


@operation()
def product_in_a_branch(u, x, alpha, _):
    return lax.cond(u[1] > alpha, lambda: u - (u @ x) * x / 3, lambda: u), None


@operation(lambda: jnp.zeros(4))
def own_slot(u, x, alpha, slots):
    slots = lax.dynamic_update_slice(slots, u[:2], [jnp.argmax(u)])
    return u + slots[1:] / 4, slots


@operation()
def fori_loop(u, x, alpha, _):
    u = lax.fori_loop(0, (7 * alpha).astype(int), lambda i, v: 0.9 * v + x / (i + 5), u)
    return u, None


@operation()
def scan(u, x, alpha, _):
    return lax.scan(lambda c, v: (alpha * c + v, c + v), x[0], u, reverse=True)[1], None


@operation()
def clip(u, x, alpha, _):
    return lax.clamp(-0.9, jnp.clip(u, -2 * alpha, x), 0.8), None


@operation()
def norms(u, x, alpha, _):
    size = jnp.linalg.norm(u + x) + jnp.linalg.norm(u, 1) + jnp.linalg.norm(u, jnp.inf)
    return u / (alpha + size) + jax.nn.softmax(u) * jnp.var(u) ** 2 / (1 + size**4), None


@operation()
def slices(u, x, alpha, _):
    return u[::-1] / 2 + jnp.pad(u[1:], (0, 1)) * u[0] / 9 + u[np.array([2, 0, 0])] / 5, None


@operation()
def argmax(u, x, alpha, _):
    return u + x[jnp.argmax(u)] / 4 - u[jnp.argmin(x)] / 3 + u[jnp.argmin(u)] / 5, None


@operation(zeros)
def scatter(u, x, alpha, visits):
    visits = visits.at[jnp.argmax(u)].add(alpha)
    return u.at[0].multiply(0.5) / (1 + visits), visits


@operation(lambda: (jnp.zeros((4, WIDTH)), 0))
def ring_buffer(u, x, alpha, memory):
    buffer = lax.dynamic_update_index_in_dim(memory[0], u, memory[1] % 4, 0)
    return buffer.mean(0), (buffer, memory[1] + 1)


@operation()
def sort(u, x, alpha, _):
    return u + jnp.sort(u) / 3 - lax.top_k(u, 2)[0][1] / 4, None


@operation(lambda: jnp.eye(WIDTH))
def solve(u, x, alpha, matrix):
    matrix += alpha * jnp.outer(x, x)
    return jnp.linalg.solve(matrix, u), matrix


@operation(lambda: jnp.eye(WIDTH, 2))
def products(u, x, alpha, matrix):
    matrix = 0.8 * matrix + jnp.outer(jnp.tanh(u), x[:2]) / 4
    cube = jnp.einsum("ib,jb->bij", matrix, matrix + x[:, None])
    return u + jnp.einsum("bij,jb->i", cube, matrix) / 9 + matrix @ x[1:] / 5, matrix


@operation()
def layout(u, x, alpha, _):
    table = jnp.stack([u, x], -1).T.reshape(WIDTH, 2).cumsum(0)
    first, second = jnp.split(jnp.concatenate([x[:1], table[:, 1], u[:2]]), 2)
    return (first - jnp.roll(second, 1) + jnp.tile(u, 2)[1:4] + jnp.diag(u).sum(0)) / 3, None


@jax.custom_jvp
def round_forward(x):
    return jnp.round(8 * x) / 8


round_forward.defjvp(lambda x, dx: (round_forward(*x), dx[0]))


def scaling_backward(factor):
    identity = jax.custom_vjp(lambda x: x)
    identity.defvjp(lambda x: (x, None), lambda _, g: (factor * g,))
    return identity


@operation()
def custom_jvp(u, x, alpha, _):
    return u / 2 + round_forward(u + x / np.pi) / 3 + jax.nn.relu(u - alpha) / 4, None


@operation()
def custom_vjp(u, x, alpha, _):
    halve = scaling_backward(0.5)
    return halve(u) + jax.grad(lambda v: jnp.sin(halve(v) @ x))(u) / 4, None


@operation(lambda: jax.random.key(3))
def shared_key(u, x, alpha, key):
    key, use = jax.random.split(key)
    return u + alpha * jax.random.normal(use, u.shape), key


@operation(lambda: (jax.random.key(4), jax.random.PRNGKey(5)))
def own_keys(u, x, alpha, keys):
    keys = tuple(jax.random.fold_in(key, jnp.argmax(u)) for key in keys)
    return u * jax.random.bernoulli(keys[0], 1 - alpha, u.shape) + keys[1][0] % 3 / 9, keys


@operation(lambda: (jnp.zeros(WIDTH, jnp.int8), jnp.zeros(WIDTH, bool)))
def integers(u, x, alpha, memory):
    counts, flags = memory[0] + (u > alpha), memory[1] ^ (u > 0)
    return jnp.where(flags.any() & ~flags, u, u / (1 + (counts @ counts) // 2)), (counts, flags)


@operation(lambda: {"mean": [zeros(), None], "more": {"n": 0, "empty": jnp.zeros(0), "same": 2.0}})
def nested(u, x, alpha, memory):
    more = memory["more"] | {"n": memory["more"]["n"] + 1}
    mean = memory["mean"][0] + (u - memory["mean"][0]) / more["n"]
    return (u + mean) / more["same"] + more["empty"].sum(), {"mean": [mean, None], "more": more}


@operation(lambda: (zeros(), zeros(), 0.0, 1.0, False))
def unread(u, x, alpha, _):
    return u, (u, x, alpha, 0.0, u[0] > 0)


@operation(lambda: (zeros(), zeros()))
def delay(u, x, alpha, memory):
    return u + memory[1] / 2, (u, memory[0])


class Composed(td.Learner):
    alpha: float
    names: tuple[str, ...] = eqx.field(static=True)

    def init(self, num_features):
        return jnp.zeros(num_features), [OPERATIONS[name][0]() for name in self.names]

    def step(self, state, t):
        weights, memories = state[0], []
        following = jnp.where(t.discount > 0, t.next_features, 0)
        update = (t.reward + (t.discount * following - t.features) @ weights) * t.features
        for name, memory in zip(self.names, state[1]):
            update, memory = OPERATIONS[name][1](update, t.features, self.alpha, memory)
            memories.append(memory)
        return weights + self.alpha * jnp.tanh(update), memories

    def estimate(self, state):
        return td.Estimate(state[0])


def size(estimate):
    return estimate.weights @ estimate.weights


def by_hand(learner, data):
    """The final weights, with none of the library's machinery."""
    start = jax.tree.map(jnp.asarray, learner.init(WIDTH))
    return lax.scan(lambda state, t: (learner.step(state, t), None), start, data)[0][0]


@pytest.fixture(autouse=True, scope="module")
def widths():
    """The number of lanes in each loop over the data that has been generated."""
    seen, write_kernel = [], generated.write_kernel

    def spy(described, layout, *rest):
        seen.extend([layout.lanes] * bool(described.xs))
        return write_kernel(described, layout, *rest)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(generated, "write_kernel", spy)
        yield seen


LAYOUTS = {
    "settings": (ALPHAS, rows(DATA, slice(1))),
    "seeds": (ALPHAS[40:41], DATA),
    "both": (ALPHAS[::16], rows(DATA, slice(16))),
}
EXAMPLES = [
    (("where", "cond", "shared_cond", "while_loop", "fori_loop", "scan", "unread"), "settings"),
    (("clip", "norms", "slices", "argmax", "products", "layout", "delay"), "both"),
    (("custom_jvp", "custom_vjp", "integers", "nested", "ring_buffer", "shared_cond"), "seeds"),
    (("shared_key", "own_keys", "unread"), "both"),
    (("scatter", "product_in_a_branch", "own_slot"), "settings"),
    (("sort", "solve"), "settings"),
]


def with_examples(test):
    for names, lanes in EXAMPLES:
        test = example(names=names, lanes=lanes)(test)
    return test


def test_the_examples_meet_every_operation():
    assert {name for names, _ in EXAMPLES for name in names} == set(OPERATIONS)


@settings(max_examples=5, phases=[Phase.explicit, Phase.generate])
@given(
    names=st.lists(st.sampled_from(list(OPERATIONS)), min_size=3, max_size=5, unique=True).map(
        tuple
    ),
    lanes=st.sampled_from(list(LAYOUTS)),
)
@with_examples
def test_fast_equals_plain_and_a_single_fit(names, lanes, widths):
    alphas, data = LAYOUTS[lanes]
    widths.clear()
    cache._entries.clear()  # A loop that is compiled already would not be seen.
    fast, plain = (
        td.sweep(
            lambda alpha: Composed(alpha, names),
            {"alpha": alphas},
            data,
            metric=size,
            window=0.5,
            path=path,
        )
        for path in ("fast", "plain")
    )
    assert fast.attrs["unbatched"] == plain.attrs["unbatched"] == []
    assert fast.attrs["fallback"] == "" and min(widths) > 1
    assert np.isfinite(plain["error"]).all()
    for name in ("weights", "error"):
        close(fast[name], plain[name], **TOLERANCE)
    alone = td.fit(Composed(alphas[-1], names), rows(data, -1))
    close(fast["weights"][-1, -1], alone.weights, **TOLERANCE)


class Forgetful(td.Learner):
    """Its whole state is overwritten, so the loop ignores most of what it is given."""

    alpha: float
    rule: str = eqx.field(static=True)

    def init(self, num_features):
        return td.Estimate(jnp.ones(num_features))

    def step(self, state, t):
        rules = {"features": self.alpha * t.features, "zero": zeros(), "same": state.weights}
        return td.Estimate(rules[self.rule])


def test_learners_that_ignore_their_state_or_their_data():
    grid = {"rule": ["features", "zero", "same"], "alpha": ALPHAS}
    result = td.sweep(Forgetful, grid, ONE, path="fast")
    assert result.attrs["path"] == "fast"
    weights = result["weights"].values[:, :, 0]
    close(weights[0], np.outer(ALPHAS, ONE.features[-1]))
    assert (weights[1] == 0).all() and (weights[2] == 1).all()


def test_learners_that_differ_only_in_a_deeply_nested_constant_are_kept_apart():
    def weights(constant):
        class Nested(Forgetful):
            def step(self, state, t):
                scaled = jax.jit(lambda alpha: alpha * constant)
                return td.Estimate(lax.cond(t.rho > 0, scaled, lambda _: zeros(), self.alpha))

        return td.sweep(Nested, {"alpha": [1.0], "rule": [""]}, ONE)["weights"].values.ravel()

    for constant in np.arange(6.0).reshape(2, WIDTH):
        close(weights(constant), constant)


def swept(names, alphas, data, path="fast"):
    arrays = td.sweep_arrays(
        lambda alpha: Composed(alpha, names), {"alpha": alphas}, data, path=path
    )
    return arrays["weights"][:, 0]


def each_by_hand(names, alphas, data):
    return jax.vmap(lambda alpha: by_hand(Composed(alpha, names), data))(alphas)


def test_inside_jit_and_vmap_over_the_grid(widths):
    names = ("cond", "while_loop", "fori_loop", "scatter", "own_keys", "own_slot")
    grids = np.stack([ALPHAS, ALPHAS[::-1] / 2])
    widths.clear()
    found = jax.jit(jax.vmap(lambda alphas: swept(names, alphas, ONE)))(grids)
    assert min(widths) > 1
    expected = jax.jit(lambda: each_by_hand(names, grids.ravel(), ONE))()
    close(found.reshape(-1, WIDTH), expected, **TOLERANCE)


def test_inside_vmap_over_the_data(widths):
    names = ("where", "shared_cond", "argmax", "products", "integers", "ring_buffer", "unread")
    data = rows(DATA, slice(2))
    widths.clear()
    found = jax.jit(jax.vmap(lambda one: swept(names, ALPHAS, one)))(data)
    assert min(widths) > 1
    close(found, jax.jit(jax.vmap(lambda one: each_by_hand(names, ALPHAS, one)))(data), **TOLERANCE)


@pytest.mark.parametrize("path", ["fast", "plain"])
def test_gradients_honour_custom_derivatives(path):
    names = ("custom_jvp", "custom_vjp", "cond", "clip", "products", "unread")

    def slopes(run):
        def loss(alphas, reward):
            return jnp.sin(run(names, alphas, ONE._replace(reward=reward))).sum()

        return jax.jit(jax.grad(loss, (0, 1)))(ALPHAS, ONE.reward)

    for found, expected in zip(slopes(lambda *given: swept(*given, path)), slopes(each_by_hand)):
        close(found, expected, **TOLERANCE)


def test_learners_that_differ_only_in_a_derivative_are_kept_apart():
    for factor in (1.0, -3.0):

        def total(alphas, rule=scaling_backward(factor)):  # noqa: B008
            def make(alpha):
                return Forgetful(rule(alpha), "features")

            return td.sweep_arrays(make, {"alpha": alphas}, ONE)["weights"].sum()

        close(jax.jit(jax.grad(total))(ALPHAS), factor * ONE.features[-1].sum())


@pytest.mark.parametrize("path", ["fast", "plain"])
def test_make_and_metric_may_close_over_traced_values(path):
    def errors(scale, target):
        return td.sweep_arrays(
            lambda alpha: Composed(scale * alpha, ()),
            {"alpha": ALPHAS},
            ONE,
            metric=lambda estimate: ((estimate.weights - jnp.sin(target)) ** 2).sum(),
            path=path,
        )["error"].sum()

    def expected(scale, target):
        return ((each_by_hand((), scale * ALPHAS, ONE) - jnp.sin(target)) ** 2).sum()

    given = np.array([0.5, 1.5]), np.arange(6.0).reshape(2, WIDTH)
    found, wanted = (
        jax.tree.leaves(jax.jit(jax.vmap(jax.value_and_grad(f, (0, 1))))(*given))
        for f in (errors, expected)
    )
    for one, other in zip(found, wanted):
        close(one, other, **TOLERANCE)
