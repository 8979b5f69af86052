"""Sweeps of td.ActorCritic, beside the same agent in a hand-written jit(vmap(scan)).

The rival is given the random numbers of the sweep, so the two can be compared. It indexes its
weights directly wherever the features are sparse, and keeps no trace at λ = 0.
"""

import functools
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import tables
from cases import use_precision
from measure import check_agreement, side_by_side

import tdjax as td
from tdjax.problems.simulation.noise import first_noise

# Rounding sends two runs different ways in the end, so short runs in float64 are compared.
CHECKED = {"side": 2, "seeds": 2, "steps": 200}


class Case(NamedTuple):
    environment: td.Environment
    feature_map: td.features.FeatureMap
    lam: float
    largest_step: float


class Corridor(td.Environment):
    num_actions = 2

    def reset(self, key):
        return jnp.int32(0)

    def step(self, cell, action, key):
        cell = jnp.maximum(cell + 2 * action - 1, 0)
        return cell, 1.0 * (cell == 5), cell == 5


def cases():
    car, swing = td.MountainCar(), td.Pendulum(continuous=True, observe_angle=True)
    tiles = td.features.Tiles([-np.pi, -8], [np.pi, 8], 10, 10, wrap=[True, False])
    fourier = td.features.Fourier(car.low, car.high, 3)
    cliff = td.CliffWalking(), td.features.OneHot(48)
    for lam in (0, 0.7):
        yield "Mountain Car, 16 Fourier features", Case(car, fourier, lam, 0.002)
        yield "A corridor, 5 one-hot features", Case(Corridor(), td.features.OneHot(5), lam, 0.1)
        yield "The cliff, 48 one-hot features", Case(*cliff, lam, 0.02)
        yield "The pendulum, 1,100 tiles, Gaussian", Case(swing, tiles, lam, 0.002)


def by_hand(case, steps):
    environment, feature_map, lam, _ = case
    is_sparse, size = hasattr(feature_map, "indices"), feature_map.size
    is_gaussian, discount = isinstance(environment, td.Pendulum), 0.99
    rows = 2 if is_gaussian else environment.num_actions

    def encode(state):
        observation = environment.observe(state)
        return feature_map.indices(observation) if is_sparse else feature_map(observation)

    def dot(weights, features):
        return weights[..., features].sum(-1) if is_sparse else weights @ features

    def add(weights, scale, features):
        scale = jnp.asarray(scale)[..., None]
        return weights.at[..., features].add(scale) if is_sparse else weights + scale * features

    def run(alpha, beta, first_key, keys):
        def step(carry, keys):
            state, features, critic, actor, critic_trace, actor_trace = carry
            outputs, draw = dot(actor, features), jax.random.uniform(keys[0], dtype=np.float32)
            if is_gaussian:
                std = jnp.exp(outputs[1])
                miss = std * 2**0.5 * jax.lax.erf_inv((2 * draw - (1 - 2**-23)).astype(float))
                action, score = outputs[0] + miss, jnp.array([miss, miss**2 - std**2])
            else:
                policy = jax.nn.softmax(outputs)
                action = (policy.cumsum()[:-1] < draw).sum(dtype=np.int32)
                score = jax.nn.one_hot(action, rows) - policy
            state, reward, *ended = environment.step(state, action, keys[1])
            ended, reached = ended[0] if ended else False, encode(state)
            error = reward + discount * (1 - ended) * dot(critic, reached) - dot(critic, features)
            if lam:
                critic_trace = add(critic_trace, 1.0, features)
                actor_trace = add(actor_trace, score, features)
                critic += beta * error * critic_trace
                actor += alpha * error * actor_trace
                decay = discount * lam * (1 - ended)
                critic_trace, actor_trace = decay * critic_trace, decay * actor_trace
            else:
                critic = add(critic, beta * error, features)
                actor = add(actor, alpha * error * score, features)
            if ended is not False:
                first = environment.reset(keys[2])
                choose = functools.partial(jnp.where, ended)
                state, reached = jax.tree.map(choose, (first, encode(first)), (state, reached))
            return (state, reached, critic, actor, critic_trace, actor_trace), None

        state, weights = environment.reset(first_key), (jnp.zeros(size), jnp.zeros((rows, size)))
        start = state, encode(state), *weights, *(weights if lam else (None, None))
        return jax.lax.scan(step, start, keys)[0][3]

    def of_seed(seed, alpha, beta):
        stream = td.Control(environment, feature_map).stream(seed)
        noise = stream.take(stream.start, steps)[1]
        keys = jax.vmap(lambda each: (each.policy_key, each.step_key, each.reset_key))(noise)
        return run(alpha, beta, first_noise(seed, np.float32)[0], keys)

    over_seeds = jax.vmap(of_seed, (0, None, None))
    return jax.jit(jax.vmap(jax.vmap(over_seeds, (None, None, 0)), (None, 0, None)))


def rivals(case, side, seeds, steps):
    sizes = np.geomspace(case.largest_step / 30, case.largest_step, side)
    problem = td.Control(case.environment, case.feature_map, discount=0.99)
    scaled, own = isinstance(case.environment, td.Pendulum), by_hand(case, steps)

    def make(alpha, beta):
        return td.ActorCritic(td.TD(case.lam, alpha=beta), alpha, case.lam, scaled=scaled)

    def sweep():
        options = {"seeds": seeds, "steps": steps, "metric": "reward", "progress": False}
        return td.sweep(make, {"alpha": sizes, "beta": sizes}, problem, **options)["actor"].values

    return sweep, lambda: own(np.arange(seeds, dtype=np.uint32), sizes, sizes)


def main(options):
    size = CHECKED if options.quick else {"side": 8, "seeds": 8, "steps": 50_000}
    tables.heading("td.ActorCritic: {side} × {side} step sizes, {seeds} seeds".format(**size))
    tables.columns("Task", "λ", "tdjax, ns", "By hand, ns", "Speed", "Compile, s")
    warnings.filterwarnings("ignore", "Every setting got the same")  # Mountain Car always pays −1.
    updates = size["side"] ** 2 * size["seeds"] * size["steps"]
    for name, case in list(cases())[-1 if options.quick else 0 :]:
        use_precision("float64")
        check_agreement(name, *(np.asarray(call()) for call in rivals(case, **CHECKED)))
        use_precision("float64" if options.quick else "float32")
        ours, theirs = side_by_side(*((call, updates) for call in rivals(case, **size)))
        times = ours.nanoseconds, theirs.nanoseconds
        tables.row(name, case.lam, *times, times[1] / times[0], ours.compile_seconds)
