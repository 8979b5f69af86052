"""ActorCritic on recorded steps, against a plain loop, exact gradients and closed forms."""

import itertools
import pickle
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import ROOT, close, densely, rows, sparse_stream, stream, trees_close
from hypothesis import given, settings
from hypothesis import strategies as st

import tdjax as td

STORED = ROOT / "tests/data/format-2/agent_states.nc"
BOX = td.Box(-1, [1, 2])


def with_actions(data, actions, behavior=False):
    rng, steps = np.random.default_rng(1), len(data.reward)
    is_box = isinstance(actions, td.Box)
    taken = (
        rng.normal(size=(steps, *actions.shape)) if is_box else rng.integers(actions, size=steps)
    )
    data = data._replace(rho=np.ones(steps)).with_fields(action=taken)
    return data.with_fields(behavior_prob=rng.uniform(0.3, 0.6, steps)) if behavior else data


def log_density(actor, features, action, actions):
    if isinstance(actions, int):
        return jax.nn.log_softmax(actor @ features)[action]
    mean, log_std = jnp.split(actor @ features, 2)
    return jax.scipy.stats.norm.logpdf(jnp.ravel(action), mean, jnp.exp(log_std)).sum()


def plain_loop(agent, data, actions):
    """The score comes from differentiating log π, and the critic is stepped by itself."""
    critic, width = agent.critic.init(3), 3
    actor = trace = np.zeros((actions if isinstance(actions, int) else 4, width))
    decay, so_far, product, first = 0, 0, 1, None
    gradient = jax.jit(jax.value_and_grad(lambda *given: log_density(*given, actions)))
    step = jax.jit(agent.critic.step)
    for t in (rows(data, i) for i in range(len(data.reward))):
        estimate, there = agent.critic.estimate(critic), np.nan_to_num(t.next_features)
        is_average = isinstance(agent.critic, td.AverageTD)
        rate, discount = (
            (estimate.average_reward, t.discount > 0) if is_average else (0, t.discount)
        )
        value, following = estimate.value(t.features), discount * estimate.value(there)
        error = t.reward - rate + following - value
        first = value if first is None else first
        if agent.variance_penalty:
            moments = estimate.moment(np.stack([t.features, there]), 2)
            squares = t.reward**2 + 2 * t.reward * following + discount**2 * moments[1] - moments[0]
            error -= agent.variance_penalty * (product * squares + 2 * (so_far - first) * error)
        log_prob, score = gradient(actor, t.features, t.action)
        if agent.scaled:
            score *= np.tile(np.exp(2 * actor[2:] @ t.features), 2)[:, None]
        rho = np.exp(log_prob) / t.behavior_prob if "behavior_prob" in t._fields else 1.0
        trace = rho * (decay * trace + score)
        actor = actor + agent.alpha * error * trace
        critic = step(critic, td.Transition(*t[:4], rho, t.last))
        decay, so_far, product = (
            discount * agent.lam,
            so_far + product * t.reward,
            product * discount,
        )
        if t.last or not t.discount:
            decay, so_far, product, first = 0, 0, 1, None
    return agent.critic.estimate(critic).weights, actor


CRITICS = {
    "TD": td.TD(0.5, alpha=0.1),
    "Off-PAC": td.TDC(0.4, alpha=0.1, beta=0.05, weighting="error", simultaneous=True),
    "average": td.AverageTD(0.5, beta=0.1),
    "centered": td.CenteredTD(0.3, alpha=0.1),
    "variance": td.VarianceTD(0.3, alpha=0.05),
    "quantiles": td.QuantileTD(4, alpha=0.2),
    "LSTD": td.LSTD(0.5),
    "averaged": td.Averaged(td.TD(alpha=0.1)),
}


@pytest.mark.parametrize("name", CRITICS)
@settings(max_examples=2)
@given(seed=st.integers(0, 99), lam=st.sampled_from([0.7, 1, 0]))
def test_it_follows_the_plain_loop_with_each_kind_of_critic(name, seed, lam):
    place = list(CRITICS).index(name)
    actions, critic = BOX if place % 2 == 0 else 3, CRITICS[name]
    penalty, behavior = 0.3 * (name in ("variance", "quantiles")), name in ("TD", "Off-PAC")
    agent = td.ActorCritic(critic, 0.01, lam, penalty, scaled=place % 4 == 0)
    data = with_actions(stream(seed, 25), actions, behavior)
    estimate = td.fit(agent, data, agent.init(3, actions=actions))
    trees_close((estimate.weights, estimate.actor), plain_loop(agent, data, actions), atol=1e-12)
    assert isinstance(estimate, type(critic.estimate(critic.init(3))))


def test_a_centered_critic_is_differential_at_a_discount_of_one():
    data = with_actions(stream(episodic=False), 2)._replace(discount=np.ones(40))
    agent = td.ActorCritic(td.CenteredTD(alpha=0.1, ratio=1), alpha=1)

    def read(step):
        before, t = agent.estimate(step.before), step.transition
        error = t.reward - before.average_reward + (t.next_features - t.features) @ before.weights
        score = jax.grad(log_density)(before.actor, t.features, t.action, 2)
        return agent.estimate(step.state).actor - before.actor, error * score

    close(*td.record(agent, data, read, state=agent.init(3, actions=2))[1], atol=1e-12)


