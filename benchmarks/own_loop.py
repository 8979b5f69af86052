"""A user's own agent and environment under their own jit and vmap: td.scan beside lax.scan."""

import functools

import jax
import jax.numpy as jnp
import plain
import tables
from cases import use_precision
from measure import check_agreement, side_by_side

import tdjax as td

CELLS = 8


def train(scan, steps, key):
    """An actor-critic in a corridor, which pays for leaving at its right end."""
    critic, one_hot = td.TD(lam=0.8, alpha=0.05), td.features.OneHot(CELLS)

    def act_and_learn(carry, _):
        key, cell, logits, state = carry
        key, used = jax.random.split(key)
        action = jax.random.categorical(used, logits[cell])
        reached = jnp.maximum(cell + 2 * action - 1, 0)
        done = reached == CELLS
        after = jnp.where(done, 0, reached)
        t = td.Transition(one_hot(cell), 1.0 * done, one_hot(after), jnp.where(done, 0, 0.9))
        value = critic.estimate(state).value
        advantage = t.reward + t.discount * value(t.next_features) - value(t.features)
        gradient = jax.grad(lambda logits: jax.nn.log_softmax(logits[cell])[action])(logits)
        return (key, after, logits + 0.1 * advantage * gradient, critic.step(state, t)), None

    start = (key, 0, jnp.zeros((CELLS, 2)), critic.init(CELLS))
    _, _, logits, state = scan(act_and_learn, start, length=steps)[0]
    return jnp.concatenate([logits.ravel(), critic.estimate(state).weights])


def rivals(seeds, steps):
    keys = jax.random.split(jax.random.key(0), seeds)
    runs = [jax.vmap(functools.partial(train, scan, steps)) for scan in (td.scan, jax.lax.scan)]
    return [(functools.partial(jax.jit(run), keys), seeds * steps) for run in runs]


def main(options):
    # In float32, rounding would sooner or later change an action, and the two runs would part.
    use_precision("float64")
    tables.heading("A user's own actor-critic loop: td.scan and lax.scan under jit(vmap(...))")
    tables.columns("Seeds", *plain.COLUMNS)
    for seeds, steps in [(2, 200)] if options.quick else [(1, 200_000), (64, 20_000)]:
        ours, theirs = side_by_side(*rivals(seeds, steps))
        check_agreement(f"td.scan of {seeds} seeds", ours.output, theirs.output)
        tables.row(seeds, *plain.cells(ours, theirs))
