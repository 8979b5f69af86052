"""A process of one's own, built on the default one."""

import jax.numpy as jnp
import pytest

import tdjax as td
from tdjax.core.process import Process


class Ones(td.Stream):
    def take(self, cursor, steps):
        return cursor, td.Transition(jnp.ones((steps, 1)), 1.0, jnp.ones((steps, 1)), 0.0)


def problem_whose_steps_become(change):
    class Changed(Process):
        def __init__(self, plain):
            self.plain = plain

        def init(self, key):
            return self.plain.init(key)

        def step(self, state, item):
            after, step = self.plain.step(state, item)
            return after, change(step)

        def read(self, state):
            return self.plain.read(state)

    class Constant(td.Problem):
        num_features = 1

        def stream(self, seed):
            return Ones(0)

        def make_process(self, learner, weights, seed):
            return Changed(super().make_process(learner, weights, seed))

    return Constant()


def test_its_progress_reaches_a_metric_and_huge_weights_are_still_flagged():
    problem = problem_whose_steps_become(lambda step: step._replace(progress=2.0 * step.number))
    result = td.sweep(
        td.TD, {"alpha": [1, 3]}, problem, steps=20, metric=lambda e, p, s: s.progress
    )
    assert result["error"].values.ravel().tolist() == [40, jnp.inf]


@pytest.mark.parametrize("change", [lambda step: None, lambda step: step._replace(taken=1)])
def test_a_mistaken_step_is_refused(change):
    with pytest.raises(td.InputError, match="must return the next state and a Step"):
        td.sweep(td.TD, {"alpha": [1]}, problem_whose_steps_become(change), steps=2)