class Moments(NamedTuple):
    """An estimate of a user's own, which is no `td.Estimate` and has no weights."""

    table: jax.Array

    def value(self, features):
        return features @ self.table[0]

    def moment(self, features, order):
        return features @ self.table[order - 1]


class Oracle(td.Learner):
    table: jax.Array

    def init(self, num_features):
        return self.table

    def step(self, state, transition):
        return state

    def estimate(self, state):
        return Moments(state)


@pytest.mark.parametrize(("discount", "lam"), [(1, 0), (1, 0.6), (0.8, 0)])
def test_the_expected_update_under_a_penalty_is_the_exact_gradient(discount, lam):
    """Every episode is listed with its probability. States 1 and 2 follow 0, and 3 and 4 those."""
    rng, penalty, size = np.random.default_rng(0), 0.7, 1e-9
    moves, rewards = rng.dirichlet([1, 1], (5, 2)), rng.normal(size=(5, 2, 2))
    actor = rng.normal(size=(2, 5))

    def episodes(state):
        for action, outcome in itertools.product((0, 1), repeat=2):
            reached = 5 if state > 2 else 1 + 2 * (state > 0) + outcome
            for rest in episodes(reached) if reached < 5 else [[]]:
                yield [(state, action, outcome, reached), *rest]

    def moments(actor, start):
        state, action, outcome, _ = np.moveaxis(list(episodes(start)), -1, 0)
        probability = jax.nn.softmax(actor, 0)[action, state] * moves[state, action, outcome]
        returns = rewards[state, action, outcome] @ discount ** np.arange(state.shape[1])
        return probability.prod(1) @ np.stack([returns, returns**2], 1), probability.prod(1)

    def objective(actor):
        mean, square = moments(actor, 0)[0]
        return mean - penalty * (square - mean**2)

    critic = Oracle(jnp.stack([moments(actor, start)[0] for start in range(5)], 1))
    agent = td.ActorCritic(critic, size, lam, penalty)
    first = eqx.tree_at(lambda s: s.actor.weights, agent.init(5, actions=2), actor.ravel())

    def update(state, action, outcome, reached):
        reward, goes_on = jnp.asarray(rewards)[state, action, outcome], discount * (reached < 5)
        data = td.Transition(jnp.eye(6, 5)[state], reward, jnp.eye(6, 5)[reached], goes_on)
        return (td.fit(agent, data.with_fields(action=action), first).actor - actor) / size

    updates = jax.vmap(update)(*np.moveaxis(list(episodes(0)), -1, 0))
    # A discounted gradient has the further factor γᵗ, and here each state has its own t.
    expected = np.tensordot(moments(actor, 0)[1], updates, 1) * discount ** np.array(
        [0, 1, 1, 2, 2]
    )
    close(expected, jax.grad(objective)(actor), atol=1e-6)
    assert np.abs(expected).max() > 0.05


@pytest.mark.parametrize(
    ("critic", "lam", "actions", "behavior"),
    [
        (td.TD(0.8, alpha=0.02), 0.6, 3, True),
        (td.AverageTD(0.5, beta=0.02), 0.5, td.Box(-1, 1), False),
        (td.CenteredTD(0.5, alpha=0.02), 0, 2, False),
        (td.ImplicitAverageTD(beta=0.5), 0, BOX, False),
        (td.VarianceTD(alpha=0.02), 0, 2, False),
    ],
    ids=lambda value: type(value).__name__,
)
def test_sparse_features_give_the_dense_answer_through_a_shortcut(
    critic, lam, actions, behavior, monkeypatch
):
    from tdjax.engine.program import traced_process

    choices, choose = [], traced_process.choose_shortcuts
    monkeypatch.setattr(
        traced_process, "choose_shortcuts", lambda *x: choices.append(choose(*x)) or choices[-1]
    )
    agent = td.ActorCritic(critic, 1e-3, lam, 0.1 * isinstance(critic, td.VarianceTD))
    data, first = sparse_stream(400), agent.init(600, actions=actions)
    data = with_actions(data, actions, behavior)
    sparse = td.run(agent, data, first)
    assert choices[-1].apply
    trees_close(sparse, td.run(agent, densely(data), first), atol=1e-12)


def test_a_schedule_and_an_optimiser_are_step_rules_of_the_actor():
    data = with_actions(stream(), 3)

    def actor(alpha):
        agent = td.ActorCritic(td.TD(alpha=0.1), alpha, 0.5)
        return td.fit(agent, data, agent.init(3, actions=3)).actor

    schedule = td.Piecewise([0.3, 0.0], [20])
    close(actor(optax.sgd(0.3)), actor(0.3), atol=1e-14)
    agent = td.ActorCritic(td.TD(alpha=0.1), 0.3, 0.5)
    close(actor(schedule), td.fit(agent, rows(data, slice(20)), agent.init(3, actions=3)).actor)


