"""Learners that only add up sums are swept by matrix products over many steps."""

import jax
import numpy as np
import pytest
import xarray as xr
from helpers import close, stream

import tdjax as td
from tdjax.engine.execute import prepared
from tdjax.engine.execute.prepared import PreparedSweep
from tdjax.engine.specify.spec import read_spec

LAMS, RIDGES = {"lam": [0, 0.5, 0.9]}, {"ridge": [0.1, 1, 2, 3, 4]}


@pytest.fixture(autouse=True)
def products_at_any_width(monkeypatch):
    monkeypatch.setattr(prepared, "FEWEST_FOR_PRODUCTS", 1)


def methods(*arguments, **options):
    return [
        each.method.steps for _, each in PreparedSweep(read_spec(*arguments, **options)).compile()
    ]


def size(estimate, _):
    return (estimate.weights**2).sum()


def recorded(width, off_policy):
    runs = [stream(seed, 1337, width, off_policy=off_policy) for seed in range(3)]
    data = jax.tree.map(lambda *fields: np.stack(fields), *runs)
    return data if off_policy else data._replace(last=data.discount == 0)


@pytest.mark.parametrize(
    ("kind", "grid", "width"),
    [
        (td.BatchLSTD, LAMS, 16),
        (td.BatchLSTD, RIDGES, 3),
        (td.VarianceLSTD, LAMS, 16),
        (td.DirectRegression, RIDGES, 3),
        (td.MonteCarlo, RIDGES, 3),
    ],
)
def test_products_give_the_result_of_single_steps(kind, grid, width):
    data = recorded(width, kind.corrects_off_policy)
    options = {"metric": size, "curve": [0, 333, 1000], "window": (1100, 1101)}
    assert methods(kind, grid, data, **options) == ["products"]
    fast, plain = (td.sweep(kind, grid, data, path=path, **options) for path in ("auto", "plain"))
    assert (fast.attrs["path"], plain.attrs["path"]) == ("fast", "plain")
    assert np.isfinite(fast["error"]).all()
    xr.testing.assert_allclose(fast, plain, rtol=1e-7, atol=1e-9)


def test_products_on_a_drawn_problem_match_fit():
    problem = td.Garnet(40, 2, 2, 16, off_policy=True)
    options = {"seeds": [4, 7], "steps": 600, "window": (600, 600)}
    assert methods(td.BatchLSTD, LAMS, problem, **options) == ["products"]
    result = td.sweep(td.BatchLSTD, LAMS, problem, **options)
    alone = td.fit(td.BatchLSTD(0.5), problem.sample(600, seed=7))
    close(result["weights"].sel(lam=0.5, seed=7), alone.weights, rtol=1e-7)


def test_frequent_scores_keep_single_steps():
    assert methods(td.BatchLSTD, LAMS, recorded(16, True), metric=size, window=0.5) == ["generated"]


def test_a_subclass_with_its_own_step_is_given_every_step():
    class Doubled(td.BatchLSTD):
        def step(self, state, transition):
            return super().step(state, transition._replace(reward=2 * transition.reward))

    data = stream(steps=600, width=16)
    twice = 2 * td.fit(td.BatchLSTD(0.5), data).weights
    close(td.fit(Doubled(0.5), data).weights, twice, rtol=1e-7)
    close(td.sweep(Doubled, {"lam": [0.5]}, data)["weights"].squeeze(), twice, rtol=1e-7)
