"""Looking inside a run: records, a metric's step, and binned curves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, densely, rows, sparse_stream, stream

import tdjax as td
from tdjax.engine.execute.prepared import PreparedSweep
from tdjax.engine.specify.spec import read_spec

LEARNER, DATA = td.TD(0.8, alpha=0.05), stream(steps=60)


def by_hand(data=DATA, lam=0.8, alpha=0.05):
    """The weights before each step, and the weights and the trace after it."""
    weights, trace, decay, history = np.zeros(3), np.zeros(3), 0, []
    for x, r, following, discount, rho, last in zip(*data[:6]):
        trace = decay * trace + x
        error = rho * (r + discount * np.nan_to_num(following) @ weights) - x @ weights
        history.append((weights, weights := weights + alpha * error * trace, trace))
        decay = discount * lam * rho * (not last)
    return map(np.array, zip(*history))


def everything(step):
    return step.number, step.before.weights, step.state.weights, step.state.trace, step.transition


@pytest.mark.parametrize("how", ["eager", "jit", "disable_jit"])
def test_a_record_holds_every_kth_step(how):
    def record(data):
        return td.record(LEARNER, data, everything, every=7)

    with jax.disable_jit(how == "disable_jit"):
        state, (number, *found, transition) = (jax.jit(record) if how == "jit" else record)(DATA)
    expected = list(by_hand())
    assert number.tolist() == list(range(7, 60, 7))
    close(found, [each[6::7] for each in expected])
    close(transition.reward, DATA.reward[6::7])
    close(state.weights, expected[1][-1])


def test_a_record_spans_the_chunks_of_a_long_run():
    steps = 2**20 + 5000
    ones = np.ones((steps, 1))
    data = td.Transition(ones, np.arange(steps, dtype=float), ones, 0.0)
    found = td.record(td.TD(alpha=1), data, lambda step: (step.number, step.state.weights), 1000)[1]
    close(found[0], np.arange(1000, steps, 1000))
    close(found[1][:, 0], found[0] - 1)


def test_a_record_continues_a_state_and_leaves_it_whole():
    state = td.run(LEARNER, rows(DATA, slice(20)))
    later = td.record(LEARNER, rows(DATA, slice(20, None)), lambda s: s.state.weights, state=state)
    weights = list(by_hand())[1]
    close(later[1], weights[20:])
    close(state.weights, weights[19])


def test_a_record_has_a_gradient():
    def total(alpha):
        return td.record(td.TD(0.8, alpha=alpha), DATA, lambda s: s.state.weights)[1].sum()

    above, below = (list(by_hand(alpha=0.05 + change))[1].sum() for change in (1e-6, -1e-6))
    close(jax.grad(total)(0.05), (above - below) / 2e-6, rtol=1e-6)


def test_a_record_can_solve_for_an_estimate():
    learner, data = td.BatchLSTD(0.5), stream(steps=2500)
    found = td.record(learner, data, lambda s: learner.estimate(s.state).weights, every=1200)[1]
    close(found[1], td.fit(learner, rows(data, slice(2400))).weights)


@pytest.mark.parametrize("path", ["auto", "plain"])
def test_binned_points_are_means_since_the_point_before(path):
    def squared_prediction(estimate, problem, step):
        return (step.transition.features @ step.before.weights) ** 2

    records = {"trace": lambda step: step.state.trace, "end": lambda step: step.transition.last}
    result = td.sweep(
        td.TD,
        {"lam": [0.8], "alpha": [0.05]},
        DATA,
        metric=squared_prediction,
        record=records,
        curve=[10, 11, 50],
        binned=True,
        path=path,
    ).isel(lam=0, alpha=0, seed=0)
    before, _, trace = by_hand()
    squares, ends = (DATA.features * before).sum(1) ** 2, DATA.last | (DATA.discount == 0)
    for name, values in {"curve": squares, "trace": trace, "end": ends}.items():
        close(result[name], [each.mean(0) for each in np.split(values, [10, 11, 50])[:3]])
    close(result["error"], squares[-1])
    assert result["trace"].dims == ("step", "feature")


def test_a_sweep_carries_only_what_is_read():
    def carried(**options):
        spec = read_spec(lambda: LEARNER, {}, td.Garnet(5, 2, 2, 3), steps=9, curve=[9], **options)
        return len(PreparedSweep(spec).parts[0].run_program()[1].run.kept)

    assert carried() == 3  # The weights, the trace and its decay.
    assert carried(record={"trace": lambda step: step.state.trace}) == 3
    assert carried(record={"before": lambda step: step.before.weights}) == 4


def test_a_record_too_large_for_memory_is_refused_first():
    def huge(step):
        return jnp.zeros((10**5, 10**5)) + step.number

    with pytest.raises(td.InputError, match="A record of 60 points needs"):
        td.record(LEARNER, DATA, huge)
    for sweep in (td.sweep, td.sweep_arrays):
        with pytest.raises(td.InputError, match="most of it for huge"):
            sweep(lambda: LEARNER, {}, DATA, curve="linear", record={"huge": huge})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"record": {"x": lambda step: step.number}}, "Give curve= too"),
        ({"binned": True}, "Give curve= too"),
        ({"record": [len], "curve": [1]}, "must be a dict"),
        ({"record": {"x": "trace"}, "curve": [1]}, "must be a function of the step"),
        ({"record": {"x": lambda step: None}, "curve": [1]}, "must return an array"),
        ({"record": {"weights": lambda step: step.number}, "curve": [1]}, "Rename that record"),
        ({"record": {"x": lambda step: step.before.trace}, "curve": [0]}, "Begin the curve at 1"),
    ],
)
def test_a_bad_request_is_refused(options, message):
    with pytest.raises(td.InputError, match=message):
        td.sweep(lambda: LEARNER, {}, DATA, **options)


@pytest.mark.parametrize("values", [None, np.full((20, 6), 2.0)], ids=["binary", "with values"])
def test_a_record_can_multiply_sparse_features_as_they_were_given(values):
    data = sparse_stream(20)
    indices = np.where(np.arange(6) < 4, data.features.indices, -1)
    data = data._replace(features=td.Sparse(indices, 600, values))
    sparse, dense = (
        td.record(
            LEARNER, x, lambda s: s.transition.features @ s.before.weights, weights=np.ones(600)
        )
        for x in (data, densely(data))
    )
    close(sparse[1], dense[1])
