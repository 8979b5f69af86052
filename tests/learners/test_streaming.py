"""ObGD and Intentional TD, against their formulas and the properties that define them."""

import numpy as np
import pytest
from helpers import close, rows, stream
from hypothesis import given
from hypothesis import strategies as st

import tdjax as td

DATA = stream(steps=120, off_policy=False)
DATA = DATA._replace(reward=DATA.reward * np.where(np.arange(120) % 30 == 29, 200, 1))


def steps_of(data):
    fields = data.features, data.reward, np.nan_to_num(data.next_features), data.discount
    return zip(*fields, data.last | (data.discount == 0))


def test_obgd_follows_its_formula():
    weights, trace, bounded = np.zeros(3), np.zeros(3), []
    for here, reward, there, discount, ends in steps_of(DATA):
        error, trace = reward + (discount * there - here) @ weights, trace + here
        overshoot = 0.1 * 1.5 * max(1, abs(error)) * abs(trace).sum()
        weights = weights + 0.1 * error * trace / max(1, overshoot)
        trace = trace * discount * 0.7 * (not ends)
        bounded.append(overshoot > 1)
    assert 5 < sum(bounded) < 110
    close(td.fit(td.ObGD(0.7, alpha=0.1, kappa=1.5), DATA).weights, weights)


@given(st.floats(0.01, 1e6), st.floats(0.1, 10))
def test_no_step_of_obgd_is_longer_than_one_over_kappa(alpha, kappa):
    def length(step):
        return abs(step.state.weights - step.before.weights).sum()

    assert td.record(td.ObGD(0.9, alpha, kappa), DATA, length)[1].max() <= (1 + 1e-9) / kappa


def test_intentional_td_follows_its_formula():
    weights, trace, squares = np.zeros((3, 3))
    norms, mass, errors, largest, clipped = 0, 0, 1, 0, 0
    for t, (here, reward, there, discount, ends) in enumerate(steps_of(DATA), 1):
        error, trace = reward + (discount * there - here) @ weights, trace + here
        largest, squares = max(largest, discount), 0.9 * squares + 0.1 * here**2
        scale = np.sqrt(squares / (1 - 0.9**t)) + 1e-8
        norms, mass = 0.7 * largest * norms + (here**2 / scale).sum(), 0.7 * largest * mass + 1
        errors = 0.99 * errors + 0.01 * error**2
        limit = 2 * np.sqrt(errors / (1 - 0.99**t))
        length = max(1e-8, np.sqrt(norms / mass * (trace**2 / scale).sum()))
        weights = weights + 0.3 * np.clip(error, -limit, limit) * trace / scale / length
        trace, clipped = trace * discount * 0.7 * (not ends), clipped + (abs(error) > limit)
    assert clipped > 2
    close(td.fit(td.IntentionalTD(0.7, 0.3, 0.9, 2, 0.99), DATA).weights, weights)


@given(st.floats(0.01, 1), st.floats(1e-3, 1e3))
def test_intentional_td_moves_the_value_by_eta_times_the_error(eta, units):
    scale = np.array([units, 1, 0])  # The last feature is never active.
    data = DATA._replace(features=DATA.features * scale, next_features=DATA.next_features * scale)
    learner = td.IntentionalTD(0, eta, clip=np.inf)
    before, after = td.record(learner, data, lambda s: (s.before.weights, s.state.weights))[1]
    difference = data.discount[:, None] * np.nan_to_num(data.next_features) - data.features
    errors = data.reward + (difference * before).sum(1)
    close((data.features * (after - before)).sum(1), eta * errors, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    "learner",
    [td.ObGD(0.8), td.IntentionalTD(0.8), td.QuantileTD(4, alpha=1.0)],
    ids=lambda learner: type(learner).__name__,
)
def test_it_learns_to_leave_the_cliff_under_control(learner):
    cliff = td.Control(td.CliffWalking(), td.features.OneHot(48), time_limit=500)
    returns = cliff.run(learner, episodes=600)[1]
    assert np.median(returns[-100:]) > -40 > returns[:5].mean()


def test_a_radius_projects_off_policy_td():
    data, sparse = td.Baird().sample(3000), td.Sparse(np.array([[3], [5]]), 600)
    start = np.ones(8)
    assert np.linalg.norm(td.fit(td.TD(alpha=0.01), data, weights=start).weights) > 6
    lengths = td.record(
        td.TD(alpha=0.01, radius=5), data, lambda s: (s.state.weights**2).sum(), weights=start
    )[1]
    close(lengths.max(), 25)
    # The second step scales a weight whose feature is not active, which a lazy trace would miss.
    found = td.fit(td.TD(0.5, alpha=1, radius=1), td.Transition(sparse, 2.0, sparse, 0.0)).weights
    close(found[np.array([3, 5])], np.array([1, 2]) / 5**0.5)
    with pytest.raises(td.InputError, match="radius=0"):
        td.TD(alpha=0.1, radius=0)


@pytest.mark.parametrize("kind", [td.AverageTD, td.ImplicitAverageTD, td.CenteredTD])
def test_a_schedule_for_the_ratio_gives_each_step_its_own(kind):
    data, size = (
        stream(episodic=False, off_policy=False),
        "alpha" if kind is td.CenteredTD else "beta",
    )
    state = None
    for ratio, part in ((2, slice(15)), (0.25, slice(15, None))):
        state = td.run(kind(0.5, ratio=ratio, **{size: 0.1}), rows(data, part), state)
    found = td.fit(kind(0.5, ratio=td.Piecewise([2, 0.25], [15]), **{size: 0.1}), data)
    close([*found.weights, found.average_reward], [*state.weights, state.average_reward])
