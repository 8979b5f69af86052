"""The interest of the emphatic learners, against Sutton, Mahmood & White (2016)."""

from collections import namedtuple

import jax
import numpy as np
import pytest
from helpers import close, random_mdp, rows, stream, trees_close

import tdjax as td

WithInterest = namedtuple("WithInterest", [*td.Transition._fields, "interest"])
ALPHA, SCALE = 0.02, 10.0
LEARNERS = [td.EmphaticTD(0.4, alpha=ALPHA), td.EmphaticLSTD(0.4)]


def scanned(learner, data, dtype=None):
    state = learner.init(data.features.shape[1], dtype=dtype)
    return jax.lax.scan(lambda state, t: (learner.step(state, t), None), state, data)[0]


def by_the_paper(data, lam, beta):
    """The weights of emphatic TD(λ), and the solution of the same updates' sums."""
    weights, matrix, vector = np.zeros(3), np.eye(3) / SCALE, np.zeros(3)
    follow_on, trace, last_gamma, last_rho = 0.0, np.zeros(3), 0.0, 0.0
    for phi, reward, next_phi, gamma, rho, last, interest in zip(*data):
        decay = last_gamma if beta is None else beta * (last_gamma > 0)
        follow_on = last_rho * decay * follow_on + interest
        emphasis = lam * interest + (1 - lam) * follow_on
        trace = rho * (last_gamma * lam * trace + emphasis * phi)
        difference = phi - gamma * np.nan_to_num(next_phi)
        weights = weights + ALPHA * (reward - difference @ weights) * trace
        matrix, vector = matrix + np.outer(trace, difference), vector + reward * trace
        last_gamma, last_rho = 0.0 if last else gamma, rho
    return weights, np.linalg.solve(matrix, vector)


@pytest.mark.parametrize(("lam", "beta"), [(0, None), (0.6, None), (0.6, 0.3), (1, None)])
def test_interest_follows_the_papers_equations(lam, beta):
    data = WithInterest(*stream(steps=80), np.random.default_rng(1).choice([0, 0.5, 2], 80))
    learners = (
        td.EmphaticTD(lam, alpha=ALPHA, beta=beta),
        td.EmphaticLSTD(lam, beta=beta, initial_scale=SCALE),
    )
    for learner, expected in zip(learners, by_the_paper(data, lam, beta)):
        close(learner.estimate(scanned(learner, data)).weights, expected, rtol=1e-9)


def test_interest_moves_the_fixed_point():
    mdp, lam, interest = random_mdp(width=2, discount=0.6), 0.3, np.array([3, 0, 0, 0.5, 0])
    flow = np.asarray(mdp.target[..., None] * mdp.transitions)
    moves, rewards, eye = 0.6 * flow.sum(1), (flow * mdp.rewards).sum((1, 2)), np.eye(5)
    features = np.asarray(mdp.features)

    def fixed_point(interest):
        share = np.asarray(mdp.stationary()) * interest
        emphasis = lam * share + (1 - lam) * np.linalg.solve(eye - moves.T, share)
        left = (features.T * emphasis) @ np.linalg.inv(eye - lam * moves)
        return np.linalg.solve(left @ (eye - moves) @ features, left @ rewards)

    assert np.abs(fixed_point(interest) - fixed_point(1)).max() > 0.1
    data = mdp.sample(300_000)
    states = np.abs(np.asarray(data.features)[:, None] - features).sum(2).argmin(1)
    state = scanned(td.EmphaticLSTD(lam), WithInterest(*data, interest[states]))
    close(state.inner.weights, fixed_point(interest), atol=0.02)


@pytest.mark.parametrize("learner", LEARNERS)
@pytest.mark.parametrize("kind", [np.float64, bool])
def test_an_interest_of_one_changes_nothing(learner, kind):
    data = stream(dtype=np.float32)
    state = scanned(learner, WithInterest(*data, np.ones(40, kind)), np.float32)
    assert state.follow_on.dtype == np.float32
    trees_close(state.inner.weights, scanned(learner, data, np.float32).inner.weights, rtol=1e-4)


@pytest.mark.parametrize("learner", LEARNERS)
def test_a_negative_interest_does_not_pass(learner):
    data = WithInterest(*stream(), np.where(np.arange(40) == 7, -0.5, 1))
    with pytest.raises(td.InputError, match=r"interest=-0\.5 is out of range"):
        learner.step(learner.init(3), rows(data, 7))
    assert np.isnan(scanned(learner, data).inner.weights).all()
