import numpy as np
import pytest
from helpers import close, trees_close

import tdjax as td


def onsets_and_lengths(bits):
    edges = np.diff(bits, prepend=0)
    starts, ends = np.flatnonzero(edges == 1), np.flatnonzero(edges == -1)
    return starts, ends - starts[: len(ends)]


def test_the_stimuli_have_the_benchmarks_timing():
    data = td.TraceConditioning(delay=20).sample(200_000)
    bits = np.asarray(data.features)[:, 1:].T
    (us, us_lengths), (cs, cs_lengths), *distractors = map(onsets_and_lengths, bits)
    assert cs[0] == 0 and {*us_lengths} == {2} and {*cs_lengths} == {4}
    assert {*(us - cs[: len(us)])} == {*range(14, 27)}
    assert {*(cs[1:] - us[: len(cs) - 1])} == {*range(80, 121)}
    for j, (starts, lengths) in enumerate(distractors, 1):
        assert {*lengths} == {4} and np.diff(starts).min() == 5
        close(len(starts) / (bits[1 + j] == 0).sum(), 1 / (10 * j), rtol=0.07)
    assert abs(np.corrcoef(bits[2:]) - np.eye(10)).max() < 0.02
    close(data.reward[:-1], bits[0, 1:])
    close(data.discount, 0.95)


def test_microstimuli_follow_their_formula_however_the_run_is_cut():
    problem = td.TraceConditioning(10, "microstimuli", distractors=3, microstimuli=4)
    data, trace, before = problem.sample(300, seed=3), np.zeros(5), np.zeros(5)
    presence = td.TraceConditioning(distractors=3).sample(300, seed=3).features
    for features, (one, *bits) in zip(data.features, np.asarray(presence)):
        trace, before = np.where(np.array(bits) > before, 1, 0.81 * trace), bits
        bumps = np.exp(-((trace[:, None] - np.arange(1, 5) / 4) ** 2) / (2 * 0.08**2))
        close(features, [one, *bits, *bumps.ravel()], atol=1e-12)
    close(data.next_features[:-1], data.features[1:])
    stream = problem.stream(3)
    later = stream.take(stream.take(stream.start, 111)[0], 189)[1]
    trees_close(later[:3], tuple(field[111:] for field in data[:3]), atol=1e-12)


def test_a_sweep_over_delays_is_scored_by_the_return_error():
    grid = {"lam": [0.9], "alpha": [0.002], "delay": [10, 20]}
    result = td.sweep(td.TD, grid, td.TraceConditioning, steps=2000)
    stack = td.TraceConditioning(20).sample(2000)
    alone = td.sweep(td.TD, {"lam": [0.9], "alpha": [0.002]}, stack, metric="return_error")
    assert result.attrs["metric"] == "return_error" and not result.attrs["unbatched"]
    close(result["error"].sel(delay=20), alone["error"])
    with pytest.raises(td.InputError, match="whole number"):
        td.TraceConditioning(2.5)
