import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
from helpers import close
from scipy.stats import binom

import tdjax as td


def test_pendulum_follows_gymnasium_step_by_step():
    ours, theirs = td.Pendulum(), gymnasium.make("Pendulum-v1").unwrapped
    theirs.reset(seed=0)
    key, step, rng = jax.random.key(0), jax.jit(ours.step), np.random.default_rng(0)
    state, fastest = ours.reset(key), 0
    theirs.state = np.array(state)
    for i in range(600):  # Pumping reaches the speed limit and goes over the top.
        action = rng.integers(5) if i % 200 > 120 else 4 * (state.speed > 0)
        state, reward = step(state, action, key)
        observation, expected, *_ = theirs.step(np.array([action - 2.0]))
        close([*ours.observe(state), reward], [*observation, expected / 16.27], atol=1e-5)
        fastest = max(fastest, abs(state.speed))
    assert fastest == 8


def test_access_control_earns_its_exact_optimal_gain():
    pay, free = np.array([1, 2, 4, 8]) / 8, np.arange(11)
    freeing = binom.pmf(free - free[:, None], 10 - free[:, None], 0.06)
    values = np.zeros((11, 4))
    for _ in range(2000):  # Relative value iteration.
        later = values.mean(1, keepdims=True)
        ahead = freeing @ later
        admit = freeing @ np.where(free[:, None] > 0, pay + np.roll(later, 1), later)
        backed_up = np.maximum(admit, ahead)
        gain, values = backed_up[0, 0], backed_up - backed_up[0, 0]
    close(gain, 0.3429, atol=1e-4)
    environment, policy = td.AccessControl(), jnp.asarray(admit > ahead, int)
    keys = jax.random.split(jax.random.key(0), 400_000)
    start = environment.reset(keys[0])
    _, rewards = jax.lax.scan(lambda s, key: environment.step(s, policy[s], key), start, keys[1:])
    close(rewards.mean(), gain, atol=0.002)


class Corridor(td.Environment):
    """Step right three times to earn 1 and start again."""

    num_actions = 2

    def reset(self, key):
        return jnp.int32(0)

    def step(self, state, action, key):
        state = jnp.maximum(state + 2 * action - 1, 0)
        return state, (state == 3) * 1.0, state == 3


def test_own_episodic_environment_with_a_discounted_learner():
    problem = td.Sarsa(
        Corridor(), td.features.OneHot(4), td.Piecewise([0.5, 0], [2000]), discount=0.5
    )
    result = td.sweep(
        lambda alpha: td.TD(0.5, alpha=alpha), {"alpha": [0, 0.2]}, problem, seeds=3, steps=3000
    )
    assert result.attrs["path"] == "fast" and td.best(result) == {"alpha": 0.2}
    close(result["reward"].sel(alpha=0.2), 1 / 3)
    close(result["weights"].sel(alpha=0.2, seed=0)[4:7], [0.25, 0.5, 1], atol=1e-6)


def test_a_sweep_equals_single_runs_on_both_paths():
    def make(beta):
        return td.ImplicitAverageTD(0.25, beta=beta)

    problem = td.Sarsa(td.AccessControl(), td.features.RandomFourier(2, 6), 0.2)
    estimate, rewards = problem.run(make(0.5), 300, seed=2)
    for path in ("fast", "plain"):
        grid = {"beta": np.arange(1, 41) / 20}
        result = td.sweep(
            make, grid, problem, seeds=3, steps=300, window=0.5, curve=[100], path=path
        )
        one = result.sel(beta=0.5, seed=2)
        close(one["weights"], estimate.weights)
        close([one["reward"], one["curve"][0]], [rewards[150:].mean(), rewards[:100].mean()])


def test_access_control_study_agrees_with_an_independent_program():
    study = td.run_study("implicit_access_control", changes={"grid.beta0": [100, 400, 600, 1200]})
    expected = {"standard": [0.306, 0.333, 0.276, 0.201], "implicit": [0.301, 0.329, 0.332, 0.324]}
    for label, rewards in expected.items():  # Both are means of 30 runs, each good to ±0.01.
        close(study["access_control"][label]["reward"].mean("seed"), rewards, atol=0.015)