def test_derivatives_by_its_hyperparameters():
    data = with_actions(stream(), BOX)

    @jax.jit
    @jax.value_and_grad
    def total(x):
        agent = td.ActorCritic(td.VarianceTD(alpha=x / 10), x / 50, x, x)
        return td.fit(agent, data, agent.init(3, actions=BOX)).actor.sum()

    close(total(0.5)[1], (total(0.5 + 1e-6)[0] - total(0.5 - 1e-6)[0]) / 2e-6, rtol=1e-6)


@pytest.mark.parametrize("actions", [3, BOX])
def test_float32_is_kept_under_strict_rules(actions):
    agent = td.ActorCritic(td.VarianceTD(alpha=np.float64(0.1)), jnp.float64(0.1), 0.5)
    data = with_actions(stream(dtype=np.float32), actions)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        first = agent.init(3, actions=actions, dtype=np.float32)
        action = jax.eval_shape(agent.act, first, data.features[0], jax.random.key(0))
        found = jax.eval_shape(lambda: td.fit(agent, data, first))
    assert np.float64 not in [each.dtype for each in jax.tree.leaves((found, action))]


def stored_states(steps, start=None):
    """Never rewrite the file, which holds `stored_states(slice(4))`."""
    agent = td.ActorCritic(td.VarianceTD(0.5, alpha=0.1), 0.1, 0.5, 0.2)
    kinds = {"softmax": 3, "Gaussian": BOX}
    start = start or {name: agent.init(3, actions=each) for name, each in kinds.items()}
    data = {name: rows(with_actions(stream(steps=8), each), steps) for name, each in kinds.items()}
    return {name: td.run(agent, data[name], start[name]) for name in kinds}


def test_a_stored_state_goes_on():
    whole = stored_states(slice(8))
    trees_close(stored_states(slice(4, 8), td.load(STORED, like=whole)), whole, atol=1e-12)


def test_an_estimate_survives_pickling():
    agent = td.ActorCritic(td.Averaged(td.VarianceTD(alpha=0.1)), 0.1)
    estimate = td.fit(agent, with_actions(stream(), 2), agent.init(3, actions=2))
    assert eqx.tree_equal(pickle.loads(pickle.dumps(estimate)), estimate)


class RandomStart(td.TD):
    def init(self, num_features, *, key):
        return super().init(num_features, weights=jax.random.normal(key, (num_features,)))


PLAIN = td.ActorCritic(td.TD(alpha=0.1), 0.1)
STEPS = with_actions(stream(), 3)


def fit(data, agent=PLAIN, actions=3):
    return td.fit(agent, data, agent.init(3, actions=actions))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: td.fit(PLAIN, STEPS), r"agent\.init\(num_features, actions="),
        (lambda: fit(stream(off_policy=False)), r"with_fields\(action="),
        (lambda: fit(STEPS, actions=2), "action is 2 at row .* from 0 to 1"),
        (lambda: fit(STEPS, actions=BOX), r"an array of shape \(2,\)"),
        (lambda: fit(STEPS._replace(action=STEPS.reward)), "float64 .* one integer from 0 to 2"),
        (lambda: fit(STEPS._replace(rho=2.0)), "add the field behavior_prob"),
        (lambda: fit(STEPS.with_fields(behavior_prob=0.0)), "behavior_prob is 0"),
        (
            lambda: fit(
                STEPS.with_fields(behavior_prob=0.5), td.ActorCritic(CRITICS["average"], 1)
            ),
            "This AverageTD learns on-policy",
        ),
        (lambda: td.ActorCritic(td.TD(alpha=0.1), 0.1, 0, 0.5), "second moment .* TD does not"),
        (lambda: td.ActorCritic(RandomStart(alpha=0.1), 0.1, 0, 0.5), "second moment"),
        (lambda: td.ActorCritic(td.GPTD(), 0.1, 0, 0.5), "second moment"),
        (lambda: td.ActorCritic(td.Horde(td.LSTD()), 0.1), "one value for each state"),
        (lambda: td.ActorCritic(PLAIN, 0.1), "one value for each state"),
        (lambda: td.ActorCritic(td.TD, 0.1), "the class TD"),
        (lambda: td.ActorCritic(td.LSTD(), -1), "alpha=-1"),
        (lambda: td.ActorCritic(td.LSTD(), 1, lam=2), "lam=2"),
        (lambda: td.ActorCritic(td.LSTD(), 1, scaled=True).init(3, actions=2), "are discrete"),
        (lambda: PLAIN.init(3, actions=[0, 1]), "number of actions, or td.Box"),
        (lambda: td.Box(1, -1), "low < high"),
        (lambda: td.Box([0, 0], [1, 1, 1]), "the same length"),
    ],
)
def test_errors(call, message):
    with pytest.raises(td.InputError, match=message):
        call()
