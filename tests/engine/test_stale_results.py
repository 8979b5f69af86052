"""Whatever changes the numbers changes the key of the cache and of the checkpoint."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Compiles, close, stream

import tdjax as td
from tdjax.core.problem import Problem, Stream

EDITED = {"reward": 1.0, "scale": 1.0}


class Steps(Stream):
    def take(self, cursor, steps):
        one = jnp.ones((steps, 1))
        each = one[:, 0]
        reward = EDITED["reward"] * each
        return cursor + steps, td.Transition(one, reward, one, 0.5 * each, each, each < 0)


class Loop(Problem):
    num_features = 1
    metrics = {"scaled": lambda estimate, _: EDITED["scale"] * estimate.weights[0]}

    def stream(self, seed):
        return Steps(jnp.zeros((), int))


def sweep(**options):
    return td.sweep(td.LSTD, {"lam": [0.0]}, Loop(), steps=500, **options)


@pytest.mark.parametrize("edited", ["reward", "scale"])
def test_an_edited_simulator_or_metric_is_seen(edited, monkeypatch, tmp_path):
    close(sweep(checkpoint=tmp_path)["error"], 2, rtol=1e-4)
    monkeypatch.setitem(EDITED, edited, 5.0)
    close(sweep()["error"], 10, rtol=1e-4)
    with pytest.raises(td.InputError, match="pieces of other work"):
        sweep(checkpoint=tmp_path)


@pytest.mark.parametrize("partitionable", [True, False])
def test_the_threefry_flag_is_obeyed(partitionable, tmp_path):
    def draw(key, shape):
        return jax.random.normal(jax.random.fold_in(jax.random.key(1), 0 * key.ndim), shape)

    def frozen(**options):
        return td.sweep(td.TD, {"alpha": [0.0]}, stream(), weights=draw, **options)["weights"]

    with jax.threefry_partitionable(not partitionable):
        frozen(checkpoint=tmp_path)
    with jax.threefry_partitionable(partitionable):
        close(frozen()[0, 0], draw(jax.random.key(0), (3,)))
        with pytest.raises(td.InputError, match="pieces of other work"):
            frozen(checkpoint=tmp_path)


@pytest.mark.parametrize("flag", ["jax_disable_jit", "jax_debug_nans", "jax_debug_infs"])
def test_a_sweep_runs_under_a_global_debugging_flag(flag):
    def diverging():
        return td.sweep(td.TD, {"alpha": [0.01, 1e30]}, stream())

    expected = diverging()
    jax.config.update(flag, True)
    try:
        found = diverging()
    finally:
        jax.config.update(flag, False)
    assert found["diverged"].values.ravel().tolist() == [False, True]
    np.testing.assert_array_equal(found["weights"], expected["weights"])


def test_a_sweep_runs_under_a_mesh():
    expected = td.sweep(td.LSTD, {"lam": [0, 0.5]}, stream())
    with jax.set_mesh(jax.make_mesh((1,), ("x",))):
        close(td.sweep(td.LSTD, {"lam": [0, 0.5]}, stream())["weights"], expected["weights"])


class Paying(td.Environment):
    num_actions = 1

    def reset(self, key):
        return jnp.int32(0)

    def step(self, state, action, key):
        return state, EDITED["reward"]


def test_a_sample_and_a_control_run_see_an_edit_and_else_compile_nothing(monkeypatch):
    def rewards(seed=0):
        control = td.Sarsa(Paying(), td.features.OneHot(1)).run(td.TD(alpha=0.1), 3, seed)[1]
        return np.array([Loop().sample(3, seed).reward, control])

    close(rewards(), 1)
    with Compiles() as compiles:
        rewards(seed=1)
    assert compiles.count == 0
    monkeypatch.setitem(EDITED, "reward", 5.0)
    close(rewards(), 5)


def test_a_checkpoint_sees_an_edit_to_code_that_is_called_back(monkeypatch, tmp_path):
    def in_numpy(weights):
        return EDITED["scale"] * weights.sum()

    def metric(estimate, _):
        number = jax.ShapeDtypeStruct((), float)
        return jax.pure_callback(in_numpy, number, estimate.weights, vmap_method="sequential")

    for _ in range(2):
        close(sweep(metric=metric, checkpoint=tmp_path)["error"], 2, rtol=1e-4)
    monkeypatch.setitem(EDITED, "scale", 5.0)
    with pytest.raises(td.InputError, match="pieces of other work"):
        sweep(metric=metric, checkpoint=tmp_path)
