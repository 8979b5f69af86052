"""Control that cannot be trusted as it stands is refused, or says so."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

import tdjax as td

ONE = td.features.OneHot(1)


class TwoArms(td.Environment):
    num_actions = 2

    def reset(self, key):
        return 0

    def step(self, state, action, key):
        return 0, 1.0 * action


def test_average_reward_q_learning_is_centered_td():
    problem = td.Control(TwoArms(), ONE, "greedy", 0.5)
    for kind in (td.AverageTD, td.ImplicitAverageTD):
        with pytest.raises(td.InputError, match="use td.CenteredTD"):
            problem.run(kind(beta=0.01), 5)
    with pytest.raises(td.InputError, match="use td.CenteredTD"):
        td.sweep(td.AverageTD, {"beta": [0.01]}, problem, steps=5)
    estimate, _ = problem.run(td.CenteredTD(alpha=0.05, ratio=1), 5000)
    close(estimate.average_reward, 1)
    assert np.abs(estimate.weights).max() < 2


@pytest.mark.parametrize(
    ("epsilon", "value"), [(lambda count: 1 - count / 200, 2), (td.Piecewise([3], []), 1.5)]
)
def test_epsilon_stays_between_0_and_1(epsilon, value):
    problem = td.Control(TwoArms(), ONE, "expected", epsilon, discount=0.5)
    close(problem.run(td.TD(alpha=0.1), 3000)[0].weights[1], value)


def test_a_step_size_stays_at_0():
    steps = td.Transition(np.ones((9, 1)), 1.0, np.ones((9, 1)), 0.0)
    close(td.fit(td.TD(alpha=lambda count: 0.5 - count), steps).weights, [0.5])


def test_an_unfinished_run_has_not_diverged():
    car = td.MountainCar()
    problem = td.Control(car, td.features.Tiles(car.low, car.high, 4, 2), epsilon=0)
    with pytest.warns(td.TdjaxWarning, match="Every run stopped"):
        result = td.sweep(td.TD, {"alpha": [0.1]}, problem, seeds=2, episodes=10, episode_limit=20)
    assert result["unfinished"].all() and not result["diverged"].any()
    assert td.table(result)["verdict"].item() == "unfinished"


def test_a_score_that_no_setting_changes_is_warned_of():
    car = td.MountainCar()
    problem = td.Sarsa(car, td.features.Tiles(car.low, car.high, 4, 2))
    with pytest.warns(td.TdjaxWarning, match="Every setting got the same score.* td.Control"):
        result = td.sweep(td.TD, {"alpha": [0.01, 0.1]}, problem, seeds=2, steps=30)
    assert "same score" in td.summary(result)


class Cycle(TwoArms):
    def step(self, state, action, key):
        return (state + 1) % 300, 1.0 + action


def test_an_estimate_gives_its_warnings_by_every_route():
    problem = td.Control(Cycle(), td.features.OneHot(300))
    with pytest.warns(td.TdjaxWarning, match="SwiftTD dropped a trace .* in 2 of 2 runs"):
        grid = {"lam": [0.99], "alpha": [0.01], "horizon": [4]}
        result = td.sweep(td.SwiftTD, grid, problem, seeds=2, steps=30)
    assert "SwiftTD dropped" in td.summary(result)
    with pytest.warns(td.TdjaxWarning, match="SwiftTD dropped a trace"):
        problem.run(td.SwiftTD(0.99, alpha=0.01, horizon=4), 30)


@pytest.mark.float32
def test_a_single_run_warns_of_rounding():
    class Large(td.features.FeatureMap):
        size = 2

        def __call__(self, x):
            return jnp.array([1e4, 1e4 + x])

    with pytest.warns(td.TdjaxWarning, match="LSTD may have lost its accuracy"):
        td.Control(Cycle(), Large(), discount=0.9).run(td.LSTD(), 300)
