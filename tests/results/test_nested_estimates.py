"""An estimate with no weights is scored, and comes back from a sweep and from a file."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from helpers import close, stream

import tdjax as td
from tdjax.mdp import metrics


class Network(eqx.Module):
    network: eqx.nn.MLP
    key: jax.Array

    def value(self, features):
        return jnp.vectorize(self.network, signature="(n)->()")(features)


class BiasTD(td.Learner):
    """It learns only the output's bias, which is quick to compile."""

    alpha: float
    width: int = eqx.field(static=True, default=2)

    def init(self, num_features, *, weights=None, dtype=None, key=None):
        mlp = eqx.nn.MLP(num_features, "scalar", self.width, 1, jnp.tanh, dtype=dtype, key=key)
        return Network(mlp, key)

    def step(self, state, transition):
        change = self.alpha * (transition.reward - state.value(transition.features))
        return eqx.tree_at(
            lambda x: x.network.layers[1].bias, state, replace_fn=lambda x: x + change
        )

    def estimate(self, state):
        return state


class Table(eqx.Module):
    """A linear estimate in disguise."""

    parts: dict
    average_reward: float = 0.3

    def value(self, features):
        return jnp.dot(features, self.parts["theta"])

    def std(self, features):
        return jnp.zeros(len(features))


DATA = stream(off_policy=False)


def blank(width=2, features=3):
    return BiasTD(0.0, width).init(features, key=jax.random.key(99))


@pytest.fixture(scope="module")
def result():
    with jax.enable_x64():
        return td.sweep(BiasTD, {"alpha": [0.1, 0.2], "width": [2, 3]}, DATA, seeds=2)


def test_a_run_of_a_sweep_is_the_estimate_that_fit_gives(result, tmp_path):
    fitted, run = td.fit(BiasTD(0.2), DATA, seed=1), result.sel(alpha=0.2, width=2, seed=[1])
    td.save(run, tmp_path / "run.nc")
    td.save(fitted, tmp_path / "estimate.nc")
    for source in (run, tmp_path / "run.nc", tmp_path / "estimate.nc"):
        loaded = td.load(source, like=blank())
        close(loaded.value(DATA.features), fitted.value(DATA.features))
        assert loaded.key == fitted.key and loaded.network.activation is jnp.tanh


def test_what_does_not_fit_is_named(result):
    run = result.sel(alpha=0.1, width=2, seed=0)
    no_bias = eqx.nn.MLP(3, "scalar", 2, 1, use_bias=False, key=jax.random.key(0))
    for source, like, message in [
        (result.sel(alpha=0.1, width=2), blank(), "2 values of seed"),
        (run, None, "pass like="),
        (run, blank(width=3), "'network.layers.0.weight' has the shape"),
        (result.sel(alpha=0.1, width=3, seed=0), blank(), "does not fit"),
        (run, td.Estimate(jnp.zeros(3)), "'weights', which this run lacks"),
        (run, Network(no_bias, jax.random.key(0)), "'network.layers.0.bias', which `like` lacks"),
    ]:
        with pytest.raises(td.InputError, match=message):
            td.load(source, like=like)


def test_results_with_neither_scores_nor_weights_combine(result):
    xr.testing.assert_equal(td.combine(result.sel(seed=[1]), result.sel(seed=[0])), result)
    with pytest.raises(td.InputError, match="both hold the run"):
        td.combine(result.sel(seed=[1]).assign_coords(seed=[0]), result)


def test_metrics_need_only_values():
    rng = np.random.default_rng(0)
    moves, rewards, features = rng.dirichlet(np.ones(4), 4), rng.random(4), rng.random((4, 3))
    mdp, theta = td.FiniteMDP(moves, rewards, features, 0.9), jnp.array([0.5, -1, 2])
    table, linear = Table({"theta": theta}), td.Estimate(theta)
    true = np.linalg.solve(np.eye(4) - 0.9 * moves, rewards)
    close(metrics.rms(table, mdp), np.sqrt(np.mean((features @ theta - true) ** 2)))
    close(metrics.projected_bellman(table, mdp), metrics.projected_bellman(linear, mdp))
    variances = np.linalg.solve(
        np.eye(4) - 0.81 * moves, 0.81 * (moves @ true**2 - (moves @ true) ** 2)
    )
    close(metrics.std_rms(table, mdp), np.sqrt(variances.mean()))
    with pytest.raises(td.InputError, match="needs an estimate with .average_reward"):
        metrics.average_loss(blank(), mdp)
    sparse = td.Sparse(np.arange(41)[:, None] % 3, 3)
    here, there = (jax.tree.map(lambda x, i=i: x[i : i + 40], sparse) for i in (0, 1))
    held_out = td.data.held_out_error(DATA._replace(features=here, next_features=there))
    close(held_out(table), held_out(linear))
