"""Learners, problems and feature maps work under JAX's strict promotion and debugging flags.

Promotion is decided while tracing, so those tests compile nothing.
"""

import contextlib

import jax
import numpy as np
import optax
import pytest
from helpers import close, random_mdp, rows, stream
from learners.test_contract import LEARNERS, make

import tdjax as td

F = td.features
POINTS = np.random.default_rng(0).random((2, 4, 2)).astype(np.float32)
MAPS = [
    lambda: F.Tiles(0, 1, [3, 2], tilings=2),
    lambda: F.Concatenate(F.Tiles(0, 1, [3, 2], 2, wrap=[True, False]), F.Fourier([0, 0], 1, 2)),
    lambda: F.RadialBasis(0, 1, [3, 2]),
    lambda: F.Concatenate(F.RandomFourier(2, 3), F.Polynomial(2, 2)).redraw(1),
]
PROBLEMS = [
    lambda: td.Garnet(5, 2, 2, 3, off_policy=True),
    lambda: td.RandomRewardProcess(5, 3),
    td.AverageBoyanChain,
    td.Collision,
    td.RandomWalk,
    lambda: td.TraceConditioning(features="microstimuli"),
]
pytestmark = pytest.mark.float32


@contextlib.contextmanager
def strict(x64):
    with jax.enable_x64(x64), jax.numpy_rank_promotion("raise"):  # noqa: SIM117
        with jax.numpy_dtype_promotion("strict"):
            yield


def float_types(function, *arguments):
    """Float64 is on, so a result could come out in the wrong precision either way."""
    with strict(x64=False):  # The rules must hold in both modes.
        jax.eval_shape(lambda *given: function(*given), *arguments)
    with strict(x64=True):
        found = jax.tree.leaves(jax.eval_shape(lambda *given: function(*given), *arguments))
    return {leaf.dtype.name for leaf in found if leaf.dtype.kind == "f"}


@pytest.mark.parametrize("kind", LEARNERS)
def test_a_learner_is_strict(kind):
    dense = rows(stream(off_policy=False, dtype=np.float32), 0)
    indices = td.Sparse(np.array([0, 2], np.int32), 3)

    def two_steps(learner, t):
        state = learner.step(learner.init(3, dtype=np.float32), t)
        state = learner.step(state, t._replace(features=indices, next_features=indices))
        estimate = learner.estimate(state)
        return estimate.value(np.ones((2, 4, 3), np.float32)), state

    assert float_types(lambda t: two_steps(make(kind), t), dense) == {"float32"}


@pytest.mark.parametrize(
    "alpha",
    [
        td.HoldThenDecay(1, 2),
        td.Piecewise([1, 2], [3]),
        optax.linear_schedule(1, 0, 9),
        optax.adam(0.1),
    ],
)
def test_step_sizes_and_cuts_are_strict(alpha):
    def one_step(t):
        learner = td.TD(0.5, alpha=alpha, trace_cap=2, trace_cut=td.cuts.ABTD(1, 2))
        return learner.step(learner.init(3, dtype=np.float32), td.ActionTransition(*t))

    assert float_types(one_step, rows(stream(dtype=np.float32), 0)) == {"float32"}


def test_feature_maps_are_strict():
    def features(points, states):
        maps = [each() for each in MAPS]
        paired = F.StateAction(maps[0], 4)
        found = [each(points) for each in maps] + [paired(points, 1), paired(points[0, 0], states)]
        return found, F.OneHot(4).indices(states)

    assert float_types(features, POINTS, np.arange(4)) == {"float32"}


@pytest.mark.parametrize("problem", PROBLEMS)
def test_a_problem_is_strict(problem):
    # A problem that is given no arrays has JAX's default precision.
    assert float_types(lambda seed: problem().sample(3, seed), np.uint32(0)) == {"float64"}


def test_exact_solutions_are_strict():
    def solutions(mdp):
        moments = mdp.moment_fixed_point(0.5, order=4, value_columns=[0, 1])
        return (
            [mdp.fixed_point(0.5), mdp.residual_limit(0.5), mdp.projection(), mdp.gain()],
            [mdp.moments(4).kurtosis, mdp.moment_projection(), moments.kurtosis(mdp.features)],
            [mdp.blew_up(moments, moments.weights, 0), moments.std(mdp.features)],
            td.nonnegative_variance(moments, mdp.features),
        )

    assert float_types(solutions, random_mdp(terminal=[0])) == {"float32"}


def test_the_put_and_control_are_strict():
    def run(seed):
        holder = td.PutHolder(F.Polynomial(2, 1), td.AmericanPut(3))
        found = [holder.sample(3, seed), holder.score(np.zeros(3))]
        for environment, inputs in ((td.AccessControl(), 2), (td.Pendulum(), 3)):
            problem = td.Sarsa(environment, F.RandomFourier(inputs, 3))
            found.append(problem.run(td.TD(alpha=0.1), 3, seed))
        return found

    assert float_types(run, np.uint32(0)) == {"float64"}


def test_online_prediction_is_strict():
    def errors(rewards):
        def horde():
            return td.Horde(td.Averaged(td.TD(alpha=0.1), intervals=True))

        ones, put = np.ones((4, 1), rewards.dtype), td.AmericanPut(3)
        stack = td.Transition(ones, rewards, ones, [[0.5, 0.9, 0.5]])
        options = {"steps": 3, "metric": "return_error"}
        acting = td.Control(td.CliffWalking(), F.OneHot(48))
        return (
            [td.sweep_arrays(td.ObGD, {}, x, **options) for x in (td.TraceConditioning(), acting)],
            td.sweep_arrays(horde, {}, stack, **options),
            td.fit(horde(), stack).interval(ones),
            td.fit(td.Horde(td.BatchLSTD()), stack),
            put.quantiles([[1, 0]], np.ones(3), [0.5]),
        )

    assert float_types(errors, np.ones((4, 3))) == {"float64"}


def test_lspi_is_strict():
    ones = np.ones((2, 1))
    with strict(x64=False):
        policy = td.lspi(td.Transition(ones, [0, 1], ones, 0.5), [0, 1], 2)
        close(policy.values(ones), [[1, 2]] * 2, rtol=1e-5)


@pytest.mark.parametrize("learner", [td.MonteCarlo(), td.TrueOnlineTD(alpha=0.5)])
def test_a_sound_step_makes_no_nan_on_the_way(learner):
    with jax.debug_nans(True), jax.debug_infs(True), jax.disable_jit():
        twins = F.Concatenate(F.OneHot(1), F.OneHot(1))(0)
        state = learner.step(learner.init(2), td.Transition(twins, 2.0, twins, 0.0))
        close(learner.estimate(state).weights, [1, 1], rtol=1e-5)
