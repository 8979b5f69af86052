"""Work that cannot be done is refused at once, and long work is done in short calls."""

import itertools
import threading
import types
from unittest import mock

import jax
import numpy as np
import pytest
import xarray as xr
from helpers import close, stream
from jax.experimental import multihost_utils

import tdjax as td
from tdjax.engine.drivers.plan import Plan
from tdjax.engine.execute import prepared
from tdjax.system import memory, pace

GRID, GARNET = {"alpha": [0.01]}, td.Garnet(5, 2, 2, 3)
WIDE = td.Sparse(np.arange(11)[:, None], 10**6)
CLIFF = td.Control(td.CliffWalking(), td.features.OneHot(48))


class HugeTables(td.Problem):
    def draw(self, seed=0):
        moves = jax.random.uniform(jax.random.key(seed), (10**6, 10**6))
        return td.FiniteMDP(moves / moves.sum(1, keepdims=True), moves[0], moves[:, :2], 0.9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: td.sweep(td.TD, GRID, GARNET, steps=2**65), "steps=.* more than the limit"),
        (lambda: td.sweep(td.TD, GRID, GARNET, episodes=2**31), "episodes=.* more than the limit"),
        (lambda: GARNET.sample(9, seed=2**32), "seed=4294967296 .* limit of 4294967295"),
        (lambda: td.Garnet(10**6, 2, 2, 8), "1,000,000 states needs .* GB"),
        (lambda: td.sweep(td.TD, GRID, HugeTables(), steps=9), "needs .* GB of memory"),
        (lambda: td.Garnet(5, 2, 2, 999).sample(2**30), "needs .* GB of memory"),
        (lambda: CLIFF.run(td.TD(alpha=0.1), 10**13), "needs .* GB of memory"),
        (
            lambda: td.fit(td.LSTD(), td.Transition(WIDE[:-1], 1.0, WIDE[1:], 0.9)),
            "LSTD on 1,000,000",
        ),
        (lambda: td.features.Tiles(0, 1, [10] * 9, 8), "18,863,581,528 features.* fewer tiles"),
        (
            lambda: td.Control(td.CliffWalking(), td.features.OneHot(2**30)),
            "limit is 2,147,483,647",
        ),
    ],
)
def test_input_past_a_limit_is_refused_by_name(call, message):
    with pytest.raises(td.InputError, match=message):
        call()


def test_a_batch_whose_state_does_not_fit_is_refused(monkeypatch):
    active = td.Sparse(np.arange(11)[:, None], 4000)
    monkeypatch.setattr(memory, "machine_bytes", lambda: 10**8)
    with pytest.raises(td.InputError, match="One batch of LSTD needs"):
        data = td.Transition(active[:-1], np.ones(10, np.float32), active[1:], 0.9)
        td.sweep(td.LSTD, {"lam": [0]}, data)


def test_stacks_of_different_sizes_need_a_common_one():
    with pytest.raises(td.InputError, match="from 20 to 40 steps.* Give steps=20"):
        td.sweep(td.TD, GRID | {"n": [20, 40]}, lambda n: stream(steps=n))
    result = td.sweep(td.TD, GRID | {"n": [40, 20]}, lambda n: stream(steps=n), steps=20)
    close(
        result["weights"].sel(n=20).squeeze(), td.fit(td.TD(alpha=0.01), stream(steps=20)).weights
    )


def test_a_call_is_as_long_as_a_quarter_of_a_second_allows(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(pace, "time", types.SimpleNamespace(perf_counter=lambda: now[0]))
    counts = []
    for first, count in pace.Pace(4).stretches(1000):
        assert first == sum(counts)
        now[0] += count / 1024
        counts.append(count)
    assert counts == [4, 64, 256, 256, 256, 164]


@pytest.mark.parametrize(
    "call",
    [
        lambda: td.fit(td.LSTD(0.5), stream()).weights,
        lambda: td.fit(td.BatchLSTD(0.5), stream(steps=100)).weights,
        lambda: CLIFF.run(td.TD(0.5, alpha=0.5), 40)[1],
        lambda: CLIFF.run(td.TD(0.5, alpha=0.5), episodes=2)[1],
        lambda: td.sweep(td.TD, GRID, GARNET, steps=40, window=0.5, curve=[7])["error"],
    ],
    ids=["fit", "blocks", "control", "episodes", "sweep"],
)
def test_slow_steps_are_taken_in_many_calls_with_the_same_result(call, monkeypatch):
    """Python hears Ctrl-C between two calls."""
    expected, calls = call(), itertools.count()

    def one_at_a_time(self, total):
        for first in range(0, total, self._multiple):
            next(calls)
            yield first, min(self._multiple, total - first)

    monkeypatch.setattr(pace.Pace, "stretches", one_at_a_time)
    np.testing.assert_array_equal(call(), expected)
    assert next(calls) > 3


def on_two_hosts(plans):
    """Each host is a thread, which would cut the work by its own plan."""
    barrier, sent, results = threading.Barrier(2, timeout=60), {}, {}

    def host():
        return int(threading.current_thread().name)

    def gather(value):
        sent[host()] = value
        barrier.wait()
        both = np.stack([sent[0], sent[1]])
        barrier.wait()
        return both

    def work():
        try:
            with jax.enable_x64(True):
                results[host()] = td.sweep(
                    td.TD, {"alpha": [0.01, 0.02]}, GARNET, seeds=6, steps=40
                )
        except td.InputError as error:
            results[host()] = error

    planned = prepared.PreparedSweep._planned

    def own_plan(sweep, part):
        return planned(sweep, part)._replace(plan=sweep._agreed.get(part) or plans[host()])

    with (
        mock.patch.object(prepared.PreparedSweep, "_planned", own_plan),
        mock.patch.multiple(jax, process_count=lambda: 2, process_index=host),
        mock.patch.multiple(
            multihost_utils, process_allgather=gather, broadcast_one_to_all=lambda x: gather(x)[0]
        ),
    ):
        threads = [threading.Thread(target=work, name=name) for name in "01"]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
    return results[0], results[1]


def test_hosts_that_would_plan_differently_make_every_run_or_raise(monkeypatch):
    plans = [Plan((1, 6), 25), Plan((2, 3), 25)]
    alone = td.sweep(td.TD, {"alpha": [0.01, 0.02]}, GARNET, seeds=6, steps=40)
    for result in on_two_hosts(plans):
        xr.testing.assert_allclose(result, alone)
    monkeypatch.setattr(prepared, "agreed", lambda plan, shape: plan)
    for error in on_two_hosts(plans):
        assert "3 of the sweep's 12 runs were made by no process" in str(error)
