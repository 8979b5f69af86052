import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
import pytest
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


def test_mountain_car_follows_gymnasium_step_by_step():
    ours, theirs = td.MountainCar(), gymnasium.make("MountainCar-v0").unwrapped
    theirs.reset(seed=0)
    control = td.Control(ours, td.features.Polynomial(2, 0))

    def mostly_pump(observation):
        return 0.1 / 3 + 0.9 * jax.nn.one_hot(2 * (observation[1] > 0), 3)

    run = control.rollout(mostly_pump, episodes=10)
    starts = run.observations[np.cumsum(run.lengths) - run.lengths]
    assert (abs(starts[:, 0] + 0.5) <= 0.1).all() and starts[:, 0].std() > 0.03
    assert not starts[:, 1].any() and (run.observations[:, 0] == -1.2).any()
    for here, action, reward, there, terminated, _ in zip(*run):
        theirs.state = here
        expected, *rest = theirs.step(int(action))[:3]
        # Only in the final state may Gymnasium's car roll past 0.5.
        close(there, np.minimum(expected, [0.5, np.inf]), atol=1e-7)
        assert [reward, terminated] == rest


def test_cliff_walking_follows_gymnasium_in_every_cell():
    ours, theirs = td.CliffWalking(), gymnasium.make("CliffWalking-v1").unwrapped
    key = jax.random.key(0)
    assert ours.reset(key) == theirs.reset(seed=0)[0]
    cells, actions = np.divmod(np.arange(37 * 4, dtype=np.int32), 4)
    found = jax.vmap(ours.step, (0, 0, None))(cells, actions, key)
    expected = [theirs.P[cell][action][0][1:] for cell, action in zip(cells, actions)]
    close(np.transpose(found), expected)


@pytest.mark.float32
def test_gymnax_is_followed_step_by_step_and_its_time_limit_truncates():
    gymnax = pytest.importorskip("gymnax")
    env, params = gymnax.make("CartPole-v1")
    ours = td.Gymnax(env, params.replace(max_steps_in_episode=15))
    run = td.Control(ours, td.features.Polynomial(4, 1)).rollout([0.5, 0.5], 200)
    theirs = gymnasium.make("CartPole-v1").unwrapped
    for here, action, _, there, terminated, _ in zip(*map(np.asarray, run)):
        theirs.state, theirs.steps_beyond_terminated = here, None
        expected, _, ended, *_ = theirs.step(int(action))
        close(there, expected, atol=1e-5)
        assert terminated == ended
    assert run.lengths.max() == 15 and run.terminated.any() and run.truncated.any()
    close(run.returns, run.lengths)


@pytest.mark.float32
def test_gymnax_flattens_images():
    gymnax = pytest.importorskip("gymnax")
    catch = td.Gymnax(*gymnax.make("Catch-bsuite"))
    assert catch.num_actions == 3
    assert jax.eval_shape(lambda key: catch.observe(catch.reset(key)), jax.random.key(0)).shape == (
        50,
    )
    with pytest.raises(td.InputError, match="give both"):
        td.Gymnax(gymnax.make("CartPole-v1"))


@pytest.mark.float32
@pytest.mark.parametrize("source", ["ours", "gymnax"])
def test_a_continuous_pendulum_is_gymnasiums_with_its_torque_clipped(source):
    swing, scale = td.Pendulum(continuous=True), 16.27
    if source == "gymnax":
        swing, scale = td.Gymnax(*pytest.importorskip("gymnax").make("Pendulum-v1")), 1
    run = td.Control(swing, td.features.Polynomial(3, 1)).rollout(td.Gaussian(0.5, 2), 50)
    assert run.actions.shape == (50, *swing.actions.shape)
    assert (run.actions.min(), run.actions.max()) == (-2, 2) and len(np.unique(run.actions)) > 20
    theirs = gymnasium.make("Pendulum-v1").unwrapped
    for (cos, sin, speed), action, reward, there, *_ in zip(*map(np.asarray, run)):
        theirs.state = np.array([np.arctan2(sin, cos), speed])
        expected, paid, *_ = theirs.step(np.ravel(action))
        close([*there, scale * reward], [*expected, paid], atol=1e-4)
