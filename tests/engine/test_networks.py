"""Learners that draw from a key, and estimates that are not linear."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Compiles, close, stream, trees_close

import tdjax as td


class Draws(td.Learner):
    def init(self, num_features, *, dtype=None, key=None):
        return jax.random.normal(key, (num_features,), dtype)

    def step(self, state, t):
        return state

    def estimate(self, state):
        return td.Estimate(state)


def test_each_seed_has_one_key_wherever_it_runs():
    data, cliff = stream(width=192), td.Control(td.CliffWalking(), td.features.OneHot(48))
    swept = td.sweep(Draws, {}, data, seeds=[0, 3])["weights"].values
    close(td.fit(Draws(), data).weights, swept[0])
    close(jax.jit(lambda seed: td.run(Draws(), data, seed=seed))(3), swept[1])
    close(td.sweep_arrays(Draws, {}, data, seeds=[0, 3])["weights"], swept)
    close(cliff.run(Draws(), 5, seed=3)[0].weights, swept[1])
    assert abs(np.corrcoef(swept)[0, 1]) < 0.3


def test_the_learners_key_is_not_that_of_the_first_weights():
    options = {"metric": lambda estimate: 0.0, "steps": 1}
    own = td.sweep(Draws, {}, stream(), **options)["weights"]
    given = td.sweep(td.TD, {"alpha": [0]}, stream(), weights=jax.random.normal, **options)
    assert not np.isin(own, given["weights"]).any()


def test_seeds_that_could_only_repeat_one_run_are_refused():
    with pytest.raises(td.InputError, match="only if the learner's init draws from its key"):
        td.sweep(td.TD, {"alpha": [0.1]}, stream(), seeds=5)


class Values(eqx.Module):
    network: eqx.nn.MLP

    def value(self, features):
        return jnp.vectorize(self.network, signature="(n)->()")(features)


class NeuralTD(td.Learner):
    alpha: float

    def init(self, num_features, *, dtype=None, key=None):
        return eqx.nn.MLP(num_features, "scalar", 4, 1, lambda x: jnp.tanh(x), dtype=dtype, key=key)

    def step(self, network, t):
        value, slopes = eqx.filter_value_and_grad(lambda f: f(t.features))(network)
        error = t.reward + t.discount * network(t.next_features) - value
        return eqx.apply_updates(network, jax.tree.map(lambda x: self.alpha * error * x, slopes))

    def estimate(self, network):
        return Values(network)


def test_a_network_comes_back_from_a_run_and_a_sweep():
    walk, learner = td.RandomWalk(), NeuralTD(0.1)
    data = walk.sample(30, seed=1)
    network = td.run(NeuralTD(0), data, seed=1)
    for row in zip(*data):
        network = learner.step(network, td.Transition(*row))
    estimate = td.fit(learner, data, seed=1)
    trees_close(*(eqx.filter(x, eqx.is_array) for x in (estimate.network.layers, network.layers)))
    result = td.sweep(NeuralTD, {"alpha": [0.1, 1e30]}, walk, seeds=2, steps=30)
    close(result["network.layers.0.weight"][0, 1], network.layers[0].weight)
    close(result["error"][0, 1], walk.score(estimate))
    assert result["diverged"].values.tolist() == [[False, False], [True, True]]
    assert result.attrs["path"] == "fast" and "weights" not in result


def test_control_takes_a_network():
    car = td.Control(td.MountainCar(), td.features.Polynomial(2, 1), discount=0.9, time_limit=20)
    estimate, observation = car.run(NeuralTD(0.01), 50)[0], jnp.array([-0.5, 0.01])
    blocks = jnp.kron(jnp.eye(3), car.feature_map(observation))
    close(car.policy(estimate).action_values(observation), estimate.value(blocks))


def test_rooms_scores_a_network_as_its_predictions_do():
    result = td.sweep(NeuralTD, {"alpha": [0, 1e200]}, td.Rooms(), steps=50)
    first = td.fit(NeuralTD(0), stream(width=12, episodic=False))
    scores = [td.Rooms().prediction(n).score(first, "weighted_rms") for n in range(8)]
    close(result["error"].values.ravel(), [np.mean(scores), np.inf])


def test_a_network_with_a_fresh_activation_compiles_nothing_new():
    td.run(NeuralTD(0.1), stream(episodic=False))
    with Compiles() as second:
        td.run(NeuralTD(0.02), stream(episodic=False))
    assert second.count == 0


def test_a_problem_with_first_weights_needs_an_init_that_takes_them():
    with pytest.raises(td.InputError, match="Add the argument weights=None"):
        td.sweep(NeuralTD, {"alpha": [0.1]}, td.Baird(), steps=5)
